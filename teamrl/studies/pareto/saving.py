"""A front's files, which are replaced together."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from teamrl.envs.text.delimited import escape_name
from teamrl.runs import files, policyfile, records
from teamrl.runs.fileset import FileSet

if TYPE_CHECKING:
    from teamrl.studies.pareto.front import ParetoFront

FORMAT_VERSION = 1
RECORD, POINTS, POLICIES, PLOT = "pareto.json", "pareto.csv", "pareto-policies.csv", "pareto.png"


def claimed(folder: Path, overwrite: bool) -> AbstractContextManager[FileSet]:
    return files.claimed_set(folder, "pareto", [RECORD, POINTS, POLICIES, PLOT], overwrite)


def write(stored: FileSet, front: "ParetoFront") -> None:
    names = list(map(str, front.team_names))
    header = ["point", *map(escape_name, names), *(f"weight of {name}" for name in names)]
    rows: list[list[Any]] = [
        [k, *point, *weights]
        for k, (point, weights) in enumerate(
            zip(front.points.tolist(), front.weights.tolist(), strict=True)
        )
    ]
    policies: dict[Any, Any] = dict(enumerate(front.policies))
    policies |= {name: mark.policy for name, mark in front.marks.items()}
    with stored.replacing() as draft:
        files.write_csv(draft / POINTS, header, rows)
        tables = ((point, policy.cpu().numpy()) for point, policy in policies.items())
        policyfile.write_several(draft / POLICIES, front.mdp, "point", tables)
        files.write(draft / RECORD, files.to_json(describe(front)))
        front.plot(draft / PLOT)


def describe(front: "ParetoFront") -> dict[str, Any]:
    names = list(map(str, front.team_names))
    return {
        "format_version": FORMAT_VERSION,
        "status": str(front.status),
        "message": front.message,
        "criterion": records.of_criterion(front.mdp.criterion),
        "error": front.error,
        "team_names": names,
        "points": front.points.tolist(),
        "marks": {name: mark.team_utilities.tolist() for name, mark in front.marks.items()},
        "seconds": front.seconds,
        "notices": front.notices,
    }
