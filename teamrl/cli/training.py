"""`teamrl train`: build the model, open the folder, solve, write, report."""

import dataclasses
import os
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from teamrl.cli.console import INTERRUPTED, Console, exit_status, unstoppable
from teamrl.config import build, code, layers
from teamrl.config.build import ObjectiveArguments
from teamrl.config.schema import Config
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.ranks import Ranks
from teamrl.core.status import Status
from teamrl.runs import files, folder, records
from teamrl.runs.folder import RunFolder
from teamrl.runs.reports import baseline
from teamrl.runs.reports.baseline import Baseline
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve


def configure(
    path: Path | None, flags: dict[str, Any], sets: tuple[str, ...], resume: bool
) -> Config:
    """The config to run. With --resume, a run's own config.yaml and its folder name each other."""
    if path and os.path.isdir(path):
        raise InputError(f"{path} is a folder. For a run's settings give {path / folder.CONFIG}.")
    config = layers.load(path, flags, sets) if path or not resume else None
    out = Path(flags["out"]).expanduser() if "out" in flags else None
    if config and path and resume and not config.out and folder.owns(path):
        out = path.parent
        flags = flags | {"out": str(out)}
    elif not config and out and "env" not in flags and folder.owns(out / folder.CONFIG):
        path = out / folder.CONFIG
        named = layers.load(None, flags, [s for s in sets if ".py:" in s]).code()
        if unnamed := set(layers.load(path, flags, sets).code()) - set(named):
            raise InputError(
                f"The run in {out} uses {min(unnamed)}, and a run folder cannot make teamrl run "
                f"code. If you trust it, give its config: teamrl train {path} --resume"
            )
    else:
        return config or layers.load(path, flags, sets)
    # The saved limits are what stopped the run, so only those given now hold.
    return layers.load(path, {"max_iterations": None, "time_limit": None} | flags, sets)


def run(
    config: Config, console: Console, ranks: Ranks, *, resume: bool, overwrite: bool, as_json: bool
) -> int:
    def claim() -> str:
        path = folder.chosen_path(config, latest=resume)
        held.enter_context(files.claimed(path))
        if not (resume or overwrite):
            folder.refuse_existing(path)
        files.check_room(path, 0)
        return str(path)

    with ExitStack() as held, code.blame(config.code()):
        path = Path(ranks.first(claim))
        run_folder, objective = _prepare(path, config, ranks)
        mdp = run_folder.mdp
        if ranks.first(lambda: resume) and (record := ranks.first(run_folder.finished)):
            done = f"The run in {path} is complete: {record['status']}, value {record['value']}."
            console.result(files.to_json(record) if as_json else done)
            return exit_status(record["status"])
        console.progress(title(config, mdp))
        with run_folder.started(resume):
            result = solve_with(
                config,
                mdp,
                objective,
                progress=not console.quiet,
                checkpoints=run_folder.checkpoints,
            )
        stopped = save(run_folder, result, console, as_json)
        plain = None
        try:
            plain = report(run_folder, objective, result, console, quick=stopped)
        except KeyboardInterrupt:
            stopped = True
            console.note(f"Interrupted before {folder.REPORT}; --resume draws it.")
        else:
            run_folder.close(result.status)
    lines = [str(plain)] if plain and mdp.n_teams > 1 else []
    lines.append(f"Saved in {path}")
    if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT, Status.ITERATION_LIMIT):
        lines.append(f"To go on: teamrl train {shlex.quote(str(path / folder.CONFIG))} --resume")
    (console.progress if as_json else console.result)("\n".join(["", *lines]))
    return INTERRUPTED if stopped else exit_status(result.status)


def _prepare(path: Path, config: Config, ranks: Ranks) -> tuple[RunFolder, ObjectiveArguments]:
    if ranks.count > 1:
        from teamrl.runs.distributed.folder import prepare

        return prepare(path, config)
    mdp = build.model(config.env)
    objective = build.objective(config, mdp)
    return RunFolder(path, config, mdp), objective


def solve_with(config: Config, mdp: TeamMDP, objective: ObjectiveArguments, **more: Any) -> Result:
    return solve(
        mdp,
        objective.utility,
        objective.welfare,
        constraints=objective.constraints,
        shared=objective.shared,
        solver=build.solver(config.solver),
        tol=config.tol,
        max_iterations=config.max_iterations,
        time_limit=config.time_limit,
        device=config.device,
        **more,
    )


def save(run_folder: RunFolder, result: Result, console: Console, as_json: bool) -> bool:
    """Write the result and show it, even if writing fails. Says whether the user asked to stop."""
    with unstoppable() as signals:
        try:
            run_folder.write(result)
        except InputError as error:
            raise InputError(f"{error} Once that is mended, add --resume.") from None
        finally:
            summary = dataclasses.replace(result, notices=console.unseen(result.notices))
            record = records.describe(result, run_folder.prints)
            console.result(files.to_json(record) if as_json else str(summary))
    return any(run_folder.ranks.everyone(bool(signals))) or result.status == Status.INTERRUPTED


def report(
    run_folder: RunFolder,
    objective: ObjectiveArguments,
    result: Result,
    console: Console,
    quick: bool,
) -> Baseline | None:
    """Draw report.png. The result is saved by now, so no failure here fails the run."""
    config, mdp, plain = run_folder.config, run_folder.mdp, None
    try:
        if not quick:
            plain = baseline.plain_optimum(mdp, objective.utility, result, config.device)
    except Exception as error:
        if run_folder.ranks.count > 1 and not isinstance(error, InputError):
            raise  # the ranks are no longer in step
        console.note(f"The report has no price of fairness: {error!r}")
    heading, shown = title(config, mdp), run_folder.pictured(result)
    try:
        if run_folder.ranks.index == 0:
            from teamrl.runs.reports.report import draw

            draw(run_folder.path / folder.REPORT, heading, *shown, plain, config.tol)
    except Exception as error:
        console.note(f"The result is saved, but {folder.REPORT} is not: {error!r}")
    return plain


def title(config: Config, mdp: TeamMDP, utility: str | None = None) -> str:
    """The problem in a line."""
    first = config.utility[0]
    beta = f" (beta {first.parameters['beta']})" if "beta" in first.parameters else ""
    utility = utility or (Path(first.name).name + beta if len(config.utility) == 1 else "per team")
    states = sum(mdp.ranks.everyone(int((~mdp.terminal).sum())))
    sizes = {"state": states, "team": mdp.n_teams}
    counts = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in sizes.items())
    weights = config.welfare.parameters.get("weights")
    weighted = " (weights by size)" if weights == "size" else " (weighted)" * (weights is not None)
    return (
        f"{folder.source_name(config)}: {counts}, discount {mdp.discount:g}; "
        f"utility {utility}, welfare {Path(config.welfare.name).name}{weighted}"
    )
