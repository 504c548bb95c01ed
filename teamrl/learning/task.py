"""What is to be learnt, and under which assumptions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from teamrl.constraints import Budget, Floor
from teamrl.core import arrays, names
from teamrl.core.criterion import Criterion
from teamrl.core.errors import InputError
from teamrl.core.parameters import truth
from teamrl.learning.ranges import ReturnRange
from teamrl.solvers import choices
from teamrl.welfare import Welfare

DISCOUNT = 0.99
LONGEST_EPISODE = 10_000  # steps, at discount 1 with no horizon


class Contradiction(InputError):
    """The simulator is not deterministic."""


@dataclass(frozen=True, repr=False)
class Task:
    """The arguments of `learn` with these names, checked. `void` is a reason to claim no bound."""

    utility: Any
    welfare: Welfare
    teams: Any
    constraints: list[Budget | Floor]
    criterion: Criterion
    returns: ReturnRange
    confidence: float
    deterministic: bool
    void: str = ""

    @classmethod
    def checked(
        cls,
        utility: Any,
        welfare: Any,
        teams: Any,
        constraints: Any,
        discount: Any,
        horizon: Any,
        return_range: Any,
        confidence: Any,
        deterministic: Any,
    ) -> "Task":
        if not 0 < (confidence := arrays.real(confidence, "confidence")) < 1:
            raise InputError(
                f"confidence must lie between 0 and 1, as 0.95 does, not {confidence:g}."
            )
        discount = DISCOUNT if discount is None and horizon is None else discount
        return cls(
            *(
                choices.utility(utility),
                choices.welfare(welfare),
                teams,
                choices.constraints(constraints),
            ),
            Criterion.checked(discount, horizon, False, False),
            ReturnRange(return_range),
            confidence,
            truth(deterministic, "deterministic"),
        )

    def __repr__(self) -> str:
        """It tells whether an earlier run's history was of the same task, and has no addresses."""
        utility = getattr(self.utility, "__name__", self.utility)
        text = (
            f"utility {utility or 'linear'}, welfare {self.welfare!r}, constraints "
            f"{self.constraints}, {self.criterion}, {self.returns!r}, confidence "
            f"{self.confidence}, deterministic {self.deterministic}"
        )
        return re.sub(" at 0x[0-9a-f]+", "", text)

    def voided(self, reason: str) -> "Task":
        return replace(self, returns=ReturnRange(None), deterministic=False, void=reason)

    @property
    def linear(self) -> bool:
        return choices.is_linear(self.utility)

    @property
    def budgets(self) -> list[Budget]:
        return [limit for limit in self.constraints if isinstance(limit, Budget)]

    @property
    def error(self) -> float:
        """The chance that each of the two bounds is allowed to fail."""
        return (1 - self.confidence) / 2

    def episode_steps(self, negligible: float) -> int:
        """Where an episode is cut off: at the horizon, or once the discount is `negligible`."""
        criterion = self.criterion
        if criterion.horizon is not None:
            return criterion.horizon
        return LONGEST_EPISODE if criterion.episodic else criterion.steps_until(negligible)


def checked_teams(teams: Any) -> Any:
    """Of a simulator: None, a function, or a list of distinct names."""
    if teams is None or callable(teams):
        return teams
    if isinstance(teams, str | Mapping) or not hasattr(teams, "__len__"):
        raise InputError(
            "teams must be a list of names for a vector reward's entries, or a function from an "
            f"observation to a team's name, not {teams!r:.60}."
        )
    listed = list(names.checked(teams, "teams", len(teams)))
    names.by_name(dict.fromkeys(listed), "team")
    return listed
