"""What `teamrl train` does with a result, for one that was made in Python."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from teamrl.config.describing import Description
from teamrl.core.errors import InputError, warn
from teamrl.core.model import TeamMDP
from teamrl.runs import files, folder, places, policyfile
from teamrl.runs.reports import baseline, report, titles
from teamrl.runs.reports.baseline import PriceOfFairness
from teamrl.solvers.problem import Problem
from teamrl.solvers.result import Result


def price(problem: Problem, result: Result) -> PriceOfFairness:
    if result.violation > problem.tol:
        raise InputError("This policy does not meet the constraints, so it has no price.")
    parts = problem.mdp, problem.utility, problem.constraints
    return baseline.plain_optimum(*parts, result, problem.device)


def draw(problem: Problem, result: Result, path: Any) -> Figure:
    _require_alone(problem)
    plain, mdp = None, problem.mdp
    if baseline.matters(mdp, problem.welfare, problem.constraints, result, problem.tol):
        try:
            plain = price(problem, result)
        except InputError as error:
            warn(f"The report has no price of fairness: {error}")
    title = titles.of_run(Description(problem, Path()).config, mdp)
    return report.draw(path, title, mdp, result, plain, problem.tol)


def save(problem: Problem, result: Result, path: Path, overwrite: bool) -> Path:
    _require_alone(problem)
    with files.claimed(path), tempfile.TemporaryDirectory(prefix="teamrl-") as scratch:
        folder.refuse_foreign(path)
        if not overwrite:
            folder.refuse_existing(path)
        described = Description(problem, Path(scratch))
        for file, (column, table) in described.tables.items():
            _write_table(file, problem.mdp, column, table)
        run = folder.RunFolder(path, described.config, problem.mdp)
        run.open(resume=False)
        with run.started():
            run.write(result)
        try:
            draw(problem, result, path / places.REPORT)
        except Exception as error:
            warn(f"The result is saved, but {places.REPORT} is not: {error!r}")
        run.close(result.status)
    return path


def _write_table(path: Path, mdp: TeamMDP, column: str, table: np.ndarray) -> None:
    """A number for each state, or for each available pair."""
    states, actions = np.nonzero(mdp.available & ~mdp.terminal[:, None])
    if table.ndim == 1:
        states = np.unique(states)
    columns = {"state": policyfile.state_cells(mdp, slice(None), states)[0]}
    if table.ndim == 2:
        columns["action"] = policyfile.action_cells(mdp, states * mdp.n_actions + actions)
    numbers = table[states] if table.ndim == 1 else table[states, actions]
    rows = zip(*columns.values(), map(repr, numbers.tolist()), strict=True)
    text = "".join(",".join(row) + "\n" for row in rows)
    policyfile.write_rows(path, [policyfile.encode(text)], [*columns, column])


def _require_alone(problem: Problem) -> None:
    if problem.mdp.ranks.count > 1:
        raise InputError(
            "This result is one rank's share. To save and draw a run of several ranks, use "
            "teamrl train under torchrun."
        )
