"""From the arguments of `solve` back to a config, for a result that was made in Python."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.config import criteria, schema
from teamrl.config.schema import FROM_PYTHON, UTILITIES, WELFARES, Config
from teamrl.constraints import Budget
from teamrl.core import copies
from teamrl.saddle.driver import METHODS
from teamrl.solvers.problem import Problem, is_built_in, name_of

SOURCE = "model"  # what a title calls a model that came from no file
_COLUMNS = {"target": "occupancy", "demand": "demand", "cost": "cost"}


class Description:
    """`config` names files in `folder`. `tables` has, for each, its column's title and numbers."""

    def __init__(self, problem: Problem, folder: Path) -> None:
        self._mdp, self._folder = problem.mdp, folder
        self.tables: dict[Path, tuple[str, np.ndarray]] = {}
        env = {"name": str(folder / "model.npz")} | criteria.settings(problem.mdp.criterion)
        most, seconds = problem.max_iterations, problem.time_limit
        self.config: Config = schema.validate(
            {
                "env": env,
                "origin": {"name": SOURCE},
                "utility": self._utilities(problem.utility),
                "welfare": self._choice(problem.welfare, WELFARES),
                "shared": None if problem.shared is None else _own(problem.shared),
                "constraints": list(map(self._constraint, problem.constraints)),
                "solver": _solver(problem.solver),
                "tol": float(problem.tol),
                "max_iterations": None if most is None else math.ceil(most),
                "time_limit": None if seconds in (None, math.inf) else float(seconds or 0),
                "device": str(problem.device),
            }
        )

    def _utilities(self, given: Any) -> list[dict[str, Any]]:
        if not isinstance(given, dict):
            listed = given if isinstance(given, list) else [given]
            return [self._choice(each, UTILITIES) for each in listed]
        named = [self._choice(own, UTILITIES) | {"team": str(team)} for team, own in given.items()]
        return named + [{"name": "linear"}] * (len(named) < self._mdp.n_teams)

    def _choice(self, part: Any, kinds: dict[str, str]) -> dict[str, Any]:
        if part is None:
            return {"name": "linear"}
        name = next((name for name, kind in kinds.items() if kind == type(part).__name__), None)
        if name is None or not is_built_in(part):
            return _own(part)
        given = {} if name == "nash" else vars(part)
        set_ = {key: self._value(key, value) for key, value in given.items() if value is not None}
        return {"name": name} | set_

    def _value(self, key: str, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            path = self._folder / f"{len(self.tables)}.csv"
            self.tables[path] = _COLUMNS[key], copies.for_all(self._mdp, value)
            return str(path)
        if isinstance(value, dict):
            return {str(team): weight for team, weight in value.items()}
        return list(value) if isinstance(value, tuple) else value

    def _constraint(self, limit: Any) -> dict[str, Any]:
        if not isinstance(limit, Budget):
            return {"floor": {"team": str(limit.team), "at_least": limit.at_least}}
        name = None if limit.name is None else str(limit.name)
        cost = self._value("cost", limit.cost)
        return {"budget": {"cost": cost, "limit": limit.limit, "name": name}}


def _own(function: Any) -> dict[str, Any]:
    return {"name": FROM_PYTHON + name_of(function)}


def _solver(solver: Any) -> dict[str, Any]:
    """A parameter that is no plain number is written as text, which no solver takes."""
    name = solver if isinstance(solver, str) else solver.name
    if isinstance(solver, str) or name not in METHODS or not dataclasses.is_dataclass(solver):
        return {"name": name if name in schema.SOLVERS else "pmm"}
    changed = {
        key: value if isinstance(value, int | float) else f"{FROM_PYTHON}{type(value).__name__}"
        for key, value in vars(solver).items()
        if value is not vars(METHODS[name])[key]
    }
    return {"name": name} | changed
