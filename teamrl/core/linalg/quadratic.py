"""The small quadratic program behind every update of the multipliers."""

import numpy as np
from scipy.linalg import lapack


def minimise(
    hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, simplex: int, signed: int = 0
) -> np.ndarray:
    """Minimise slope·d + ½ dᵀ hessian d by an active set, and return the step d.

    The first `simplex` entries of start + d are a distribution, the last `signed` are free, and the
    rest are non-negative. `start` is feasible. The step keeps digits that start + d would lose.
    """
    program = _Program(hessian, slope, start, simplex, signed)
    for method in (program.leap, program.walk):
        step = method()
        # A system that is singular to rounding can give a step that leaves the simplex.
        if step is not None and np.isfinite(step).all() and abs(step[:simplex].sum()) < 1e-9:
            return step
    return np.zeros(len(start))


class _Program:
    def __init__(
        self, hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, simplex: int, signed: int
    ) -> None:
        size = len(start)
        self.hessian, self.slope, self.start, self.simplex = hessian, slope, start, simplex
        self.bounded = np.arange(size) < size - signed
        diagonal = np.abs(hessian.diagonal())
        self.scale = scale = 1 / np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max() + 1e-290))
        self.border = np.zeros(size)
        if simplex:
            self.border[:simplex] = 1 / scale[:simplex].max()
        self.system = np.zeros((size + 1, size + 1))
        self.system[:size, :size] = hessian * scale * scale[:, None]
        # The hessian is singular where two multipliers price the same outcome.
        self.system.flat[: -1 : size + 2] += 1e-14
        self.system[size, :size] = self.system[:size, size] = self.border * scale

    def leap(self) -> np.ndarray | None:
        """Swap all the entries that are on the wrong side at once: quick, but it can cycle."""
        free = (self.start > 0) | ~self.bounded
        for _ in range(12):
            if self.simplex and not free[: self.simplex].any():
                break
            moved = np.where(free, 0, -self.start)
            step, level = self._face(moved, free)
            moved += step
            wrong = self.bounded & (self.start + moved < 0)
            if not free.all():
                wrong |= self._reduced(moved, free, level) < 0
            if not wrong.any():
                return moved
            free ^= wrong
        return None

    def walk(self) -> np.ndarray:
        """Stay feasible and go downhill, one change at a time."""
        moved, free = np.zeros(len(self.start)), (self.start > 0) | ~self.bounded
        for _ in range(6 * len(moved) + 10):
            step, level = self._face(moved, free)
            x = np.maximum(self.start + moved, 0)
            blocked = np.flatnonzero(self.bounded & (x + step < 0))
            if len(blocked):
                room = x[blocked] / -step[blocked]
                moved += room.min() * step
                stopped = blocked[room <= room.min()]
                moved[stopped], free[stopped] = -self.start[stopped], False
                continue
            moved += step
            reduced = self._reduced(moved, free, level) * self.scale
            if reduced.min() >= 0:
                break
            free[reduced.argmin()] = True
        return moved

    def _face(self, moved: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best further step in the free entries, and the multiplier of the sum."""
        right, solution = np.empty(len(moved) + 1), np.zeros(len(moved) + 1)
        right[:-1] = -(self.slope + self.hessian @ moved) * self.scale
        right[-1] = -self.border @ moved
        index = np.flatnonzero(np.append(free, self.simplex > 0))
        if len(index):
            solution[index] = lapack.dgesv(self.system[index][:, index], right[index])[2]
        return solution[:-1] * self.scale, self.border * solution[-1]

    def _reduced(self, moved: np.ndarray, free: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Negative, beyond rounding, where an entry held at 0 should rise."""
        noise = np.abs(self.slope) + np.abs(level) + np.abs(self.hessian) @ np.abs(moved)
        return np.where(free, 0, self.slope + self.hessian @ moved + level + 1e-14 * noise)
