"""The geometry of a front: the weights at which its best point changes.

The best of some points is a convex, piecewise-linear function of the weights. The true optimum is
convex too, so on each linear piece it is furthest above at a corner.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, QhullError

DIGITS = 11  # of a corner's weights, so that one found twice is seen to be the same
CELLS = 2**22  # in one table of weights by points
_EXACT = 1e-12  # a mixture of weights that is this near a corner stands for it


def corners(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (K, n) points: the (any, n) corners, and the indices of the points that are ever best."""
    count, n = points.shape
    if n == 1 or count == 1:
        return np.eye(n), points.sum(1).argmax(keepdims=True)
    # The unknowns are all weights but the last, and a height above every point's worth.
    scaled = (points - points.min()) / (np.ptp(points) or 1)
    above = np.column_stack([scaled[:, :-1] - scaled[:, -1:], -np.ones(count), scaled[:, -1]])
    sides = np.vstack([-np.eye(n - 1, n + 1), np.r_[np.ones(n - 1), 0, -1]])
    lid, inside = np.r_[np.zeros(n - 1), 1, -2], np.r_[np.full(n - 1, 1 / n), 1.5]
    halfspaces = np.vstack([above, sides, lid])
    try:
        cut = HalfspaceIntersection(halfspaces, inside)
    except QhullError:  # too many pieces meet at a corner, and Qhull may then nudge them apart
        cut = HalfspaceIntersection(halfspaces, inside, qhull_options="QJ")
    found = cut.intersections[:, :-1]
    weights = np.column_stack([found, 1 - found.sum(1)]).round(DIGITS).clip(0) + 0.0
    used = np.unique(np.concatenate(cut.dual_facets))
    return np.unique(weights, axis=0), used[used < count]


def best(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row of weights, the most that any point is worth."""
    if not len(points):
        return np.full(len(weights), -np.inf)
    parts = np.array_split(weights, 1 + len(weights) * len(points) // CELLS)
    return np.concatenate([(part @ points.T).max(1) for part in parts])


def undominated(points: np.ndarray) -> np.ndarray:
    """The indices of the points that no other matches for every team."""
    kept: list[int] = []
    for k in np.argsort(-points.sum(1), kind="stable").tolist():
        if not (points[kept] >= points[k]).all(1).any():
            kept.append(k)
    return np.array(kept)


def interpolated(corner: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> float:
    """A bound on the optimum at `corner`, by convexity, from `bounds` at other `weights`."""
    unit = np.abs(bounds).max() or 1.0
    mixed = linprog(bounds / unit, A_eq=weights.T, b_eq=corner, options={"presolve": False})
    if mixed.status != 0:
        return np.inf
    mixture = mixed.x.clip(0)
    return float(mixture @ bounds) if np.abs(mixture @ weights - corner).max() <= _EXACT else np.inf
