"""The map of a model with positions: its teams as areas, and its links by their use."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from teamrl.core.model import TeamMDP
from teamrl.core.policy import moves_of
from teamrl.runs.reports.pictures import NAMED_NODES, arrows, name_dots, short
from teamrl.runs.reports.regions import OUTSIDE, Regions

MAX_NODES, MAX_LINKS = 100_000, 1_000_000
DPI = 150  # a city's streets are a few pixels apart
_INCHES, _LEAST_INCHES = 10.0, 6.0  # the map's longer side, and the room that its legend needs
_PIXELS = 1200  # along it, for the areas
_PALE = 0.3  # the share of a team's colour in its area; the rest is white
_LEAST_ROOM = 3  # points around a name; with less it would hide its area
_NAME_POINTS = (40, 25)  # across and up, that a state's dot and name take
_FONTS = (6.5, 11)  # from the least that can be read
_NAMED_TEAMS = 300  # more names would hide the map
# Links fall into five classes of use. The middle one holds the median link, and the last starts
# at the busiest 2%. Classes span at least a factor of 2, so that an even patrol looks even.
_BUSIEST, _SPANS = 0.98, (2, 10)
_LEAST_MEDIAN = 0.1  # of the mean, so that links that are hardly used stay faint
_INKS = ("#b0b4bc", "#878e9b", "#535d72", "#161e38", "#b3001e")
_WIDTHS = (0.6, 0.8, 1.0, 1.7, 2.8)  # in points, where a typical link is `_LINK_POINTS` long
_LINK_POINTS = 14
_WEIGHTS = (0.3, 2)  # bounds on the factor for other lengths: still visible, and not clumsy
# A patrol can circle on one short link, which no line shows. Such states get a ring.
_HOT, _HOT_STATES, _RING_POINTS = 20, 300, 7  # times the mean visits; the most rings; their width
# The centre is drawn again, larger, if this share of the states lies in so small a square.
_CROWD, _CROWDED_SIDE, _CROWDED_STATES = 0.25, 0.2, 2000
_CLOSE_UP = 0.55  # its side, as a share of the map's longer side


class Map:
    """`colours` are the teams', and `inches` is the room that the map wants."""

    def __init__(self, mdp: TeamMDP, links: sp.csr_array, occupancy: np.ndarray) -> None:
        """`links` is `neighbours(mdp)`."""
        assert mdp.positions is not None
        self._mdp, self._live = mdp, np.flatnonzero(~mdp.terminal)
        points = mdp.positions[self._live]
        self._points = (points - points.min(0)) / (np.ptp(points, axis=0).max() or 1)
        edges = sp.triu(links, format="coo")
        self._ends = np.stack([self._points[edges.row], self._points[edges.col]], 1)
        use = link_use(mdp, occupancy, self._live[edges.row], self._live[edges.col])
        self._classes = _classes(use)
        self._occupancy = occupancy
        self._visits = occupancy.sum(1)[self._live].clip(0)
        busiest = np.argsort(-self._visits, kind="stable")[:_HOT_STATES]
        self._hot = busiest[self._visits[busiest] > _HOT * self._visits.mean()]
        self._teams = mdp.teams[self._live]
        self._regions = Regions.around(self._points, self._teams, self._ends, _PIXELS)
        self.colours = self._regions.colours(mdp.n_teams)
        self._centre = _crowded(self._points)
        self._size = np.array(self._regions.teams.shape[::-1]) * self._regions.pixel
        beside = [0, 0] if self._centre is None else [_CLOSE_UP + 0.02, _CLOSE_UP + 0.06]
        self._frame = np.array([self._size[0] + beside[0], max(self._size[1], beside[1])])
        # Inches a unit. A few states need less room than a city.
        self._scale = min(_INCHES, 3 + len(points) ** 0.4) / self._size.max()
        self.inches = np.maximum(self._scale * self._frame, _LEAST_INCHES)

    def draw(self, axes: Axes) -> None:
        """Draw the map, with its title and its legend."""
        weight = self._layers(axes, self._regions, self._scale, self._centre)
        west, south = self._regions.corner - [0, (self._frame[1] - self._size[1]) / 2]
        axes.set(xlim=(west, west + self._frame[0]), ylim=(south, south + self._frame[1]))
        axes.set_axis_off()
        if self._centre is not None:
            self._close_up(axes, self._centre)
        if len(self._live) <= NAMED_NODES:
            self._name_states(axes)
        axes.set_title(
            "The teams, and where the policy goes"
            if self._mdp.n_teams > 1
            else "Where the policy goes"
        )
        samples = [
            Line2D([], [], color=_INKS[k], linewidth=_WIDTHS[k] * max(weight, 1), label=label)
            for k, label, _ in self._classes
        ]
        if self._hot.size:
            least = self._visits[self._hot].min() / self._visits.mean()
            samples.append(
                _rings(np.empty((0, 2)), f"a state with {int(least)} times the mean visits or more")
            )
        axes.legend(
            handles=samples,
            title="Moves along a link, as a multiple of the mean",
            ncols=len(_INKS) if len(samples) <= len(_INKS) else 3,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
        )

    def _close_up(self, axes: Axes, box: np.ndarray) -> None:
        west, south = self._regions.corner
        place = (west + self._size[0] + 0.01, south + (self._size[1] - _CLOSE_UP) / 2)
        inset = axes.inset_axes((*place, _CLOSE_UP, _CLOSE_UP), transform=axes.transData)
        zoom = _CLOSE_UP / (box[1, 0] - box[0, 0])
        regions = self._regions.close_up(self._points, self._teams, box, int(_PIXELS * _CLOSE_UP))
        self._layers(inset, regions, self._scale * zoom, None)
        inset.set(xticks=[], yticks=[], title=f"The boxed area, {zoom:.1f} times as large")
        inset.spines[:].set_visible(True)
        axes.add_patch(Rectangle(box[0], *(box[1] - box[0]), fill=False, linewidth=1, zorder=4))

    def _layers(
        self, axes: Axes, regions: Regions, scale: float, unnamed: np.ndarray | None
    ) -> float:
        """Areas, links and the teams' names, at `scale` inches a unit. Gives the line weight."""
        fills = np.vstack([1 - _PALE * (1 - self.colours[:, :3]), np.ones(3)])
        image = (255 * fills).astype(np.uint8)[regions.teams]
        rims = regions.borders & (regions.teams != OUTSIDE)
        image[rims] = 255 * self.colours[regions.teams[rims], :3]
        west, east, south, north = extent = regions.extent()
        axes.imshow(image, origin="lower", extent=extent, interpolation="bilinear")
        axes.set(xlim=(west, east), ylim=(south, north))

        low, high = self._ends.min(1), self._ends.max(1)
        shown = ((high >= (west, south)) & (low <= (east, north))).all(1)
        lengths = np.hypot(*(high - low)[shown].T)
        # Lines are a small part of a typical link's length, or the blocks would fill with ink.
        typical = 72 * scale * float(np.median(lengths)) if lengths.size else 0
        weight = float(np.clip((typical / _LINK_POINTS) ** 0.5, *_WEIGHTS))
        for k, _, members in self._classes:
            ends = self._ends[shown & members]
            # One line with gaps is drawn many times faster than a collection of lines.
            x, y = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
            axes.plot(x, y, color=_INKS[k], linewidth=_WIDTHS[k] * weight, solid_capstyle="round")
        if self._hot.size:
            axes.add_line(_rings(self._points[self._hot]))
        if 1 < self._mdp.n_teams <= _NAMED_TEAMS:
            self._name_teams(axes, regions, scale, unnamed)
        return weight

    def _name_teams(
        self, axes: Axes, regions: Regions, scale: float, unnamed: np.ndarray | None
    ) -> None:
        for team, (x, y), depth in regions.middles():
            room = 72 * scale * depth  # in points
            boxed = unnamed is not None and ((unnamed[0] < (x, y)) & (unnamed[1] > (x, y))).all()
            if len(self._live) <= NAMED_NODES:  # the states' own names come first
                gaps = 72 * scale * np.abs(self._points - (x, y))
                room *= not (gaps < _NAME_POINTS).all(1).any()
            if boxed or room < _LEAST_ROOM:
                continue
            axes.text(
                x,
                y,
                short(self._mdp.team_names[team]),
                fontsize=np.clip(0.6 * room, *_FONTS),
                fontweight="bold",
                ha="center",
                va="center",
                path_effects=[withStroke(linewidth=3, foreground="white")],
                zorder=5,
            )

    def _name_states(self, axes: Axes) -> None:
        areas = 12 + 300 * self._visits / max(self._visits.max(), 1e-300)
        colours = self.colours[self._teams]
        x, y = self._points.T
        axes.scatter(x, y, areas, colours, edgecolors="w", zorder=3)
        names = [self._mdp.state_names[state] for state in self._live.tolist()]
        arrows(axes, self._mdp, self._occupancy, self._points, areas)
        name_dots(axes, names, self._points, areas)


def link_use(
    mdp: TeamMDP, occupancy: np.ndarray, tails: np.ndarray, heads: np.ndarray
) -> np.ndarray:
    """The occupancy's moves along each link, both ways, as a multiple of their mean."""
    if not len(tails):
        return np.zeros(0)
    moves = moves_of(mdp, occupancy)
    use = (moves + moves.T)[tails, heads]
    return use / (use.mean() or 1)


def _rings(points: np.ndarray, label: str = "") -> Line2D:
    x, y = points.T
    return Line2D(
        x, y, ls="", marker="o", ms=_RING_POINTS, color=_INKS[-1], fillstyle="none", label=label
    )


def _classes(use: np.ndarray) -> list[tuple[int, str, np.ndarray]]:
    """Each class that has links: its index into the inks, its label, and a mask of those links."""
    if not use.size:
        return []
    median = max(float(np.median(use)), _LEAST_MEDIAN)
    span = np.clip((np.quantile(use, _BUSIEST) / median) ** (2 / 3), *_SPANS)
    cuts = [float(f"{median * span**power:.2g}") for power in (-1.5, -0.5, 0.5, 1.5)]
    labels = [f"under {cuts[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(cuts))]
    labels.append(f"{cuts[-1]:g} or more")
    grade = np.searchsorted(cuts, use, "right")
    return [(k, labels[k], grade == k) for k in np.unique(grade).tolist()]


def _crowded(points: np.ndarray) -> np.ndarray | None:
    """The corners of the smallest square with a `_CROWD` of the points, if it needs a close-up."""
    if len(points) < _CROWDED_STATES:
        return None
    tried = points[:: len(points) // 100]
    reach = KDTree(points).query(tried, [int(_CROWD * len(points))], p=np.inf)[0][:, 0]
    if not 0 < 2 * reach.min() < _CROWDED_SIDE:
        return None
    return tried[reach.argmin()] + reach.min() * np.array([[-1, -1], [1, 1]])
