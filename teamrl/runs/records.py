"""result.json and history.csv."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import teamrl
from teamrl.core.errors import InputError
from teamrl.runs import files
from teamrl.runs.fingerprint import Fingerprint
from teamrl.solvers.result import Record, Result

FORMAT_VERSION = 1


def describe(result: Result, prints: Fingerprint) -> dict[str, Any]:
    """The content of result.json."""
    names = [str(name) for name in result.team_names]
    return {
        "format_version": FORMAT_VERSION,
        "teamrl_version": teamrl.__version__,
        "solver": result.solver,
        "status": str(result.status),
        "message": result.message,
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


def write_history(path: Path, history: list[Record]) -> None:
    columns = [field.name for field in dataclasses.fields(Record)]
    files.write_csv(path, columns, ([getattr(row, name) for name in columns] for row in history))
