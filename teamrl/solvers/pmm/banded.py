"""The Cholesky factor of A Θ Aᵀ, in dense blocks along a band.

In Cuthill–McKee order the matrix of a line, a grid or any model with short links is block
tridiagonal. A small model is one block.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.local import LocalInverse
from teamrl.space import Space
from teamrl.sparse import tensor, to_torch

ONE_BLOCK = 320  # states
SMALLEST_BLOCK = 64  # below this the calls cost more than the arithmetic
MOST_ENTRIES = 6e7  # in the band, and among the products that fill it: about 1 GB in all


class Band:
    """Panel j holds block j of the diagonal and, under it, the block that links j to j + 1."""

    @classmethod
    def plan(cls, space: Space) -> "Band | None":
        """None if the factor would take too much memory."""
        host, size = space.host_transitions, space.n_states
        if host.nnz > MOST_ENTRIES / 8:
            return None
        state = space.pairs.state.cpu().numpy()
        leaving = sp.csr_array((np.ones(len(state)), state, np.arange(len(state) + 1)), host.shape)
        columns = leaving - space.discount * host  # Aᵀ
        touched = sp.csr_array(leaving.T @ abs(columns))
        products = sum((np.diff(rows.indptr) ** 2.0).sum() / 2 for rows in (columns, touched))
        if 2 * products > MOST_ENTRIES:
            return None
        order, edges = np.arange(size), np.array([0, size])
        if size > ONE_BLOCK:
            order = reverse_cuthill_mckee(sp.csr_array(touched + touched.T), symmetric_mode=True)
            edges = _edges(np.argsort(order)[touched.indices], touched.indptr)
        band = cls(space, sp.csr_array(columns[:, order]), order, edges)
        band.work += 100 * products
        return band if band.entries + 2 * products <= MOST_ENTRIES else None

    def __init__(self, space: Space, columns: sp.csr_array, order: np.ndarray, edges: np.ndarray):
        self._space, self._columns, self._edges = space, columns, edges
        self._order = tensor(order.astype(np.int64), space.device)
        self._position = self._order.argsort()
        self._widths = np.diff(edges)
        below = np.append(self._widths[1:], 0)
        self._offsets = np.concatenate([[0], np.cumsum(self._widths * (self._widths + below))])
        self.entries = int(self._offsets[-1])
        width = self._widths.astype(float)
        self.work = float((width * (width**2 / 3 + width * below + 2 * below**2.0) + 1e7).sum())

    def factorise(self, inverse: LocalInverse) -> Callable[[Tensor], Tensor]:
        """A function that solves with A Θ Aᵀ."""
        for boost in (1e-15, 1e-13, 1e-11, 1e-8, 1e-5):
            # Near the optimum rounding can make the matrix indefinite; a larger diagonal cures it.
            factor = _cholesky(self._assemble(inverse), boost)
            if factor is not None:
                return partial(self._solve, factor)
        raise Stalled

    def _assemble(self, inverse: LocalInverse) -> list[Tensor]:
        band = inverse.scale.new_zeros(self.entries)
        place, pair, coefficient = self._pair_products
        band.index_add_(0, place, inverse.scale.index_select(0, pair).mul_(coefficient))
        if inverse.factor is not None:
            mixer, place, first, second = self._state_products
            mixed = mixer @ inverse.factor
            products = mixed.index_select(0, first).mul_(mixed.index_select(0, second))
            band.index_add_(0, place, products.neg_())
        panels = band.split(np.diff(self._offsets).tolist())
        return [p.view(-1, width) for p, width in zip(panels, self._widths.tolist(), strict=True)]

    def _solve(self, factor: list[tuple[Tensor, Tensor]], right: Tensor) -> Tensor:
        parts = list(right.index_select(0, self._order).split(self._widths.tolist()))
        for j, (corner, link) in enumerate(factor):
            parts[j] = torch.linalg.solve_triangular(corner, parts[j], upper=False)
            if len(link):
                parts[j + 1].addmm_(link, parts[j], alpha=-1)
        for j, (corner, link) in reversed(list(enumerate(factor))):
            if len(link):
                parts[j].addmm_(link.T, parts[j + 1], alpha=-1)
            parts[j] = torch.linalg.solve_triangular(corner.T, parts[j], upper=True)
        return torch.cat(parts).index_select(0, self._position)

    @cached_property
    def _pair_products(self) -> tuple[Tensor, ...]:
        """A diag(scale) Aᵀ as terms: where each goes, its pair, and its coefficient."""
        columns = self._columns
        columns.sort_indices()
        place, row, first, second = self._products(columns)
        parts = (place, row, columns.data[first] * columns.data[second])
        return tuple(tensor(part, self._space.device) for part in parts)

    @cached_property
    def _state_products(self) -> tuple[Tensor, ...]:
        """Each state's A·factor, by `mixer`, and the terms of its outer product."""
        space, entries = self._space, self._columns.tocoo()
        state = space.pairs.state.cpu().numpy().astype(np.int64)
        keys, slot = np.unique(state[entries.row] * space.n_states + entries.col, False, True)
        mixer = sp.csr_array((entries.data, (slot, entries.row)), (len(keys), space.n_pairs))
        pattern = sp.csr_array((np.ones(len(keys)), np.divmod(keys, space.n_states)))
        place, _, first, second = self._products(pattern)
        parts = (tensor(part, space.device) for part in (place, first, second))
        return to_torch(mixer, space.device), *parts

    def _products(self, rows: sp.csr_array) -> tuple[np.ndarray, ...]:
        """For every two entries of a row: their place in the band, the row, and their indices."""
        row = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        entry = np.arange(rows.nnz, dtype=np.int32)
        partners = entry - rows.indptr[row] + 1
        first = np.repeat(entry, partners)
        skip = (np.cumsum(partners) - entry - 1).astype(np.int32)
        second = np.arange(len(first), dtype=np.int32) - np.repeat(skip, partners)
        block = np.repeat(np.arange(len(self._widths)), self._widths)
        width, edge = self._widths[block], self._edges[block]
        origin = self._offsets[block] - edge * width + np.arange(len(block)) - edge
        column = rows.indices[second]
        return origin[column] + rows.indices[first] * width[column], row[first], first, second


def _edges(positions: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Block boundaries such that the positions that one state touches span two blocks at most."""
    size = len(starts) - 1
    reach = np.arange(size)
    low, high = (f.reduceat(positions, starts[:-1]) for f in (np.minimum, np.maximum))
    np.maximum.at(reach, low, high)
    reach = np.maximum.accumulate(reach)
    edges = [0, int(min(max(reach[0] + 1, SMALLEST_BLOCK), size))]
    while edges[-1] < size:
        edges.append(int(min(max(reach[edges[-1] - 1] + 1, edges[-1] + SMALLEST_BLOCK), size)))
    return np.array(edges)


def _cholesky(panels: list[Tensor], boost: float) -> list[tuple[Tensor, Tensor]] | None:
    factor, failures = [], []
    for panel in panels:
        panel.diagonal().mul_(1 + boost)
    for j, panel in enumerate(panels):
        width = panel.shape[1]
        corner, failure = torch.linalg.cholesky_ex(panel[:width])
        link = panel[width:]
        if len(link):
            link = torch.linalg.solve_triangular(corner.T, link, upper=True, left=False)
            panels[j + 1][: len(link)].addmm_(link, link.T, alpha=-1)
        factor.append((corner, link))
        failures.append(failure)
    return None if torch.stack(failures).any() else factor
