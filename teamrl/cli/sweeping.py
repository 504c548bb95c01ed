"""`teamrl frontier`."""

import dataclasses
import math

from teamrl.cli import training
from teamrl.cli.console import INTERRUPTED, Console, exit_status, unstoppable
from teamrl.config import build, code
from teamrl.config.schema import Config
from teamrl.core.errors import InputError
from teamrl.core.parameters import narrow
from teamrl.core.terminal import printable, table
from teamrl.runs import folder
from teamrl.runs.reports import titles
from teamrl.solvers.result import Result
from teamrl.studies import frontier
from teamrl.utilities import MeanVariance


def parse_betas(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        betas = [float(part) for part in narrow(text).rstrip(",").split(",")]
    except ValueError:
        betas = [math.nan]
    if not all(0 <= beta < math.inf for beta in betas):
        raise InputError(f"--beta takes numbers of at least 0, such as 0,10,100, not {text!r}.")
    return betas


def run(config: Config, betas: list[float] | None, console: Console, overwrite: bool) -> int:
    for utility in config.utility:
        if utility.name not in ("linear", "mean-variance"):
            raise InputError(
                f"frontier sweeps the beta of mean-variance, but the utility is {utility.name}."
            )
    path = folder.chosen_path(config, suffix="-frontier")
    claim = frontier.claimed(path, overwrite)
    with claim as pair, code.blame(config.code()):
        mdp = build.model_to_solve(config)
        objective = build.objective(config, mdp)

        def solve(beta: float, warm_start: Result | None) -> Result:
            console.progress(f"beta {beta:g}")
            at_beta = dataclasses.replace(objective, utility=MeanVariance(beta))
            more = {"warm_start": warm_start, "progress": not console.quiet}
            return training.solve_with(config, mdp, at_beta, **more)

        earlier, points, complete = bool(pair.files(path)), [], False
        try:
            for point in frontier.sweep(mdp, solve, betas):
                points.append(point)
                if not earlier:
                    frontier.write_table(path / frontier.TABLE, points)
            complete = exit_status(points[-1].status) != INTERRUPTED
        finally:  # whatever ends the sweep, its finished points are shown
            if points:
                with unstoppable():
                    console.result("\n".join(table(frontier.rows(points))))
                    if earlier and not complete:
                        console.note(f"The sweep is unfinished, so {path} keeps the earlier one.")
                    else:
                        frontier.write(pair, titles.of_run(config, mdp, "mean-variance"), points)
                        console.result(f"\nSaved in {printable(path)}")
    status = max(exit_status(point.status) for point in points)
    if len(points) == 1 and not betas and status == 0:
        console.note("The states of each team already earn alike, so no beta changes the answer.")
    return status
