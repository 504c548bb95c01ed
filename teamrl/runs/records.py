"""result.json and history.csv."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

import teamrl
from teamrl.core.criterion import Criterion
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.runs import files
from teamrl.runs.fingerprint import Fingerprint
from teamrl.solvers.policies import evaluate
from teamrl.solvers.result import Level, Record, Result

FORMAT_VERSION = 1
FINAL = (Status.OPTIMAL, Status.INFEASIBLE)  # nothing is left to solve
_ROUNDING = 1e-12


def describe(result: Result, criterion: Criterion, prints: Fingerprint) -> dict[str, Any]:
    """The content of result.json."""
    names = [str(name) for name in result.team_names]
    return {
        "format_version": FORMAT_VERSION,
        "teamrl_version": teamrl.__version__,
        "solver": result.solver,
        "restarts": result.restarts,
        "scaling": result.scaling,
        "status": str(result.status),
        "message": result.message,
        "criterion": of_criterion(criterion),
        "meaning": result.meaning,
        "value": result.value,
        "upper_bound": result.upper_bound,
        "gap": result.gap,
        "violation": result.violation,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "ranks": result.ranks,
        "team_utilities": dict(zip(names, result.team_utilities.tolist(), strict=True)),
        "team_weights": dict(zip(names, result.team_weights.tolist(), strict=True)),
        "welfare_weights": dict(zip(names, result.welfare_weights, strict=False)),
        "constraints": list(result.constraints),
        "shadow_prices": result.shadow_prices.tolist(),
        "levels": [
            dataclasses.asdict(level)
            | {"teams": [str(team) for team in level.teams]}
            | {"floors": {str(team): floor for team, floor in level.floors.items()}}
            for level in result.levels
        ],
        "notices": list(result.notices),
        "fingerprint": prints,
    }


def of_criterion(criterion: Criterion) -> dict[str, Any]:
    return {
        "discount": criterion.discount,
        "horizon": criterion.horizon,
        "average": criterion.average,
        "durations": criterion.timed,
    }


def read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version == FORMAT_VERSION:
            str(record["status"]), dict(record["team_utilities"]), record["fingerprint"]["model"]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not teamrl's: {error!r:.100}.") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!r}, and this teamrl reads {FORMAT_VERSION}. "
            "Upgrade teamrl."
        )
    return dict(record)


def is_worse(result: Result, earlier: dict[str, Any], tol: float) -> bool:
    """Whether `result` has a worse policy than an earlier record, or just a looser bound."""
    if result.status in FINAL or earlier["status"] in FINAL:
        return result.status not in FINAL
    if len(result.levels) != len(earlier["levels"]):
        return len(result.levels) < len(earlier["levels"])
    value, upper = real(earlier["value"], -math.inf), real(earlier["upper_bound"], math.inf)
    # A leximin's later levels may give up the tolerance of the first.
    slack = (tol if result.levels else _ROUNDING) * abs(earlier["value"] or 0)
    looser = result.value <= value + slack and result.upper_bound > upper + slack
    return result.value < value - slack or looser


def restore(
    record: dict[str, Any], history: list[Record], mdp: TeamMDP, policy: np.ndarray
) -> Result:
    """The `Result` that was saved as this record, history and policy."""

    def vector(numbers: Any) -> torch.Tensor:
        return torch.tensor([real(number, math.nan) for number in numbers], dtype=torch.float64)

    teams = {str(name): name for name in mdp.team_names}
    plain = ("message", "solver", "iterations", "seconds", "constraints", "notices", "ranks")
    return Result(
        policy=torch.tensor(mdp.ranks.own(policy)),
        occupancy=evaluate(mdp, policy).occupancy,
        team_names=list(mdp.team_names),
        team_utilities=vector(record["team_utilities"].values()),
        team_weights=vector(record["team_weights"].values()),
        value=real(record["value"], -math.inf),
        upper_bound=real(record["upper_bound"], -math.inf),  # of a run that is infeasible
        gap=real(record["gap"], math.inf),
        status=Status(record["status"]),
        shadow_prices=vector(record["shadow_prices"]),
        violation=real(record["violation"], math.inf),
        levels=[
            Level(**level | {"teams": [teams[name] for name in level["teams"]]})
            for level in record["levels"]
        ],
        history=history,
        restarts=record.get("restarts"),
        scaling=record.get("scaling"),
        meaning=record.get("meaning", ""),
        welfare_weights=list(record.get("welfare_weights", {}).values()),
        **{key: record[key] for key in plain},
    )


def real(number: float | None, null: float) -> float:
    """A number from JSON, in which null stood for one that is not finite."""
    return null if number is None else number


def read_history(path: Path, iterations: int) -> list[Record]:
    """The history of a run that took so many iterations."""
    try:
        _, *lines, unended = path.read_text(encoding="utf-8").split("\n")
        history = []
        for iteration, seconds, value, upper, gap, stage in (line.split(",") for line in lines):
            numbers = (float(seconds), float(value), float(upper), float(gap))
            history.append(Record(int(iteration), *numbers, stage))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    if unended or (history[-1].iteration if history else 0) < iterations:
        raise InputError(f"{path} is cut short: the run took {iterations:,} iterations.")
    return history


def write_history(path: Path, history: list[Record]) -> None:
    columns = [field.name for field in dataclasses.fields(Record)]
    files.write_csv(path, columns, ([getattr(row, name) for name in columns] for row in history))
