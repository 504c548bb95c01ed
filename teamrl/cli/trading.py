"""`teamrl pareto`."""

from teamrl.cli.console import INTERRUPTED, Console, exit_status, unstoppable
from teamrl.cli.inspecting import reading
from teamrl.config import build, code
from teamrl.config.schema import Config
from teamrl.core.errors import InputError
from teamrl.core.terminal import printable
from teamrl.runs import files, folder
from teamrl.runs.reports import titles
from teamrl.studies.pareto import saving
from teamrl.studies.pareto.front import pareto_front


def run(config: Config, most: int | None, console: Console, overwrite: bool, as_json: bool) -> int:
    if config.shared is not None or config.solver.name != "pmm":
        raise InputError("pareto takes no shared utility, and no solver but pmm.")
    limits = {"tol": config.tol} if "tol" in config.model_fields_set else {}
    limits |= {"max_points": most} if most else {}
    path = folder.chosen_path(config, suffix="-pareto")
    with saving.claimed(path, overwrite) as stored, code.blame(config.code()):
        mdp = build.model_to_solve(config)
        objective = build.objective(config, mdp)
        title = titles.of_run(config, mdp, welfare=False)
        console.progress(f"{title}\n{reading(config.env, mdp)}")
        front = pareto_front(
            mdp,
            objective.utility,
            constraints=objective.constraints,
            time_limit=config.time_limit,
            device=config.device,
            progress=not console.quiet,
            **limits,  # type: ignore[arg-type]
        )
        status, say = exit_status(front.status), console.progress if as_json else console.result
        with unstoppable():
            console.result(files.to_json(saving.describe(front)) if as_json else str(front))
            if status == INTERRUPTED and stored.files(path):
                console.note(f"The search is unfinished, so {path} keeps the earlier front.")
            else:
                saving.write(stored, front)
                say(f"\nSaved in {printable(path)}")
    return status
