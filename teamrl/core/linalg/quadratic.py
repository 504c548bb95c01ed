"""A small, dense quadratic program over a simplex and an orthant."""

import numpy as np
from scipy.linalg import lapack

PIVOTING_ROUNDS = 12  # block pivoting ends within a few rounds, unless it cycles
PASSES, EXTRA_CHANGES = 6, 10  # the active set may change this often for each entry, and this more
RIDGE = 1e-14  # of the diagonal. The Hessian is singular where two entries have the same effect.
ROUNDING = 1e-14  # of a reduced cost's terms
LEAST_DIAGONAL, TINY = 1e-24, 1e-290  # of the largest, and outright: scaling must not divide by 0
SIMPLEX_TOLERANCE = 1e-9


def minimise(
    hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, simplex: int, signed: int = 0
) -> np.ndarray | None:
    """The step d that minimises slope·d + ½ dᵀ hessian d, or None if rounding hides it.

    The first `simplex` entries of start + d are a distribution, the last `signed` are free, and the
    rest are non-negative. `start` is feasible. The step keeps digits that start + d would lose.
    """
    program = _Program(hessian, slope, start, simplex, signed)
    for method in (program.by_block_pivoting, program.by_active_set):
        step = method()
        if step is None or not np.isfinite(step).all():
            continue
        # A system that is singular to rounding can give a step that leaves the simplex.
        if abs(step[:simplex].sum()) < SIMPLEX_TOLERANCE:
            return step
    return None


class _Program:
    """`_system` is the scaled KKT matrix, whose last row and column are the simplex's sum."""

    def __init__(
        self, hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, simplex: int, signed: int
    ) -> None:
        size = len(start)
        self._hessian, self._slope, self._start, self._simplex = hessian, slope, start, simplex
        self._bounded = np.arange(size) < size - signed
        diagonal = np.abs(hessian.diagonal())
        least = LEAST_DIAGONAL * diagonal.max() + TINY
        self._scale = scale = 1 / np.sqrt(np.maximum(diagonal, least))
        self._sum_row = np.zeros(size)
        if simplex:
            self._sum_row[:simplex] = 1 / scale[:simplex].max()
        self._system = np.zeros((size + 1, size + 1))
        self._system[:size, :size] = hessian * scale * scale[:, None]
        self._system.flat[: -1 : size + 2] += RIDGE
        self._system[size, :size] = self._system[:size, size] = self._sum_row * scale

    def by_block_pivoting(self) -> np.ndarray | None:
        """Swap all the entries that are on the wrong side at once: quick, but it can cycle."""
        free = (self._start > 0) | ~self._bounded
        for _ in range(PIVOTING_ROUNDS):
            if self._simplex and not free[: self._simplex].any():
                break
            moved = np.where(free, 0, -self._start)
            step, multiplier = self._best_on_face(moved, free)
            moved += step
            wrong = self._bounded & (self._start + moved < 0)
            if not free.all():
                wrong |= self._reduced_costs(moved, free, multiplier) < 0
            if not wrong.any():
                return moved
            free ^= wrong
        return None

    def by_active_set(self) -> np.ndarray:
        """Stay feasible and go downhill, one change at a time."""
        moved, free = np.zeros(len(self._start)), (self._start > 0) | ~self._bounded
        for _ in range(PASSES * len(moved) + EXTRA_CHANGES):
            step, multiplier = self._best_on_face(moved, free)
            x = np.maximum(self._start + moved, 0)
            blocked = np.flatnonzero(self._bounded & (x + step < 0))
            if len(blocked):
                lengths = x[blocked] / -step[blocked]
                moved += lengths.min() * step
                stopped = blocked[lengths <= lengths.min()]
                moved[stopped], free[stopped] = -self._start[stopped], False
                continue
            moved += step
            costs = self._reduced_costs(moved, free, multiplier) * self._scale
            if costs.min() >= 0:
                break
            free[costs.argmin()] = True
        return moved

    def _best_on_face(self, moved: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best further step in the free entries, and the sum's multiplier on each entry."""
        right, solution = np.empty(len(moved) + 1), np.zeros(len(moved) + 1)
        right[:-1] = -(self._slope + self._hessian @ moved) * self._scale
        right[-1] = -self._sum_row @ moved
        index = np.flatnonzero(np.append(free, self._simplex > 0))
        if len(index):
            solution[index] = lapack.dgesv(self._system[index][:, index], right[index])[2]
        return solution[:-1] * self._scale, self._sum_row * solution[-1]

    def _reduced_costs(
        self, moved: np.ndarray, free: np.ndarray, multiplier: np.ndarray
    ) -> np.ndarray:
        """Negative, beyond rounding, where an entry held at 0 should rise."""
        terms = np.abs(self._slope) + np.abs(multiplier) + np.abs(self._hessian) @ np.abs(moved)
        return np.where(
            free, 0, self._slope + self._hessian @ moved + multiplier + ROUNDING * terms
        )
