"""What a policy must meet, whatever the welfare."""

from dataclasses import dataclass, field
from typing import Any

from teamrl.core import arrays

__all__ = ["Budget", "Floor"]


@dataclass(frozen=True, eq=False)
class Budget:
    """A limit on the expected discounted spending: ⟨cost, μ⟩ ≤ limit.

    Args:
        cost: (S, A) or (S,). For `learn`, a function of an observation and an action.
        limit: the most that may be spent.
        name: for messages and results.

    Raises:
        InputError: if a number is not finite.

    Example:
        >>> mdp = envs.karate()
        >>> result = teamrl.solve(mdp, constraints=[Budget(np.ones(34), 5, "fuel")])
        >>> print(result.status, result.constraints)
        infeasible ['budget fuel (5)']
    """

    cost: Any = field(repr=False)
    limit: float
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.cost):
            object.__setattr__(self, "cost", arrays.finite(self.cost, "A budget's cost"))
        object.__setattr__(self, "limit", arrays.real(self.limit, "A budget's limit"))


@dataclass(frozen=True)
class Floor:
    """A lower limit on one team's utility.

    Args:
        team: its name.
        at_least: the utility that it must get.

    Raises:
        InputError: if `at_least` is not a finite number.

    Example:
        >>> result = teamrl.solve(envs.karate(), constraints=[Floor("Officer", 3)])
        >>> print(result.status, result.constraints)
        optimal ['floor on team Officer (3)']
    """

    team: Any
    at_least: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_least", arrays.real(self.at_least, "A floor's at_least"))
