"""What all of a run's pictures share. None uses pyplot, so none needs a screen."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from teamrl.core.errors import unknown
from teamrl.core.model import TeamMDP
from teamrl.core.policy import moves_of
from teamrl.core.terminal import printable
from teamrl.runs import files
from teamrl.runs.reports import fonts

DPI = 110
NAMED_NODES = 40  # more names would overlap
_LEAST_ARROW, _ARROWS_A_STATE = 0.01, 3  # of the busiest move; more arrows would be a thicket
_SPELT_OUT = (1e-2, 1e7)  # a tick beyond these has too many zeros to read, and gets an exponent
_COMPRESSION = 3  # of zlib's 9: a map has millions of pixels, and the default of 6 is slow on them
_STYLE = {
    "text.parse_math": False,  # a name such as $x_ is text
    "agg.path.chunksize": 20_000,  # a city's streets in one piece overflow the renderer
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.fontsize": 9,
    "legend.frameon": False,
}
# Methods that may coincide differ in width, dash and marker, and not only in colour.
SOLVER_STYLES: dict[str, tuple[Any, Any, float, str]] = {
    "pmm": ("black", "-", 1.8, "X"),
    "ssg-admm": ("#E69F00", "-", 3.4, "s"),
    "ssg-admm-l": ("#56B4E9", "-", 3.4, "o"),
    "seg-admm": ("#8C2D04", (0, (4, 3)), 1.3, "^"),
    "seg-admm-l": ("#08306B", (0, (1.5, 2)), 1.3, "v"),
    "egmm": ("#007A55", (0, (7, 5)), 1.8, "D"),
}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _styled():  # ticks are made late, and their names are text too
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as file:
            self.savefig(file, format="png")
            return file.getvalue()


def _styled() -> Any:
    return matplotlib.style.context(["default", _STYLE])


@contextmanager
def picture(path: Any, width: float, height: float, dpi: int = DPI) -> Iterator[Figure]:
    """A figure of this size in inches, saved when the block ends unless `path` is None."""
    path = None if path is None else Path(path).expanduser()
    kind = (path.suffix.lower().removeprefix(".") if path else "") or "png"
    if kind not in (kinds := FigureCanvasAgg.get_supported_filetypes()):
        raise unknown("kind of picture", kind, kinds)
    with _styled(), warnings.catch_warnings():
        figure = Picture(figsize=(width, height), dpi=dpi, layout="constrained")
        yield figure
        if not fonts.cover(figure):  # which has warned once, where matplotlib would for each glyph
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        if path is None:
            return
        with files.atomic(path) as file:
            if kind != "png":
                figure.savefig(file, format=kind)
            else:  # savefig would draw everything twice, once only to lay it out
                FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": _COMPRESSION})


def log_axis(axes: Axes, which: str) -> None:
    """matplotlib's own labels are mathematics, which these pictures do not parse."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")

    def text(x: float, _: Any) -> str:
        return f"{x:,.7g}" if _SPELT_OUT[0] <= x < _SPELT_OUT[1] else f"{x:.0e}"

    def minor(x: float, _: Any) -> str:
        low, high = sorted(axis.get_view_interval())
        return text(x, _) if high < 100 * low and (high < 4 * low or f"{x:e}"[0] in "25") else ""

    axis.set_major_formatter(text)
    axis.set_minor_formatter(minor)


def team_colours(count: int) -> np.ndarray:
    if count <= 10:
        return matplotlib.colormaps["tab10"](np.arange(count))
    if count <= 20:
        return matplotlib.colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count])
    # Steps of the golden ratio keep neighbouring teams far apart in colour.
    return matplotlib.colormaps["turbo"](0.05 + 0.9 * (np.arange(count) * 0.618034 % 1))


def arrows(
    axes: Axes, mdp: TeamMDP, occupancy: np.ndarray, places: np.ndarray, areas: np.ndarray
) -> bool:
    """The policy's moves between the few live states at `places`. Says whether any are drawn."""
    live = np.flatnonzero(~mdp.terminal)
    if len(live) > NAMED_NODES or occupancy.shape != mdp.available.shape:
        return False
    moves = moves_of(mdp, occupancy)[live][:, live].toarray()
    np.fill_diagonal(moves, 0)
    used = np.argwhere(moves > _LEAST_ARROW * moves.max())
    if len(used) > _ARROWS_A_STATE * len(live):
        return False
    for tail, head in used:
        width = 0.4 + 2.4 * (moves[tail, head] / moves.max()) ** 0.5
        style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.15", "color": "0.4"}
        near, far = np.sqrt(areas[[tail, head]]) / 2 + 1
        size = {"lw": width, "mutation_scale": 7 + 2 * width, "shrinkA": near, "shrinkB": far}
        axes.annotate("", places[head], places[tail], arrowprops=style | size, zorder=2.5)
    return bool(len(used))


def name_dots(axes: Axes, names: list[object], places: np.ndarray, areas: np.ndarray) -> None:
    """Write each name under its dot."""
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for name, place, area in zip(names, places, areas, strict=True):
        below = (0, -np.sqrt(area) / 2 - 2)
        style: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 8, "path_effects": halo}
        axes.annotate(short(name), place, below, textcoords="offset points", **style)


def short(name: object, most: int = 22) -> str:
    text = printable(" ".join(str(name).split()))
    return text if len(text) <= most else text[: most - 1] + "…"
