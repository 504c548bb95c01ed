"""The arguments of a solve, which its `Result` keeps so that it can be saved and drawn."""

from dataclasses import dataclass, replace
from typing import Any

from teamrl.core.model import TeamMDP


@dataclass(frozen=True)
class Absent:
    """Stands for a user's function in a problem that was pickled."""

    name: str

    def __call__(self, *_: Any) -> Any:
        raise RuntimeError(f"{self.name} did not come along when its result was pickled.")


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """`solver` is a name or one of `teamrl.saddle`'s objects."""

    mdp: TeamMDP
    utility: Any
    welfare: Any
    constraints: list[Any]
    shared: Any
    solver: Any
    tol: float
    max_iterations: int | None
    time_limit: float | None
    device: Any

    def __deepcopy__(self, _: Any) -> "Problem":
        return self

    def __reduce__(self) -> Any:
        """A pickle must open where the user's functions are not defined, so it has only names."""
        if self.mdp.ranks.count > 1:
            return _nothing, ()
        parts = {name: _portable(getattr(self, name)) for name in ("utility", "welfare", "shared")}
        solver = self.solver if isinstance(self.solver, str) else _portable(self.solver)
        return Problem, tuple(vars(replace(self, **parts, solver=solver)).values())


def is_built_in(part: Any) -> bool:
    """Whether a utility, a welfare or a solver is an object of one of teamrl's own classes."""
    return type(part).__module__.startswith("teamrl.") and not isinstance(part, Absent)


def is_absent(utility: Any) -> bool:
    """Whether it, or any team's, did not come along in a pickle."""
    if isinstance(utility, dict | list):
        return any(map(is_absent, utility.values() if isinstance(utility, dict) else utility))
    return isinstance(utility, Absent)


def name_of(function: Any) -> str:
    """Of a user's function or object."""
    if isinstance(function, Absent):
        return function.name
    named = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return str(getattr(named, "__name__", type(named).__name__))


def _portable(part: Any) -> Any:
    if isinstance(part, dict):
        return {team: _portable(each) for team, each in part.items()}
    if isinstance(part, list):
        return list(map(_portable, part))
    return part if part is None or is_built_in(part) else Absent(name_of(part))


def _nothing() -> None:
    return None
