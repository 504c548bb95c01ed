"""The tables that set teamrl beside the peers."""

import statistics

from . import peers, tables
from .tables import Duel


def _row(duel: Duel) -> list[str]:
    return [tables.title(duel.instance, duel.own), duel.beta]


def against_the_fastest(duels: list[Duel]) -> str:
    rows = [
        [*_row(d), tables.own_time(d.own), d.winners(), d.rival_time(), d.ratio_text()]
        for d in duels
    ]
    header = ["Instance", "β", "teamrl, s", "Fastest peer", "Its time, s", "Ratio"]
    return tables.table(header, rows)


def against_clarabel(duels: list[Duel]) -> str:
    duels = [d.against(peers.CLARABEL.name) for d in duels if d.beta in d.instance.against_clarabel]
    rows = [[*_row(d), tables.own_time(d.own), d.rival_time(), d.ratio_text()] for d in duels]
    if rows:
        rows.append([f"**geometric mean of {len(rows)}**", "", "", "", _geometric_mean(duels)])
    return tables.table(["Instance", "β", "teamrl, s", "Clarabel, s", "Ratio"], rows)


def _geometric_mean(duels: list[Duel]) -> str:
    """A bound if some ratios are, and nothing if one is missing or their bounds differ in sign."""
    ratios = [duel.ratio for duel in duels if duel.ratio is not None]
    signs = {duel.sign for duel in duels} - {""}
    if len(ratios) < len(duels) or None in signs or len(signs) > 1:
        return tables.NONE
    return f"{signs.pop() if signs else ''}{tables.figure(statistics.geometric_mean(ratios), 2)}×"


def every_peer(duels: list[Duel]) -> str:
    ran = {run.solver for duel in duels for run in duel.others}
    solvers = list(dict.fromkeys(peers.maker(p.name) for p in peers.ALL if p.name in ran))
    times = [
        [*_row(d), tables.own_time(d.own), *(d.against(name).rival_time() for name in solvers)]
        for d in duels
    ]
    costs = [
        [
            *_row(d),
            *(
                tables.whole(side, f)
                for f in ("iterations", "peak_mb")
                for side in (d.own, d.rivals)
            ),
        ]
        for d in duels
    ]
    text = tables.table(["Instance", "β", "teamrl", *solvers], times)
    header = ["Instance", "β", "teamrl, iterations", "Peer, iterations", "teamrl, MB", "Peer, MB"]
    caption = "Iterations and peak memory, of teamrl and of the fastest peer:"
    return f"{text}\n\n{caption}\n\n{tables.table(header, costs)}" if duels else text
