"""The normal matrix C Θ Cᵀ + D of an interior step: assembled on a kept pattern, and factorised.

Everything here is on the host. QDLDL orders a sparse matrix by approximate minimum degree and
factorises it; LAPACK takes one whose factor would be mostly full. In both, `columns` is Cᵀ, with a
row for each pair: its pattern is fixed, and its values may change between factorisations. D is a
diagonal, plus a full block on the last rows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import blas, lapack

Solve = Callable[[np.ndarray], np.ndarray]

BOOST = 1e-15  # of the diagonal, so that a pivot which is lost to rounding is not exactly 0
TERM_COST = 50  # LAPACK's operations in the time that a listed term takes, set-up included
AMD_DENSE = 10  # times the root of the size: the length from which AMD calls a column dense
NEARLY_DENSE = 0.15  # of that length
PADDING_COST = 7  # AMD's operations in the time that one more of each factorisation takes in all
FULL, LEAST_FULL = 0.25, 3  # the share of the pairs in a full row, and how many repay a table
PANEL = 64  # columns of LAPACK's workspace, which it needs to work in blocks


class Singular(ArithmeticError):
    """A pivot was exactly 0."""


def count_terms(lengths: np.ndarray) -> float:
    """How many products of two entries columns of these lengths add to one triangle."""
    return float(lengths @ (lengths + 1.0)) / 2


class _Terms:
    """C Θ Cᵀ's upper triangle as a list of products of two entries of one pair."""

    def __init__(self, columns: sp.csr_array) -> None:
        self._columns, lengths, index = columns, np.diff(columns.indptr), columns.indices.dtype
        entry = np.arange(columns.nnz)
        partners = entry + 1 - np.repeat(columns.indptr[:-1], lengths)
        ends = np.cumsum(partners)
        self._second = np.repeat(entry, partners)
        self._first = np.arange(ends[-1]) - (ends - entry - 1).take(self._second)
        self._starts = np.append(0, ends).astype(index).take(columns.indptr)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's row and column."""
        return self._columns.indices.take(self._first), self._columns.indices.take(self._second)

    def place(self, slots: np.ndarray, count: int) -> None:
        """Send each term to one of `count` sums."""
        shape = (count, len(self._starts) - 1)
        self._matrix = sp.csc_array((np.empty(len(slots)), slots, self._starts), shape)
        self._scratch = np.empty(len(slots))
        self._multiply()

    def sums(self, theta: np.ndarray, changed: bool) -> np.ndarray:
        if changed:
            self._multiply()
        return self._matrix @ theta

    def _multiply(self) -> None:
        # In place, which needs a mode that cannot raise: fresh memory costs more than the products.
        products = self._columns.data.take(self._first, out=self._matrix.data, mode="wrap")
        products *= self._columns.data.take(self._second, out=self._scratch, mode="wrap")


class _FullRows:
    """The last rows of C, from `first` on, as a dense table. `rest` is Cᵀ without them.

    Their terms grow with the square of their number, and cost far less as one dense product.
    """

    def __init__(self, columns: sp.csr_array, first: int) -> None:
        self._columns, self._first, (pairs, size) = columns, first, columns.shape
        self.rest, self._table = sp.csr_array(columns[:, :first]), columns[:, first:].toarray()
        self._above = np.triu_indices(size - first)
        self._scaled = np.empty((pairs, size - first))

    @staticmethod
    def among(columns: sp.csr_array) -> "_FullRows | None":
        pairs, size = columns.shape
        full = np.flatnonzero(np.bincount(columns.indices, minlength=size) > FULL * pairs)
        worthwhile = len(full) >= LEAST_FULL and 0 < size - full[0] <= min(2 * len(full), size - 1)
        return _FullRows(columns, int(full[0])) if worthwhile else None

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each entry that `sums` gives."""
        rows, cols = np.indices((self._first, self._table.shape[1])).reshape(2, -1)
        own_rows, own_cols = self._above
        return np.append(rows, self._first + own_rows), self._first + np.append(cols, own_cols)

    def refill(self) -> None:
        self.rest.data[:] = self._columns.data[self._columns.indices < self._first]
        self._table = self._columns[:, self._first :].toarray()

    def sums(self, theta: np.ndarray) -> np.ndarray:
        scaled = np.multiply(self._table, theta[:, None], out=self._scaled)
        return np.append(self.rest.T @ scaled, (self._table.T @ scaled)[self._above])


class SparseNormal:
    """`block` is the number of rows in D's full block."""

    def __init__(self, columns: sp.csr_array, block: int) -> None:
        self._full, size, index = _FullRows.among(columns), columns.shape[1], columns.indices.dtype
        self._terms = _Terms(self._full.rest if self._full else columns)
        self._above = np.triu_indices(block, 1) if block else (np.zeros(0, int),) * 2
        rows, cols = self._terms.positions()
        listed = len(rows)
        # D's entries, and those of the full rows, need their places in the pattern too.
        more = [(np.arange(size),) * 2, tuple(size - block + side for side in self._above)]
        more += [self._full.positions()] if self._full else []
        rows = np.concatenate([rows, *(places[0] for places in more)], dtype=index)
        cols = np.concatenate([cols, *(places[1] for places in more)], dtype=index)
        entries = _by_position(rows, cols, size)
        new = np.ones(len(rows) + 1, bool)
        np.not_equal(entries.indices[1:], entries.indices[:-1], out=new[1:-1])
        new[entries.indptr] = True
        numbers, slots = new.cumsum(dtype=index) - 1, np.empty(len(rows), index)
        slots[entries.data] = numbers[:-1]
        self._matrix = _padded(entries.indices[new[:-1]], numbers[entries.indptr])
        self._padding = np.zeros(self._matrix.shape[0] - size)
        self._terms.place(slots[:listed], self._matrix.nnz)
        self._diagonal, self._block, self._of_full = np.split(
            slots[listed:].astype(np.intp), [size, size + len(self._above[0])]
        )
        self._solver: qdldl.Solver | None = None

    def factorise(
        self, theta: np.ndarray, diagonal: np.ndarray, block: np.ndarray | None, changed: bool
    ) -> Solve:
        """A solver that is valid until the next call. `changed` says that C's values have."""
        if self._full and changed:
            self._full.refill()
        self._matrix.data = data = self._terms.sums(theta, changed)
        if self._full:
            data[self._of_full] = self._full.sums(theta)
        data[self._diagonal] = data[self._diagonal] * (1 + BOOST) + diagonal
        data[self._matrix.indptr[len(diagonal) + 1 :] - 1] = 1  # the padding's diagonal
        if block is not None:
            data[self._block] += block[self._above]
        if self._solver is not None:
            self._solver.update(self._matrix, upper=True)
        else:
            try:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            except RuntimeError:
                raise Singular from None
        solve, padding = self._solver.solve, self._padding
        if not len(padding):
            return solve
        return lambda right: solve(np.concatenate([right, padding]))[: len(right)]


def _padded(rows: np.ndarray, starts: np.ndarray) -> sp.csc_matrix:
    """An upper triangle of this pattern, perhaps with more unknowns that are linked by zeros.

    The ordering puts dense columns last at no cost, but takes time in the square of the length of
    one that is nearly dense, as a district's is. Links to the new unknowns make those dense.
    """
    size, lengths = len(starts) - 1, np.diff(starts).astype(float)
    dense = AMD_DENSE * (size**0.5 + AMD_DENSE)  # even after as many new unknowns
    long = np.flatnonzero((lengths > NEARLY_DENSE * dense) & (lengths < dense))
    added = int(dense - lengths[long].min()) + 1 if len(long) else 0
    if lengths[long] @ lengths[long] > PADDING_COST * added * len(long) ** 2:
        links = np.column_stack([np.tile(long, (added, 1)), size + np.arange(added)])
        rows = np.concatenate([rows, links.ravel()], dtype=rows.dtype)
        ends = starts[-1] + links.shape[1] * np.arange(1, added + 1)
        starts, size = np.concatenate([starts, ends], dtype=starts.dtype), size + added
    # A `csc_matrix`, because QDLDL would convert anything else on every call.
    return sp.csc_matrix((np.zeros(len(rows)), rows, starts), (size, size))


class DenseNormal:
    """No two of the first `apart` rows share a pair, so they are eliminated ahead of LAPACK."""

    def __init__(self, columns: sp.csr_array, apart: int) -> None:
        self._columns, self._apart, (pairs, size) = columns, apart, columns.shape
        self._terms: _Terms | None = None
        # Where the columns are nearly full, one dense product beats a list of terms.
        if TERM_COST * count_terms(np.diff(columns.indptr)) < size**2 * pairs:
            self._terms = _Terms(columns)
            rows, cols = self._terms.positions()
            self._terms.place(rows + size * cols, size**2)

    def factorise(
        self, theta: np.ndarray, diagonal: np.ndarray, block: np.ndarray | None, changed: bool
    ) -> Solve:
        upper, apart = self._assemble(theta, changed), self._apart
        np.fill_diagonal(upper, upper.diagonal() * (1 + BOOST) + diagonal)
        if block is not None:
            upper[-len(block) :, -len(block) :] += np.triu(block, 1)
        definite = diagonal.min() >= 0
        if not apart:
            return _factorise_dense(upper, definite)
        roots = np.sqrt(upper.diagonal()[:apart])
        links = upper[:apart, apart:] / roots[:, None]
        rest = _factorise_dense(
            blas.dsyrk(-1.0, links, 1.0, upper[apart:, apart:], trans=1), definite
        )
        return partial(_solve_in_two, roots, links, rest)

    def _assemble(self, theta: np.ndarray, changed: bool) -> np.ndarray:
        """The upper triangle of C Θ Cᵀ, in Fortran's order."""
        size = self._columns.shape[1]
        if self._terms is not None:
            return self._terms.sums(theta, changed).reshape(size, size).T
        table = self._columns.toarray()
        table *= np.sqrt(theta)[:, None]
        return blas.dsyrk(1.0, table.T)


def _factorise_dense(upper: np.ndarray, definite: bool) -> Solve:
    """Cholesky's method is the faster, but rounding can defeat it even on a `definite` matrix."""
    if definite:
        root, failure = lapack.dpotrf(upper, clean=False)
        if not failure:
            return lambda right: blas.dtrsv(root, blas.dtrsv(root, right, trans=1))
    factor, pivots, failure = lapack.dsytrf(upper, lwork=PANEL * len(upper), overwrite_a=True)
    if failure:
        raise Singular
    return lambda right: lapack.dsytrs(factor, pivots, right)[0]


def _solve_in_two(
    roots: np.ndarray, links: np.ndarray, rest: Solve, right: np.ndarray
) -> np.ndarray:
    first = right[: len(roots)] / roots
    second = rest(right[len(roots) :] - first @ links)
    return np.concatenate([(first - links @ second) / roots, second])


def _by_position(rows: np.ndarray, cols: np.ndarray, size: int) -> sp.csc_array:
    """The matrix with k at (rows[k], cols[k]), sorted, and with its repeats kept apart.

    Each of SciPy's two transpositions is a counting sort, several times faster than `argsort`.
    """
    each = np.arange(len(rows) + 1, dtype=rows.dtype)
    by_row = sp.csr_array((cols, rows, each), (len(rows), size)).tocsc()
    return sp.csr_array((by_row.indices, by_row.data, by_row.indptr), (size, size)).tocsc()
