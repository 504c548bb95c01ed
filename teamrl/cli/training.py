"""`teamrl train`: build the model, open the folder, solve, write, report."""

import dataclasses
import os
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from teamrl.cli.console import INTERRUPTED, Console, exit_status, unstoppable
from teamrl.cli.inspecting import reading
from teamrl.config import build, code, layers
from teamrl.config.build import ObjectiveArguments
from teamrl.config.schema import Config
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.ranks import Ranks
from teamrl.core.status import Status
from teamrl.core.terminal import printable
from teamrl.runs import files, folder, places
from teamrl.runs.folder import RunFolder
from teamrl.runs.reports import baseline, titles
from teamrl.runs.reports.baseline import PriceOfFairness
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve


def configure(
    path: Path | None,
    flags: dict[str, Any],
    sets: tuple[str, ...],
    resume: bool,
    command: str = "train",
) -> Config:
    """The config to run. With --resume, a run's own config.yaml and its folder name each other."""
    if path and os.path.isdir(path):
        raise InputError(f"{path} is a folder. For a run's settings give {path / places.CONFIG}.")
    out = Path(flags["out"]).expanduser() if "out" in flags else None
    latest = _latest_config(path, out, flags) if resume else None
    source = latest or (path and _settled(path))
    # The saved limits are what stopped the run, so only those given now hold.
    unlimited = dict.fromkeys(("max_iterations", "time_limit") if latest else ())
    config = layers.load(source, unlimited | flags, sets)
    if latest and not config.out:
        home = places.RunFiles.around(latest.parent).folder
        config = config.model_copy(update={"out": os.path.realpath(home)})
    if source and source != path and config.code():
        given = path if path and os.path.isfile(path) else None
        named = layers.load(given, flags, [s for s in sets if ".py:" in s]).code()
        if unnamed := set(config.code()) - set(named):
            raise InputError(
                f"The run in {source.parent} uses {min(unnamed)}, and a run folder cannot make "
                f"teamrl run code. If you trust it, give its config: teamrl {command} {source}"
                + " --resume"
                * resume
            )
    return config


def _settled(path: Path) -> Path:
    """`path`, unless it is the config.yaml of a run whose commit was broken off."""
    own = path.name == places.CONFIG
    return places.RunFiles(path.parent).current() / places.CONFIG if own else path


def _latest_config(path: Path | None, out: Path | None, flags: dict[str, Any]) -> Path | None:
    """The config.yaml to resume from, if the command names only a run's config or its folder."""
    if path is None:
        stored = places.RunFiles(out) if out and "env" not in flags else None
    else:
        own = path.name == places.CONFIG and not out
        stored = places.RunFiles.around(path.parent) if own else None
    configs = [place / places.CONFIG for place in stored.resumable()] if stored else []
    return next(filter(os.path.isfile, configs), None)


def run(
    config: Config, console: Console, ranks: Ranks, *, resume: bool, overwrite: bool, as_json: bool
) -> int:
    def claim() -> str:
        path = folder.chosen_path(config, latest=resume)
        held.enter_context(files.claimed(path))
        folder.refuse_foreign(path)
        if not (resume or overwrite):
            folder.refuse_existing(path)
        if resume:
            places.refuse_learnt(path)
        places.RunFiles(path).rejoin()  # its config may be the one that names the model
        files.check_room(path, 0)
        return str(path)

    with ExitStack() as held, code.blame(config.code()):
        path = Path(ranks.first(claim))
        run_folder, objective = _prepare(path, config, ranks)
        mdp = run_folder.mdp
        if record := run_folder.open(resume):
            done = f"The run in {path} is complete: {record['status']}, value {record['value']}."
            console.result(files.to_json(record) if as_json else printable(done))
            return exit_status(record["status"])
        console.progress(f"{titles.of_run(config, mdp)}\n{reading(config.env, mdp)}")
        with run_folder.started():
            saved = run_folder.solved()
            result = saved or solve_with(
                config,
                mdp,
                objective,
                progress=not console.quiet,
                checkpoints=run_folder.checkpoints,
            )
        if saved:
            show(run_folder, saved, console, as_json)
        stopped, kept = (False, False) if saved else save(run_folder, result, console, as_json)
        plain = None
        try:
            if not kept:
                plain = report(run_folder, objective, result, console, quick=stopped)
        except KeyboardInterrupt:
            stopped = True
            console.note(f"Interrupted before {places.REPORT}; --resume draws it.")
        else:
            run_folder.close(result.status)
    lines = [str(plain)] if plain else []
    lines.append(f"The earlier result stays in {path}" if kept else f"Saved in {path}")
    if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT, Status.ITERATION_LIMIT):
        lines.append(f"To go on: teamrl train {shlex.quote(str(path / places.CONFIG))} --resume")
    (console.progress if as_json else console.result)("\n".join(map(printable, ["", *lines])))
    return INTERRUPTED if stopped else exit_status(result.status)


def _prepare(path: Path, config: Config, ranks: Ranks) -> tuple[RunFolder, ObjectiveArguments]:
    if ranks.count > 1:
        from teamrl.runs.distributed.folder import prepare

        return prepare(path, config)
    mdp = build.model_to_solve(config)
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


def save(
    run_folder: RunFolder, result: Result, console: Console, as_json: bool
) -> tuple[bool, bool]:
    """Write the result and show it, even if writing fails.

    Says whether the user asked to stop, and whether the folder kept a better result instead.
    """
    with unstoppable() as signals:
        better = None
        try:
            if not (better := run_folder.better_than(result)):
                run_folder.write(result)
        except InputError as error:
            raise InputError(f"{error} Once that is mended, add --resume.") from None
        finally:
            show(run_folder, result, console, as_json, better)
    stopped = any(run_folder.ranks.everyone(bool(signals))) or result.status == Status.INTERRUPTED
    return stopped, better is not None


def show(
    run_folder: RunFolder,
    result: Result,
    console: Console,
    as_json: bool,
    better: dict[str, Any] | None = None,
) -> None:
    summary = dataclasses.replace(result, notices=console.unseen(result.notices))
    record = better or run_folder.describe(result)
    console.result(files.to_json(record) if as_json else str(summary))
    if better:
        console.note(
            f"{run_folder.path} keeps its earlier result, which is better: {better['status']}, "
            f"value {better['value']}."
        )


def report(
    run_folder: RunFolder,
    objective: ObjectiveArguments,
    result: Result,
    console: Console,
    quick: bool,
) -> PriceOfFairness | None:
    """Draw report.png. The result is saved by now, so no failure here fails the run."""
    config, mdp, plain = run_folder.config, run_folder.mdp, None
    try:
        limits = objective.constraints
        if not quick and baseline.matters(mdp, objective.welfare, limits, result, config.tol):
            plain = baseline.plain_optimum(mdp, objective.utility, limits, result, config.device)
    except Exception as error:
        if run_folder.ranks.count > 1 and not isinstance(error, InputError):
            raise  # the ranks are no longer in step
        console.note(f"The report has no price of fairness: {error!r}")
    heading, shown = titles.of_run(config, mdp), run_folder.pictured(result)
    try:
        if run_folder.ranks.index == 0:
            from teamrl.runs.reports.report import draw

            draw(run_folder.path / places.REPORT, heading, *shown, plain, config.tol)
    except Exception as error:
        console.note(f"The result is saved, but {places.REPORT} is not: {error!r}")
    return plain
