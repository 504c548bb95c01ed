"""The options that all sources of models share. Most take effect in `building/assign.py`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

from teamrl.core.criterion import Criterion
from teamrl.core.errors import InputError

ACTIONS, SLIP, DISCOUNT = 3, 0.1, 0.9
COLUMNS = "columns:"

Source = TypeVar("Source", bound=Callable[..., Any])


@dataclass(frozen=True, kw_only=True)
class Options:
    """teams: a file of state and team, "attr:NAME", "districts:N", "auto", a number, a list, or
        a dict by state. For a table, "columns:A,B" names a column of rewards for each team.
    groups: in place of teams, groups that start in different places (`TeamMDP.by_start`), as a
        file of state and group, or as a dict of start distributions.
    shares: the groups' sizes, as a dict by name.
    discount: γ, in [0, 1]; at 1 a return is an episode's total. By default it is 0.9, or 1 under
        a horizon or the average.
    horizon: a return is the total over this many steps.
    average: a return is the long-run reward a step.
    durations: how long each action takes, as an (S, A) array, or as the title of a file's column
        or of the links' attribute.
    initial: the start: a state's name, or a distribution as a file, a list or a dict by state.
    nodes: a table of the states' coordinates and other attributes.
    """

    teams: Any = None
    groups: Any = None
    shares: Any = None
    discount: float | None = None
    horizon: int | None = None
    average: bool | None = None
    durations: Any = None
    initial: Any = None
    nodes: Any = None

    def __post_init__(self) -> None:
        self.criterion()  # so that a bad one is refused before a large model is read or drawn
        if self.shares is not None and self.groups is None:
            raise InputError(
                "shares needs the option groups beside it. A saved model keeps its own."
            )

    def criterion(self) -> Criterion:
        """What these options ask of a source that has no criterion of its own."""
        unstated = self.discount is None and self.horizon is None and not self.average
        return Criterion.checked(
            DISCOUNT if unstated else self.discount,
            self.horizon,
            False if self.average is None else self.average,
            self.durations is not None,
        )

    @property
    def reward_titles(self) -> list[str] | None:
        """The columns that a reader is to take the teams' rewards from."""
        if not (isinstance(self.teams, str) and self.teams.startswith(COLUMNS)):
            return None
        return [title.strip() for title in self.teams.removeprefix(COLUMNS).split(",")]

    @property
    def duration_title(self) -> str | None:
        """The column or the attribute that a reader is to take the durations from."""
        return self.durations if isinstance(self.durations, str) else None


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(Options):
    """dynamics: "random" is the paper's: each action has random probabilities over the node's
        neighbours, and a random reward. With "route" an action takes one link, and a visit
        earns the node's `demand`, or 1.
    actions: how many each state has, under random dynamics.
    slip: the chance that a move on a route fails, and stays.
    seed: of whatever is random.
    """

    dynamics: str | None = "random"
    actions: int = ACTIONS
    slip: float = SLIP
    seed: int = 0


def takes(kind: type[Options]) -> Callable[[Source], Source]:
    """For a source whose `**options` are the fields of `kind`.

    They go into its signature, which `make` and configs check against, and their descriptions take
    the place of the line `**options` in its docstring.
    """

    def spell_out(source: Source) -> Source:
        signature = inspect.signature(source)
        own = {name: p for name, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
        shared = [p for name, p in inspect.signature(kind).parameters.items() if name not in own]
        signature = signature.replace(parameters=[*own.values(), *shared])

        @wraps(source)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - signature.parameters:
                raise TypeError(f"{source.__name__}() got an unexpected keyword argument {name!r}")
            return source(*arguments, **keywords)

        vars(checked)["__signature__"] = signature
        if doc := inspect.getdoc(source):  # `python -OO` has none
            described = [base.__doc__ or "" for base in reversed(kind.__mro__[:-1])]
            lines = "\n".join(map(inspect.cleandoc, described)).replace("\n", "\n    ")
            # On both, since the manual's reference reads the one that is wrapped.
            checked.__doc__ = source.__doc__ = doc.replace("**options", lines)
        return cast(Source, checked)

    return spell_out
