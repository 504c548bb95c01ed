"""Where the states lie: positions in a plane, from the nodes' coordinates."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from teamrl.core.model import TeamMDP
from teamrl.envs.building.moves import neighbours
from teamrl.envs.text import delimited

Attributes = Mapping[str, Mapping[int, Any]]

# Titles for each kind of coordinates. Of several kinds, the first is used.
AXES = {
    "degrees": {"x": "longitude lon lng long", "y": "latitude lat"},
    "plane": {"x": "easting", "y": "northing"},
    "either": {
        "x": "x xcoord xcoordinate coordx posx xpos",
        "y": "y ycoord ycoordinate coordy posy ypos",
    },
}
FARTHEST = 1e100  # a coordinate's square must be finite
_KM_A_DEGREE = 111.2
_BULK, _STRAY = 0.02, 10  # a stray lies this many widths outside all but this share on each side


def find_axes(titles: list[str]) -> tuple[str, dict[str, int]]:
    """The kind of coordinates that these titles name, and the columns `x` and `y`, if any."""
    for kind, roles in AXES.items():
        if len(columns := delimited.match_roles(titles, roles)) == 2:
            return kind, columns
    return "either", {}


def are_degrees(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each pair can be a longitude, in either convention, and a latitude."""
    return (x >= -180) & (x <= 360) & (np.abs(y) <= 90)


def positions(mdp: TeamMDP, attributes: Attributes) -> np.ndarray | None:
    """(S, 2) places with one unit on both axes, or None. What is assumed is noted on `mdp`."""
    kind, points = _coordinates(attributes, mdp.n_states)
    known = (np.abs(points) <= FARTHEST).all(1)
    if not (known.any() and np.ptp(points[known], axis=0).any()):
        return None
    missing = np.flatnonzero(~known & ~mdp.terminal)
    if missing.size > known.sum():
        mdp.notice(f"The coordinates are not used: only {known.sum():,} node(s) have them.")
        return None
    if (strays := np.flatnonzero(known)[_strays(points[known])]).size:
        x, y = points[strays[0]]
        mdp.notice(
            f"{strays.size:,} node(s), such as {mdp.state_names[strays[0]]!r} at ({x:g}, {y:g}), "
            "lie far from all the rest. If their place is unknown, leave their coordinates blank."
        )
    if kind == "degrees" and not are_degrees(*points[known].T).all():
        mdp.notice("The longitudes and latitudes are out of range, and are taken as x and y.")
    elif kind == "degrees":
        points[known] = _projected(*points[known].T)
    elif kind == "either" and _seem_degrees(*points[known].T):
        mdp.notice(
            "The coordinates are taken as longitude and latitude. If they are not, title them "
            "easting and northing."
        )
        points[known] = _projected(*points[known].T)
    points[~known] = points[known].mean(0)
    if missing.size:
        mdp.notice(
            f"{missing.size:,} node(s), such as {mdp.state_names[missing[0]]!r}, have no "
            "coordinates. Each is put on the nearest linked node that has, or else in the middle."
        )
        search = {"unweighted": True, "min_only": True, "return_predecessors": True}
        live = np.flatnonzero(~mdp.terminal)
        nearest = dijkstra(neighbours(mdp), indices=np.flatnonzero(known[live]), **search)[2]
        points[live[nearest >= 0]] = points[live[nearest[nearest >= 0]]]
    return points


def _coordinates(attributes: Attributes, count: int) -> tuple[str, np.ndarray]:
    """Their kind, and a pair for each node: NaN where there is none."""
    titles = [title for title, values in attributes.items() if values]
    kind, columns = find_axes(titles)
    points = np.full((count, 2), np.nan)
    for axis, column in enumerate(columns.values()):
        values = attributes[titles[column]]
        points[list(values), axis] = list(map(_number, values.values()))
    if not columns:
        for node, value in attributes.get("pos", {}).items():
            parts = re.findall(r"[^\s,;()\[\]!]+", value) if isinstance(value, str) else value
            if (
                isinstance(parts, list | tuple | np.ndarray)
                and np.iterable(parts)
                and len(parts) > 1
            ):
                points[node] = _number(parts[0]), _number(parts[1])
    return kind, points


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _strays(points: np.ndarray) -> np.ndarray:
    """A mask of the points far outside the rest, such as 0, 0 for a place that is not known."""
    low = np.quantile(points, _BULK, axis=0, method="lower")
    high = np.quantile(points, 1 - _BULK, axis=0, method="higher")
    outside = np.maximum(low - points, points - high).max(1)
    return outside > _STRAY * ((high - low).max() or np.inf)


def _seem_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """A drawing starts near y = 0, and a region lies far from it or else needs no correction."""
    far = np.abs(y).min() > max(np.ptp(y), 1)
    return bool(far and are_degrees(x, y).all() and (x % 1).any() and (y % 1).any())


def _projected(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Kilometres east and north of the middle, true at the middle latitude."""
    # A region may lie across the 180th meridian, or across the 0th where degrees run to 360.
    east = min(
        longitude % 360, (longitude + 180) % 360, key=lambda turned: round(np.ptp(turned), 6)
    )
    middle = (latitude.min() + latitude.max()) / 2
    east = (east - (east.min() + east.max()) / 2) * math.cos(math.radians(middle))
    return _KM_A_DEGREE * np.column_stack([east, latitude - middle])
