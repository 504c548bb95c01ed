"""The sections in which teamrl races the peers, and the models of each."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from . import cities, comparisons, tables
from .instances import BETAS, BINDING, CAPS, Instance
from .race import race
from .records import Run
from .section import Options, Section
from .tables import Duel

LINEAR, BOTH = ("0",), ("0", BINDING)
BLOCKS = (
    Instance("block-240", "block", 240, betas=BETAS),
    Instance("block-2400", "block", 2400, betas=BETAS),
    Instance("block-2400-teams-40", "block", 2400, teams=40, betas=BETAS),
    Instance("grid-100", "grid", 10_000, betas=BETAS),
    Instance("email", "email", 1005, teams=42),
    Instance("one-team", "block", 24_000, teams=1),
)
HARD_CASES = (
    Instance("deterministic", "deterministic", 500, discount=0.999, betas=(BINDING,)),
    Instance("line", "line", 500, discount=0.999, betas=(BINDING,)),
)
_textbook = partial(Instance, against_clarabel=LINEAR)
TEXTBOOK = (
    _textbook("roads-2000", "delaunay", 2000, 200, 0.99),
    _textbook("lattice-12000", "lattice", 12_000, 20, 0.99),
    _textbook("roads-20000", "delaunay", 20_000, 40, 0.999),
    Instance("capped-10000", "delaunay", 10_000, 10, 0.99, CAPS, against_clarabel=CAPS),
    _textbook("tandem", "tandem", 2601, 2, 0.99),
    _textbook("inventory", "inventory", 101, 3, 0.99),
    _textbook("forest", "forest", 20_000, 4, 0.96),
    _textbook("lake", "lake", 3600, 3, 0.99),
    _textbook("maze", "maze", 10_000, 3, 0.999),
    _textbook("taxi", "taxi", 2560, 20, 0.99),
    _textbook("bandits", "bandits", 5120, 5, 0.95),
)
OTHER_SHAPES = (
    Instance("hubs", "hubs", 10_000, 10, 0.99),
    Instance("savings", "savings", 600, 3, 0.96),
    Instance("layers", "layers", 3600, 4, 0.99),
)
_undiscounted = partial(Instance, teams=10, discount=1.0)
JOURNEYS = (
    _undiscounted("shift-100", "shift", 100, horizon=60, betas=BOTH),
    _undiscounted("timed-shift-300", "timed shift", 300, horizon=60),
    _undiscounted("shift-2000", "shift", 2000, horizon=60),
    _undiscounted("hazards", "hazards", 10_000, against_clarabel=LINEAR),
    _undiscounted("evacuation", "evacuation", 10_000, against_clarabel=LINEAR),
    _undiscounted("long-run", "long run", 10_000, against_clarabel=LINEAR),
)
_sharing = partial(Instance, teams=10, shared=True)
SHARING = (
    _sharing("shared-block", "block", 2400),
    _sharing("shared-roads", "delaunay", 10_000, discount=0.99, against_clarabel=LINEAR),
)
# A city gets the first rows for which it has the nodes. Each row has the districts, the discount,
# the β values, and those of them at which Clarabel is run to its end.
CITY_ROWS: dict[int, list[tuple[int, float, tuple[str, ...], tuple[str, ...]]]] = {
    10_000: [
        (24, 0.99, BOTH, BOTH),
        (24, 0.999, BOTH, ()),
        (100, 0.99, BOTH, ()),
        (100, 0.999, BOTH, LINEAR),
    ],
    2000: [(16, 0.999, BOTH, BOTH)],
    0: [(10, 0.99, LINEAR, LINEAR)],
}


def _city(name: str, nodes: int, files: cities.Files | None = None) -> list[Instance]:
    rows = next(rows for least, rows in CITY_ROWS.items() if nodes >= least)
    return [
        Instance(f"{name}-{n}-{discount}", "city", nodes, n, discount, betas, files, to_the_end)
        for n, discount, betas, to_the_end in rows
    ]


def cities_in(folder: Path) -> list[Instance]:
    from teamrl import InputError

    if not (found := cities.find(folder)):
        raise InputError(f"{folder} has no pair of files such as X_net.tntp and X_node.tntp.")
    sizes = {name: cities.streets(files, 2).n_states for name, files in found.items()}
    return [row for name, files in found.items() for row in _city(name, sizes[name], files)]


def _instances(fixed: Sequence[Instance], runs: list[Run]) -> Sequence[Instance]:
    """The cities have no fixed list. Their runs name them, so rendering needs no files."""
    if fixed:
        return fixed
    sizes = {(run.states or 0, run.instance.rsplit("-", 2)[0]) for run in runs}
    return [row for nodes, name in sorted(sizes) for row in _city(name, nodes)]


def _measure(time_limit: float, instance: Instance, options: Options) -> Iterator[Run]:
    if instance.kind == "email":
        if options.email is None:
            print("Leaving out email-Eu-core, which needs --email.", file=sys.stderr)
            return
        instance = replace(instance, files=options.email)
    for beta in instance.betas:
        yield from race(instance, beta, options, time_limit)


def _duels(fixed: Sequence[Instance], runs: list[Run]) -> list[Duel]:
    return tables.duels(_instances(fixed, runs), runs)


def _section(name: str, fixed: Sequence[Instance], time_limit: float = 60.0) -> Section:
    def render(runs: list[Run]) -> str:
        return comparisons.against_the_fastest(_duels(fixed, runs))

    return Section(name, fixed, partial(_measure, time_limit), render)


CITIES = _section("cities", ())
FAMILIES = _section("families", TEXTBOOK)
SHAPES = _section("shapes", OTHER_SHAPES)
CRITERIA = _section("criteria", JOURNEYS)
SHARED = _section("shared", SHARING)
TARGETS = _section("targets", BLOCKS)
HARD = _section("hard", HARD_CASES, 15.0)
HEADINGS = {
    CITIES: "Real cities",
    FAMILIES: "Generated roads and textbook models",
    SHAPES: "Hubs, many actions and layers",
    CRITERIA: "Shifts, episodes and the long run",
    SHARED: "Teams that share the states",
    TARGETS: "Block models, a grid and a real network",
    HARD: "Hard curved cases",
}
SECTIONS = tuple(HEADINGS)


def groups(runs: list[Run]) -> dict[str, list[Duel]]:
    """Every duel, under its section's heading."""
    return {
        heading: _duels(section.instances, [run for run in runs if run.section == section.name])
        for section, heading in HEADINGS.items()
    }
