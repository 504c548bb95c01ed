"""One picture of the races: both times on the left, and their ratio on the right."""

from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from . import tables
from .instances import BINDING, CAPS
from .tables import Duel

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def _label(duel: Duel) -> str:
    words = {"0": "", BINDING: ", binding β"} | {cap: f", {cap}" for cap in CAPS}
    beta = words.get(duel.beta, f", β = {duel.beta}")
    return tables.title(duel.instance, duel.own) + beta


def _draw_row(times: Axes, ratios: Axes, row: int, duel: Duel) -> None:
    for side, colour, name in [(duel.own, BLUE, "teamrl"), (duel.rivals, ORANGE, "fastest peer")]:
        if side:
            marker, label = (
                ("o", name) if tables.all_reached(side) else (">", f"{name}, unfinished")
            )
            times.plot(tables.seconds(side), row, marker, color=colour, label=label)
    if duel.ratio is not None and duel.ratio_text() != tables.NONE:
        ratios.barh(row, duel.ratio - 1, 0.6, left=1, color=BLUE if duel.ratio >= 1 else ORANGE)
        note = f"{duel.ratio_text()}  {duel.winners(variants=False)}"
        ratios.text(1.02, row, note, va="center", transform=ratios.get_yaxis_transform())


def draw(groups: dict[str, list[Duel]], path: Path) -> None:
    """A row for each duel, under its group's heading."""
    rows: list[str | Duel] = []
    for heading, duels in groups.items():
        rows += [heading, *duels] if duels else []
    figure = Figure(figsize=(13, 1.6 + 0.24 * len(rows)), layout="constrained")
    times, ratios = figure.subplots(1, 2, sharey=True)
    times.set_yticks(range(len(rows)), [r if isinstance(r, str) else _label(r) for r in rows])
    for row, (entry, label) in enumerate(zip(rows, times.get_yticklabels(), strict=True)):
        if isinstance(entry, Duel):
            _draw_row(times, ratios, row, entry)
            continue
        label.set_fontweight("bold")
        for axes in (times, ratios):
            axes.axhspan(row - 0.5, row + 0.5, color="#f0f0f0", zorder=0)
    times.set(xlabel="seconds to 1e-6", ylim=(max(len(rows), 1) - 0.4, -0.6))
    ratios.set(xlabel="the fastest peer's time over teamrl's")
    ratios.axvline(1, color=GREY, linewidth=0.8)
    ratios.use_sticky_edges = False
    legend: dict[str, Artist] = {}
    for axes, unit in [(times, ""), (ratios, "×")]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _, unit=unit: f"{x:g}{unit}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.tick_params(left=False, labeltop=True)
        axes.grid(color="#e4e4e4")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        handles, names = axes.get_legend_handles_labels()
        legend.update(zip(names, handles, strict=True))
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)
