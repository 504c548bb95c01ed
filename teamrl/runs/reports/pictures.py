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
from matplotlib.ticker import NullFormatter

from teamrl.core.errors import unknown
from teamrl.core.terminal import printable
from teamrl.runs import files
from teamrl.runs.reports import fonts

DPI = 110
NAMED_NODES = 40  # more names would overlap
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


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        with _styled(), io.BytesIO() as file:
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
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if 1 <= x < 1e7 else f"{x:.0e}")
    axis.set_minor_formatter(NullFormatter())


def team_colours(count: int) -> np.ndarray:
    if count <= 10:
        return matplotlib.colormaps["tab10"](np.arange(count))
    if count <= 20:
        return matplotlib.colormaps["tab20"](np.r_[0:20:2, 1:20:2][:count])
    # Steps of the golden ratio keep neighbouring teams far apart in colour.
    return matplotlib.colormaps["turbo"](0.05 + 0.9 * (np.arange(count) * 0.618034 % 1))


def name_dots(axes: Axes, names: list[object], places: np.ndarray, areas: np.ndarray) -> None:
    """Write each name under its dot."""
    for name, place, area in zip(names, places, areas, strict=True):
        below = (0, -np.sqrt(area) / 2 - 2)
        axes.annotate(
            short(name), place, below, textcoords="offset points", ha="center", va="top", fontsize=8
        )


def short(name: object, most: int = 22) -> str:
    text = printable(" ".join(str(name).split()))
    return text if len(text) <= most else text[: most - 1] + "…"
