"""`teamrl compare`."""

from typing import Any

from teamrl.cli.console import INTERRUPTED, Console, exit_status, unstoppable
from teamrl.cli.inspecting import reading
from teamrl.config import build, code, layers
from teamrl.config.schema import Config
from teamrl.config.words import Word
from teamrl.core.errors import InputError
from teamrl.core.status import Status
from teamrl.core.terminal import printable
from teamrl.runs import folder
from teamrl.runs.reports import titles
from teamrl.studies import comparing
from teamrl.studies.compare import PAPER, compare, spelt_out


def listed(flags: dict[str, Any]) -> tuple[str, list[str]]:
    """Which flag lists what to compare, and its names. That flag is taken out of `flags`."""
    flags |= {key: ",".join(flags[key]) or None for key in ("welfare", "solver")}
    several = [
        key
        for key in ("welfare", "solver")
        if "," in (flags[key] or "") or (key, flags[key]) == ("solver", PAPER)
    ]
    if len(several) == 2:
        raise InputError("Give a list to --welfare or to --solver, not to both.")
    if not several and flags["welfare"] and not flags["solver"]:
        raise InputError("Give two or more to compare, as in --welfare utilitarian,max-min.")
    key = several[0] if several else "solver" if flags["solver"] else "welfare"
    names = [name.strip() for name in (flags.pop(key) or "").split(",") if name.strip()]
    return key, spelt_out(names)


def run(
    config: Config, key: str, names: list[str], plain: bool, console: Console, overwrite: bool
) -> int:
    """A name that is the config's own keeps the config's parameters."""
    named = [layers.load(None, {key: Word(name, f"--{key}")}) for name in names]
    own = getattr(config, key)
    chosen = [own if getattr(c, key).name == own.name else getattr(c, key) for c in named]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"--{key} lists {min(repeated)} twice.")
    path = folder.chosen_path(config, suffix="-compare")
    functions = [*config.code(), *(choice.name for choice in chosen if choice.is_code)]
    with comparing.claimed(path, overwrite) as stored, code.blame(functions):
        mdp = build.model_to_solve(config)
        objective, loader = build.objective(config, mdp), code.Loader()
        lists: dict[str, Any]
        if key == "solver":
            solvers = dict(zip(names, map(build.solver, chosen), strict=True))
            lists = {"solvers": solvers, "welfare": objective.welfare}
        else:
            welfares = (build.welfare_of(choice, mdp, loader) for choice in chosen)
            lists = {"welfares": dict(zip(names, welfares, strict=True)) or None}
            lists["solver"] = build.solver(config.solver)
        title = titles.of_run(config, mdp, welfare=key == "solver")
        console.progress(f"{title}\n{reading(config.env, mdp)}")
        comparison = compare(
            mdp,
            objective.utility,
            plain=plain,
            constraints=objective.constraints,
            shared=objective.shared,
            tol=config.tol,
            max_iterations=config.max_iterations,
            time_limit=config.time_limit,
            device=config.device,
            progress=not console.quiet,
            **lists,
        )
        # A curve is meant to be cut off by its limit.
        expected = (Status.ITERATION_LIMIT, Status.TIME_LIMIT) if key == "solver" else ()
        ends = [result.status for result in comparison.values() if result.status not in expected]
        status = max(map(exit_status, ends), default=0)
        with unstoppable():
            console.result(str(comparison))
            if status == INTERRUPTED and stored.files(path):
                console.note(f"The comparison is unfinished, so {path} keeps the earlier one.")
            else:
                comparing.write(stored, comparison, title)
                console.result(f"\nSaved in {printable(path)}")
    return status
