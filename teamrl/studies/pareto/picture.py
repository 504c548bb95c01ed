"""pareto.png: the points and the marks, in a panel for each pair of teams."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from teamrl.runs.reports.pictures import picture, short

if TYPE_CHECKING:
    from teamrl.studies.pareto.front import ParetoFront

# Hollow and of different sizes, so that marks on one spot can all be seen.
_MARKS = {"max-min": ("o", "C3", 130), "Nash": ("D", "C2", 190), "total": ("s", "C1", 400)}
_PANEL_INCHES = 2.3


def draw(path: Any, front: "ParetoFront") -> Figure:
    n = len(front.team_names)
    side = max(n - 1, 1)
    inches = max(_PANEL_INCHES * side, 6)
    with picture(path, inches + 1, inches + 0.4) as figure:
        grid = figure.subplots(side, side, squeeze=False, sharex="col", sharey="row")
        for row, column in zip(*np.triu_indices(side, 1), strict=True):
            grid[row, column].remove()
        for x, y in combinations(range(n), 2) if n > 1 else [(0, 0)]:
            _panel(grid[y - 1, x], front, x, y)
        figure.suptitle(
            f"Pareto front of the teams' utilities: {len(front.points):,} point(s), "
            f"error {front.error:.1e}"
            + "\nA panel shows two teams. A point that looks poor there is better for the others."
            * (n > 2)
        )
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4, markerscale=0.7)
    return figure


def _label(name: Any) -> str:
    return short(name) if isinstance(name, str) else f"team {short(name)}"


def _panel(axes: Axes, front: "ParetoFront", x: int, y: int) -> None:
    points, names = front.points.cpu().numpy(), front.team_names
    few = len(points) <= 200
    # With more teams a panel is a projection, and a line through its points would mean nothing.
    style = "-" if len(names) == 2 else ""
    axes.plot(
        *points[:, [x, y]].T, marker="o", ls=style, ms=4 if few else 1.5, label="a best trade-off"
    )
    for name, mark in front.marks.items():
        marker, colour, area = _MARKS[name]
        across, up = mark.team_utilities[[x, y]].tolist()
        size = area / 2 if len(names) > 3 else area
        look: dict[str, Any] = {"marker": marker, "edgecolors": colour, "lw": 2, "zorder": 3}
        axes.scatter(across, up, size, "none", label=name, **look)
    axes.set(xlabel=_label(names[x]), ylabel=_label(names[y]))
    axes.label_outer()
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    axes.ticklabel_format(useOffset=False)
