"""The small quadratic program behind every update of the multipliers."""

import numpy as np
from scipy.linalg import lapack


def minimise(
    hessian: np.ndarray, slope: np.ndarray, start: np.ndarray, simplex: int, signed: int = 0
) -> np.ndarray:
    """Minimise slope·d + ½ dᵀ hessian d by an active set, and return the step d.

    The first `simplex` entries of start + d are a distribution, the last `signed` are free, and the rest
    are non-negative. `start` is feasible. The step keeps digits that start + d would lose.
    """
    size = len(start)
    if size == 0:
        return start
    bounded, shared = np.arange(size) < size - signed, np.arange(size) < simplex
    # The hessian is singular where two multipliers price the same outcome.
    diagonal = np.abs(hessian.diagonal())
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max() + 1e-290))
    system = np.zeros((size + 1, size + 1))
    system[:size, :size] = hessian * scale * scale[:, None] + 1e-14 * np.eye(size)
    border = scale[:simplex].max() if simplex else 1.0
    system[size, :size] = system[:size, size] = shared * scale / border
    moved, gradient, free = np.zeros(size), slope, (start > 0) | ~bounded
    cautious = False
    for _ in range(6 * size + 10):
        index = np.flatnonzero(np.append(free, simplex > 0))
        right = np.append(-gradient * scale, 0)[index]
        solution = np.zeros(size + 1)
        if len(index):
            solution[index] = lapack.dgesv(system[index[:, None], index], right)[2]
        step, x = solution[:size] * scale, np.maximum(start + moved, 0)
        blocked = np.flatnonzero(bounded & (x + step < 0))
        if len(blocked):
            room = x[blocked] / -step[blocked]
            length = room.min()
            moved += length * step
            stopped = blocked[room <= length]
            moved[stopped], free[stopped] = -start[stopped], False
            cautious |= length == 0
            gradient = slope + hessian @ moved
            continue
        moved += step
        if free.all():
            break
        gradient = slope + hessian @ moved
        level = shared * solution[size] / border
        noise = 1e-14 * (np.abs(slope) + np.abs(level) + np.abs(hessian) @ np.abs(moved))
        reduced = np.where(free, 0, gradient + level + noise)
        if reduced.min() >= 0:
            break
        # Freeing all at once is quick for many teams; one at a time cannot cycle.
        free[(reduced * scale).argmin() if cautious else reduced < 0] = True
    return moved
