"""A small, dense linear program whose answer is a vertex, by the dual simplex method."""

import numpy as np
from scipy.linalg.blas import dger

LEAST_PIVOT = 1e-9  # in rows scaled to 1; a smaller entry may be rounding
LEAST_SCALE = 1e-30  # of the largest row's, so that scaling a row cannot overflow
FEASIBLE = 1e-14  # of a row's right side: a shortfall that counts as none
PIVOTS_A_ROW, EXTRA_PIVOTS = 10, 20  # it takes about two a row, unless it cycles


def cheapest(
    matrix: np.ndarray, least: np.ndarray, costs: np.ndarray, lift: np.ndarray
) -> np.ndarray | None:
    """The x ≥ 0 of least cost with matrix @ x ≥ least, or None if none is found. Costs are > 0.

    It has at most one entry above 0 for each row. If those entries can also meet least + t · lift
    only up to some t ≤ 1, they do, which shares a surplus out among the rows.
    """
    rows, columns = matrix.shape
    scale = np.abs(matrix).max(1, initial=0)
    scale = np.maximum(scale, LEAST_SCALE * (scale.max() or 1.0))
    # Each row reads: its basic variable + table @ the others = its level. The last has the costs.
    table = np.zeros((rows + 1, columns + 2))
    table[:rows] = np.column_stack([matrix, least, lift]) / -scale[:, None]
    table[rows, :columns] = costs
    basic, others = np.arange(columns, columns + rows), np.arange(columns)
    levels, slopes, reduced = table[:rows, -2], table[:rows, -1], table[rows, :columns]
    rounding = FEASIBLE * np.abs(levels[levels < 0]).max(initial=0)
    for _ in range(PIVOTS_A_ROW * rows + EXTRA_PIVOTS):
        row = int(levels.argmin())
        if levels[row] >= -rounding:
            break
        (helping,) = (table[row, :columns] < -LEAST_PIVOT).nonzero()
        if not len(helping):
            return None
        column = helping[(reduced[helping] / table[row, helping]).argmax()]
        _exchange(table, row, column)
        basic[row], others[column] = others[column], basic[row]
    else:
        return None
    lengths = np.divide(levels.clip(0), -slopes, out=np.full(rows, np.inf), where=slopes < 0)
    if (length := lengths.min()) <= 1:
        levels = np.where(lengths == length, 0, levels + length * slopes)
    x = np.zeros(columns + rows)
    x[basic] = levels.clip(0)
    return x[:columns]


def _exchange(table: np.ndarray, row: int, column: int) -> None:
    """Swap a row's basic variable with a column's, in place."""
    pivot, down = table[row, column], table[:, column].copy()
    across = table[row] / pivot
    across[column] = 1 / pivot
    table[:, column] = 0
    dger(-1.0, across, down, a=table.T, overwrite_a=True)
    table[row] = across
