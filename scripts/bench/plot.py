"""One picture of the races: both times on the left, and their ratio beside its target."""

from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from . import tables, targets
from .instances import BINDING
from .records import Run

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#555555"


def draw(runs: list[Run], path: Path) -> None:
    duels = tables.duels([*targets.GOALS, *targets.HARD_CASES], runs)
    figure = Figure(figsize=(11.5, 1.6 + 0.32 * len(duels)), layout="constrained")
    times, ratios = figure.subplots(1, 2, sharey=True)
    labels = []
    for row, duel in enumerate(duels):
        beta = "binding β" if duel.beta == BINDING else f"β = {duel.beta}"
        labels.append(f"{tables.title(duel.instance, duel.own)}, {beta}")
        for side, colour, name in [
            (duel.own, BLUE, "teamrl"),
            (duel.rivals, ORANGE, "fastest peer"),
        ]:
            if side:
                marker, label = (
                    ("o", name) if tables.all_reached(side) else (">", f"{name}, unfinished")
                )
                times.plot(tables.seconds(side), row, marker, color=colour, label=label)
        if duel.instance in targets.GOALS:
            ratios.plot(targets.goal(duel), row, "|", color="black", markersize=15, label="target")
        if duel.ratio is not None and duel.ratio_text() != tables.NONE:
            ratios.barh(
                row, duel.ratio - 1, 0.55, left=1, color=BLUE if duel.ratio >= 1 else ORANGE
            )
            note = f"{duel.ratio_text()}  {duel.winners()}"
            ratios.text(1.02, row, note, va="center", transform=ratios.get_yaxis_transform())
    times.set_yticks(range(len(duels)), labels)
    times.set(xlabel="seconds to 1e-6", ylim=(max(len(duels), 1) - 0.4, -0.6))
    ratios.set(xlabel="the fastest peer's time over teamrl's")
    ratios.axvline(1, color=GREY, linewidth=0.8)
    ratios.use_sticky_edges = False
    legend: dict[str, Artist] = {}
    for axes, unit in [(times, ""), (ratios, "×")]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _, unit=unit: f"{x:g}{unit}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="#e4e4e4")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        handles, names = axes.get_legend_handles_labels()
        legend.update(zip(names, handles, strict=True))
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)
