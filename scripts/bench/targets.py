"""The sections in which teamrl races the peers: the speed targets, and the hard curved cases."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from . import peers, tables
from .instances import BETAS, BINDING, Instance
from .race import race
from .records import Run, pick
from .section import Options, Section
from .tables import Duel

# The ratios to reach at β = 0 and 0.2, and at the binding β.
GOALS: dict[Instance, tuple[float, ...]] = {
    Instance("block-240", "block", 240, betas=BETAS): (1, 1),
    Instance("block-2400", "block", 2400, betas=BETAS): (40, 5),
    Instance("block-2400-teams-40", "block", 2400, teams=40, betas=BETAS): (10, 2),
    Instance("grid-100", "grid", 10_000, betas=BETAS): (10, 2),
    Instance("email", "email", 1005, teams=42): (5,),
    Instance("one-team", "block", 24_000, teams=1): (1,),
}
HARD_CASES = (
    Instance("deterministic", "deterministic", 500, discount=0.999, betas=(BINDING,)),
    Instance("line", "line", 500, discount=0.999, betas=(BINDING,)),
)


def goal(duel: Duel) -> float:
    return GOALS[duel.instance][duel.beta == BINDING]


def verdict(duel: Duel) -> str:
    if not tables.all_reached(duel.own):
        return "**missed: not certified**"
    if duel.ratio is None:
        return tables.NONE
    if duel.ratio >= goal(duel):
        return "met"
    if not tables.all_reached(duel.rivals):
        return "undecided"
    return "**missed**" if duel.ratio >= 1 else "**missed: slower**"


def _measure(time_limit: float, instance: Instance, options: Options) -> Iterator[Run]:
    if instance.kind == "email":
        if options.email is None:
            print("Leaving out email-Eu-core, which needs --email.", file=sys.stderr)
            return
        instance = replace(instance, files=options.email)
    for beta in instance.betas:
        yield from race(instance, beta, options, time_limit)


HEADER = ("Instance", "β", "teamrl, s", "Fastest peer", "Its time, s", "Ratio")


def _cells(duel: Duel) -> list[str]:
    times = [tables.own_time(duel.own), duel.winners(), tables.peer_time(duel.rivals)]
    return [tables.title(duel.instance, duel.own), duel.beta, *times, duel.ratio_text()]


def _details(duels: list[Duel], runs: list[Run]) -> str:
    names = [peer.name for peer in peers.ALL if pick(runs, solver=peer.name)]
    rows = []
    for duel in duels:
        here = pick(runs, instance=duel.instance.name, beta=duel.beta)
        cells = [*_cells(duel)[:2], tables.whole(duel.own, "iterations")]
        cells += [tables.whole(side, "peak_mb") for side in (duel.own, duel.rivals)]
        rows.append(cells + [tables.peer_time(pick(here, solver=name)) for name in names])
    header = ["Instance", "β", "teamrl, iterations", "teamrl, MB", "Fastest peer, MB", *names]
    return "Peak memory, and every peer's time in seconds:\n\n" + tables.table(header, rows)


def _render_targets(runs: list[Run]) -> str:
    duels = tables.duels(GOALS, runs)
    rows = [[*_cells(duel), f"{goal(duel):g}×", verdict(duel)] for duel in duels]
    text = tables.table([*HEADER, "Target", "Outcome"], rows)
    return f"{text}\n\n{_details(duels, runs)}" if duels else text


def _render_hard(runs: list[Run]) -> str:
    rows = [[*_cells(d), tables.whole(d.own, "iterations")] for d in tables.duels(HARD_CASES, runs)]
    return tables.table([*HEADER, "teamrl, iterations"], rows)


TARGETS = Section("targets", list(GOALS), partial(_measure, 60.0), _render_targets)
HARD = Section("hard", HARD_CASES, partial(_measure, 15.0), _render_hard)
