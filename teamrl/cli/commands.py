"""The commands and their flags. Values stay text here: the config's schema checks them."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import teamrl
from teamrl.cli.console import Console
from teamrl.cli.launch import launched, require_alone
from teamrl.config.words import Word
from teamrl.core.terminal import printable

_PATH = click.Path(path_type=Path, readable=False)
_EPISODES = click.IntRange(0, 10**9)

# The flags that are settings of a config, by key.
_SETTINGS = {
    "env": (
        "ENV",
        "sbm, figure1, grid, karate, gym:ID, or a file: YAML, transition table, log, .npz or "
        "network.",
    ),
    "format": (
        "NAME",
        "Read the file as: table, trajectory, edge-list, adjacency, matrix-market, pajek, dimacs, "
        "konect, prism, tntp, gml or graphml.  [default: by its content]",
    ),
    "columns": (
        "ROLE=TITLE",
        "Which column plays a role, as in probability=likelihood or ignore=note. May be repeated.",
    ),
    "sheet": ("TITLE", "The sheet of an .xlsx workbook."),
    "rewards": ("FILE", "The rewards of a table that has none, or the demand on a route."),
    "teams": (
        "TEAMS",
        "A file of state and team, attr:NAME, districts:N, auto, a number, or columns:A,B for a "
        "reward each.",
    ),
    "groups": ("FILE", "In place of teams: a file of states and the groups that start there."),
    "shares": ("GROUP=SIZE,...", "The groups' sizes, by which budgets count.  [default: equal]"),
    "nodes": ("FILE", "A table of nodes: id, coordinates and attributes such as demand."),
    "discount": ("D", "In [0, 1]; 1 is an episode's total.  [default: 0.9, or 1 with --horizon]"),
    "horizon": ("H", "Count the rewards of H steps, as in a shift."),
    "durations": ("COLUMN", "The column or the links' attribute that says how long actions take."),
    "initial": ("STATE|FILE", "Where to start: a state, or a file of state and probability."),
    "dynamics": ("random|route", "How a network becomes an MDP.  [default: random]"),
    "slip": ("P", "On a route, the chance that a move fails.  [default: 0.1]"),
    "seed": ("N", "The seed of a random model.  [default: 0]"),
    "utility": ("NAME", "linear, mean-variance, entropy, imitation, capped, or file.py:function."),
    "beta": ("B", "The weight of the variance among a team's states."),
    "demand": ("D|FILE", "Cap what a state earns: a number, or a table of state and demand."),
    "welfare": ("NAME", "max-min (default), leximin, utilitarian, gini, nash or alpha-fair."),
    "solver": ("NAME", "pmm (default), egmm, ssg-admm, ssg-admm-l, seg-admm or seg-admm-l."),
    "tol": ("T", "The relative gap to certify.  [default: 1e-6]"),
    "max_iterations": ("N", "Stop after this many iterations."),
    "time_limit": ("SECONDS", "Stop after solving for this long."),
    "device": ("D", "A torch device.  [default: cpu]"),
    "out": ("DIR", "Where to save.  [default: a new folder in results/runs]"),
}
_OF_LEARNING = {
    "env": ("ENV", "gym:ID, mo:ID, file.py:function that makes an environment, or a log."),
    "teams": ("TEAMS", "Names for a vector reward, as A,B, or file.py:function of an observation."),
    "discount": ("D", "In [0, 1].  [default: 0.99, or 1 with --horizon]"),
    "horizon": ("H", "Count the rewards of H steps."),
    "steps": ("N", "To learn from, in all.  [default: 100000]"),
    "check_episodes": (
        "N",
        "Fresh episodes, for the estimate and the lower bound.  [default: 1000]",
    ),
    "confidence": ("C", "That both bounds hold.  [default: 0.95]"),
    "return_range": (
        "LOW,HIGH",
        "Of a return from any step onward. May be repeated for each team.",
    ),
    "seed": ("N", "Of the simulator and the exploration.  [default: 0]"),
}
_SWITCHES = {  # by the setting that each follows in the help
    "horizon": ("--average", "Count the long-run reward a step, in place of a discount."),
    "dynamics": ("--directed", "Links go one way, where the file does not say."),
    "solver": ("--plain", "Run one of the paper's solvers with no restarts or scaling."),
}
_OF_THE_MODEL = list(_SETTINGS)[1 : list(_SETTINGS).index("utility")]
_LISTS = ("columns", "shares", "return_range")  # may be repeated
# How like a flag an unknown one must be. The dashes alone make any two a bit alike.
_MISSPELT = 0.75
_FIGURES = ("figure1", "figure2")
_QUIET = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _option(key: str, metavar: str, text: str) -> Any:
    return click.option(_flag(key), metavar=metavar, help=text, multiple=key in _LISTS)


def _setting_options(keys: Iterable[str]) -> list[Any]:
    options = []
    for key in keys:
        options.append(_option(key, *_SETTINGS[key]))
        if key in _SWITCHES:
            switch, text = _SWITCHES[key]
            options.append(click.option(switch, is_flag=True, help=text))
    text = "Any setting of a config, such as env.states=2400. May be repeated."
    return [*options, click.option("--set", "sets", metavar="KEY=VALUE", multiple=True, help=text)]


def _run_options(*left_out: str) -> Callable[[Any], Any]:
    return _with(
        click.argument("config", metavar="[CONFIG.yaml]", type=_PATH, required=False),
        *_setting_options(key for key in _SETTINGS if key not in left_out),
        click.option("--overwrite", is_flag=True, help="Replace what teamrl saved in --out."),
        _QUIET,
    )


def _with(*options: Any) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _typed(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as a layer of a config."""
    flags = flags | {key: ",".join(flags[key]) or None for key in _LISTS if key in flags}
    return {
        Word(key, _flag(key)): value if value is True else Word(value, _flag(key))
        for key, value in flags.items()
        if value not in (None, False)
    }


@contextmanager
def _alone(command: str, quiet: bool) -> Iterator[Console]:
    """The console of a command that runs in one process."""
    require_alone(command)
    console = Console(quiet)
    with console.capturing():
        yield console


class _Sets(click.Command):
    """Lets one --set, --columns, --shares or --return-range take several values."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for arg in args:
            flag = "".join(spread[-2:-1])
            follows = (
                flag in ("--set", "--columns", "--shares")
                and "=" in arg
                and not arg.startswith("-")
            )
            follows |= flag == "--return-range" and bool(
                re.fullmatch(r"-?(inf|[\d.]+(e-?\d+)?)(,.*)?", arg)
            )
            spread += [flag, arg] if follows else [arg]
        try:
            return super().parse_args(ctx, spread)
        except click.NoSuchOption as error:
            known = [flag for each in self.params for flag in each.opts]
            if difflib.get_close_matches(error.option_name, known, cutoff=_MISSPELT):
                raise
            key = error.option_name.lstrip("-").replace("-", "_")
            raise click.UsageError(
                f"No such option: {printable(error.option_name)}. A setting that has no flag is "
                f"given with --set, as in --set env.{printable(key)}=VALUE.",
                ctx,
            ) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(teamrl.__version__, prog_name="teamrl")
def commands() -> None:
    """Certified fair policies for teams that share a Markov decision process.

    Exit status: 0 optimal; 2 bad input; 3 stopped short of optimal, with the best result saved;
    130 interrupted.
    """


@commands.command(cls=_Sets)
@_run_options()
@click.option("--resume", is_flag=True, help="Continue the run in --out from its checkpoint.")
@click.option("--json", "as_json", is_flag=True, help="Print result.json and nothing else.")
def train(
    config: Path | None,
    sets: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    resume: bool,
    as_json: bool,
    **flags: Any,
) -> int:
    """Find a fair policy, prove how good it is, and save the run.

    With no arguments this solves the paper's Figure 2 instance at beta 0.2. With --env the
    utility is linear, unless --beta, --demand or --utility is given. A flag overrides the config.
    """
    if resume and overwrite:
        raise click.UsageError("Give --resume or --overwrite, not both.")
    from teamrl.cli import training

    with launched(quiet) as (console, ranks):
        with ranks.agreed():
            settings = training.configure(config, _typed(flags), sets, resume)
        return training.run(
            settings, console, ranks, resume=resume, overwrite=overwrite, as_json=as_json
        )


@commands.command(cls=_Sets)
@click.argument("config", metavar="[CONFIG.yaml]", type=_PATH, required=False)
@_with(*(_option(key, *described) for key, described in _OF_LEARNING.items()))
@click.option("--deterministic", is_flag=True, help="Assume that an action has only one outcome.")
@_with(*_setting_options(("utility", "beta", "demand", "welfare", "columns", "initial", "out")))
@click.option("--overwrite", is_flag=True, help="Replace what teamrl saved in --out.")
@click.option("--resume", is_flag=True, help="Go on from the experience in --out.")
@click.option("--json", "as_json", is_flag=True, help="Print result.json and nothing else.")
@_QUIET
def learn(
    config: Path | None,
    sets: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    resume: bool,
    as_json: bool,
    **flags: Any,
) -> int:
    """Learn a fair policy from a simulator or a log, with bounds.

    The bounds need --return-range or --deterministic. --columns and --initial are for a log.
    """
    if resume and overwrite:
        raise click.UsageError("Give --resume or --overwrite, not both.")
    with _alone("learn", quiet) as console:
        from teamrl.cli import learning, training

        typed = learning.with_team_names(_typed(flags))
        settings = training.configure(config, typed, sets, resume, "learn")
        return learning.run(settings, console, resume=resume, overwrite=overwrite, as_json=as_json)


@commands.command(cls=_Sets)
@click.argument("source", metavar="FILE")
@_with(*_setting_options(_OF_THE_MODEL))
def inspect(source: str, sets: tuple[str, ...], **flags: Any) -> int:
    """Show what teamrl understands of a file, without solving.

    FILE is anything that train takes as --env, or a config.
    """
    with _alone("inspect", quiet=False) as console:
        from teamrl.cli import inspecting

        inspecting.run(source, _typed(flags), sets, console)
    return 0


@commands.command()
@click.argument("run_dir", type=_PATH)
@click.option("--utility", metavar="NAME", help="A built-in utility, or file.py:function.")
@click.option("--episodes", metavar="N", type=_EPISODES, default=1000, show_default=True)
@click.option("--seed", metavar="N", type=click.IntRange(0), default=0, help="Of the episodes.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
def evaluate(run_dir: Path, utility: str | None, episodes: int, seed: int, as_json: bool) -> int:
    """Score a saved policy exactly, and by simulation.

    A utility of your own is run only if --utility names it. --episodes 0 simulates nothing.
    """
    if episodes == 1:
        raise click.UsageError("A confidence interval needs --episodes 2 or more.")
    from teamrl.cli import evaluation

    with launched(quiet=False) as (console, ranks):
        record = evaluation.assess(run_dir, utility, episodes, seed, ranks)
        console.result(evaluation.as_json(record) if as_json else evaluation.as_text(record))
    return 0


@commands.command(cls=_Sets)
@click.option(
    "--beta", "betas", metavar="B1,B2,...", help="[default: a range in which the penalty bites]"
)
@_run_options("beta", "demand", "utility")
def frontier(
    config: Path | None,
    betas: str | None,
    sets: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Sweep beta, and plot reward against inequality."""
    with _alone("frontier", quiet) as console:
        from teamrl.cli import sweeping
        from teamrl.config import layers

        settings = layers.load(config, _typed(flags), sets)
        return sweeping.run(settings, sweeping.parse_betas(betas), console, overwrite)


@commands.command(cls=_Sets)
@click.option(
    "--welfare", metavar="A,B,...", multiple=True, help="[default: utilitarian,nash,max-min]"
)
@click.option(
    "--solver", metavar="A,B,...", multiple=True, help="Compare these instead; paper is its five."
)
@click.option("--plain", is_flag=True, help=_SWITCHES["solver"][1])
@_run_options("welfare", "solver")
def compare(
    config: Path | None,
    sets: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    plain: bool,
    **flags: Any,
) -> int:
    """Put welfares side by side, or plot how solvers converge.

    A limit applies to each solve. With none, solvers that are compared get 2,000 iterations.
    """
    with _alone("compare", quiet) as console:
        from teamrl.cli import comparing
        from teamrl.config import layers

        key, names = comparing.listed(flags)
        settings = layers.load(config, _typed(flags), sets)
        return comparing.run(settings, key, names, plain, console, overwrite)


@commands.command(cls=_Sets)
@_run_options("welfare", "solver", "tol", "max_iterations")
@click.option("--tol", metavar="T", help="The relative error to prove.  [default: 1e-3]")
@click.option("--max-points", metavar="N", type=click.IntRange(1), help="[default: 3000]")
@click.option("--json", "as_json", is_flag=True, help="Print pareto.json and nothing else.")
def pareto(
    config: Path | None,
    sets: tuple[str, ...],
    overwrite: bool,
    quiet: bool,
    max_points: int | None,
    as_json: bool,
    **flags: Any,
) -> int:
    """Find every best trade-off between up to six teams."""
    with _alone("pareto", quiet) as console:
        from teamrl.cli import trading
        from teamrl.config import layers

        settings = layers.load(config, _typed(flags), sets)
        return trading.run(settings, max_points, console, overwrite, as_json)


@commands.command()
@click.argument("figure", type=click.Choice(_FIGURES), required=False)
@click.option("--quick", is_flag=True, help="Fewer iterations, for a first look.")
@click.option("--out", metavar="DIR", type=_PATH, help=_SETTINGS["out"][1])
@click.option("--overwrite", is_flag=True, help="Replace the figures in --out.")
@_QUIET
def reproduce(
    figure: str | None, quick: bool, out: Path | None, overwrite: bool, quiet: bool
) -> int:
    """Redraw the paper's figures, with all five methods tuned."""
    require_alone("reproduce")
    from teamrl import figures
    from teamrl.runs import files, folder

    console, out = Console(quiet), out or folder.default_path("figures")
    with console.capturing(), files.claimed(out):
        if not overwrite:
            files.refuse_present(
                out, [f"{name}.png" for name in _FIGURES if figure in (name, None)]
            )
        files.check_room(out, 2**23)
        with files.writing(out):
            written = figures.reproduce(figure, quick, out, not quiet)
        console.result("\n".join(printable(str(path)) for path in written))
    return 0
