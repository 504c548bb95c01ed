"""What `teamrl train` does with a result, for one that was made in Python."""

import tempfile
from dataclasses import replace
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
from teamrl.solvers.policies import evaluate
from teamrl.solvers.problem import Problem, is_absent
from teamrl.solvers.result import Result


def price(problem: Problem, result: Result) -> PriceOfFairness:
    if result.violation > problem.tol:
        raise InputError("This policy does not meet the constraints, so it has no price.")
    utility = None if (absent := is_absent(problem.utility)) else problem.utility
    found = baseline.plain_optimum(
        problem.mdp, utility, problem.constraints, result, problem.device
    )
    if absent and found.team_utilities is not None:  # only the rewards can be compared
        earned = evaluate(problem.mdp, result).team_utilities.cpu().numpy()
        most = earned if found.share < baseline.FREE else found.team_utilities
        return replace(found, team_utilities=None, team_rewards=(earned, most), curved=True)
    return found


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
        stored = places.RunFiles(path)
        if not overwrite and stored.files(stored.current()):
            raise InputError(f"{path} already holds a run. Choose another, or give overwrite=True.")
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
    # Under a discount a run stays in a terminal state, and pays its cost.
    states, actions = np.nonzero(mdp.available & ~(mdp.terminal[:, None] & (column != "cost")))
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
