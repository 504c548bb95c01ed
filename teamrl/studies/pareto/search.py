"""Optimistic linear support: solve at the front's corners, until none has a better point."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from teamrl.studies.pareto import corners
from teamrl.studies.pareto.weighted import Optima, Weighted

ROUNDING = 1e-8  # of the points' magnitude, for the corners' own digits
LEAST_MAGNITUDE = 1e-6  # of the largest team's, below which a team's own scale is not followed
# Shares of the tolerance.
SOLVED = 1e-3  # a solve's gap
NUDGE = 0.05  # the weight that goes evenly to all teams, so that a point neglects none
TIE_BREAKING = 1e-5  # the gap of a solve that must feel that weight
LEAST_GAIN = 0.25  # a point that adds less is not kept, so a loose bound cannot prolong the search


class Search:
    """`excess` is proven: under no weights does a policy beat the best of `points` by more.

    It aims at the tolerance in each team's own magnitude, so that the front does not depend on
    the teams' units. That is linear in the weights, and at most the tolerance in the largest.
    """

    def __init__(self, weighted: Weighted, tol: float, on_progress: Callable[[], None]) -> None:
        self._weighted, self._tol, self._on_progress = weighted, tol, on_progress
        n = weighted.mdp.n_teams
        self.points, self.weights = np.zeros((0, n)), np.zeros((0, n))
        self.policies: list[Tensor] = []
        self.excess, self.solves = math.inf, 0
        self._bounds: dict[bytes, float] = {}  # by corner
        self._solved: list[np.ndarray] = []  # rows of weights, each followed by its bound

    @property
    def magnitude(self) -> float:
        """Of a front that is all 0, the smallest reward's."""
        if largest := float(np.abs(self.points).max(initial=0)):
            return largest
        rewards = np.abs(self._weighted.mdp.membership.separated())
        return float(rewards[rewards > 0].min(initial=1.0))

    @property
    def error(self) -> float:
        return max(self.excess, 0.0) / self.magnitude + ROUNDING

    def round(self) -> bool:
        """Bound the optimum at every corner. Returns whether that found more points."""
        at = np.eye(self.points.shape[1])
        if len(self.points):
            self.keep(corners.undominated(self.points))
            at, used = corners.corners(self.points)
            self.keep(used)
        count, reached = len(self.points), corners.best(at, self.points)
        fresh = at[[corner.tobytes() not in self._bounds for corner in at]]
        # In Qhull's order, one batch would find the same few points again and again.
        fresh = np.random.default_rng(0).permutation(fresh)
        for first in range(0, len(fresh), copies := self._weighted.copies):
            self._bound(fresh[first : first + copies])
            self._on_progress()
        bounds = np.array([self._bounds[corner.tobytes()] for corner in at])
        self.excess = min(self.excess, float((bounds - reached).max()))
        if len(self.points) == count:  # a corner may be back, now that its point has gone
            self._revisit(at[bounds - reached > self._allowed(at)])
        return len(self.points) > count

    def keep(self, indices: np.ndarray) -> None:
        self.points, self.weights = self.points[indices], self.weights[indices]
        self.policies = [self.policies[k] for k in indices.tolist()]

    @property
    def _magnitudes(self) -> np.ndarray:
        return np.abs(self.points).max(0, initial=LEAST_MAGNITUDE * self.magnitude)

    def _allowed(self, at: np.ndarray) -> np.ndarray:
        return (self._tol - 2 * ROUNDING) * (at @ self._magnitudes)

    def _revisit(self, at: np.ndarray) -> None:
        for first in range(0, len(at), copies := self._weighted.copies):
            self._solve(at[first : first + copies])

    def _bound(self, at: np.ndarray) -> None:
        """A single solve costs more than a look at the bounds in hand, which often do."""
        if self._weighted.copies == 1 and len(self._solved) > at.shape[1]:
            known = np.array(self._solved)
            bound = corners.interpolated(at[0], known[:, :-1], known[:, -1])
            if bound - corners.best(at, self.points)[0] <= self._allowed(at)[0]:
                self._bounds[at[0].tobytes()] = bound
                return
        self._solve(at)

    def _solve(self, at: np.ndarray) -> None:
        found = self._weighted.at(at, SOLVED * self._tol)
        self.solves += len(at)
        self._bounds.update(zip(map(np.ndarray.tobytes, at), found.bounds.tolist(), strict=True))
        if self._weighted.copies == 1 and found.bounds[0] < math.inf:
            self._solved.append(np.append(at[0], found.bounds[0]))
        wanted = self._wanted(at, found)
        # A team with no weight gets whatever a tie leaves it, and that point may be dominated.
        sizes = np.maximum(self._magnitudes, np.abs(found.points[wanted]).max(0, initial=0))
        sizes = sizes.clip(LEAST_MAGNITUDE * sizes.max())
        nudges = NUDGE * self._tol / at.shape[1] * (at @ sizes)[:, None] / sizes
        neglecting = [k for k in wanted if (at[k] < nudges[k]).any()]
        self._add(at, found, [k for k in wanted if k not in neglecting])
        if neglecting:
            nudged = (at + nudges)[neglecting]
            nudged /= nudged.sum(1, keepdims=True)
            fairer = self._weighted.at(nudged, TIE_BREAKING * self._tol)
            self._add(nudged, fairer, list(range(len(nudged))))
            self._add(at, found, self._wanted(at, found))

    def _wanted(self, at: np.ndarray, found: Optima) -> list[int]:
        """Enough of the points to bring each of these corners within the tolerance."""
        reached = corners.best(at, self.points)
        worth = (at * np.nan_to_num(found.points, posinf=0, neginf=0)).sum(1)
        allowed, wanted = self._allowed(at), list[int]()
        finite = np.isfinite(found.points).all(1)
        while True:
            gains = np.where(
                finite & (found.bounds - reached > allowed), (worth - reached) / allowed, 0
            )
            if not gains.max() > LEAST_GAIN:
                return wanted
            wanted.append(k := int(gains.argmax()))
            reached = np.maximum(reached, at @ found.points[k])

    def _add(self, at: np.ndarray, found: Optima, chosen: list[int]) -> None:
        chosen = [k for k in chosen if np.isfinite(found.points[k]).all()]
        self.points, self.weights, self.policies = (
            np.vstack([self.points, found.points[chosen]]),
            np.vstack([self.weights, at[chosen]]),
            self.policies + [found.policies[k].clone() for k in chosen],
        )
