"""The constraint matrices A and B, as the solvers see them."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import svds
from torch import Tensor

from teamrl.core.linalg import sparse

_SMALL = 50_000  # entries, up to which a dense product is quicker than a sparse one's overhead
_EXACT_NORM = 400  # rows or columns, up to which the norm comes from a dense Gram matrix
_NORM_TOLERANCE, _NORM_MARGIN = 0.03, 1.01  # of the estimate beyond that, which is from below


class Operator(Protocol):
    """All that EGMM asks of a constraint matrix M. Products run along the last dimension."""

    def apply(self, x: Tensor) -> Tensor:
        """M x."""

    def adjoint(self, multiplier: Tensor) -> Tensor:
        """Mᵀ multiplier."""

    def row_sums(self, weights: Tensor) -> Tensor:
        """|M| weights, or a bound on it."""

    def column_sums(self, weights: Tensor) -> Tensor:
        """|M|ᵀ weights, or a bound on it."""


class Matrix:
    """An `Operator` that holds its matrix: dense if it is small or full, else CSR both ways."""

    def __init__(self, matrix: sp.csr_array, device: torch.device) -> None:
        self.source, self.device = matrix, device
        entries = matrix.shape[0] * matrix.shape[1]
        self._dense = entries <= max(_SMALL, 3 * matrix.nnz)
        if self._dense:
            self._forward = torch.from_numpy(matrix.toarray()).to(device)
            self._backward = self._forward.T
        else:
            self._forward = sparse.to_torch(matrix, device)
            self._backward = sparse.to_torch(matrix.T, device)

    def apply(self, x: Tensor) -> Tensor:
        if self._dense:
            return x @ self._backward
        return _product(self._forward, x)

    def adjoint(self, multiplier: Tensor) -> Tensor:
        if self._dense:
            return multiplier @ self._forward
        return _product(self._backward, multiplier)

    def row_sums(self, weights: Tensor) -> Tensor:
        return torch.from_numpy(abs(self.source) @ weights.cpu().numpy()).to(self.device)

    def column_sums(self, weights: Tensor) -> Tensor:
        return torch.from_numpy(abs(self.source).T @ weights.cpu().numpy()).to(self.device)

    @cached_property
    def gram(self) -> Tensor:
        """MᵀM, dense: for blocks with few columns only."""
        return torch.from_numpy((self.source.T @ self.source).toarray()).to(self.device)

    @cached_property
    def gram_diagonal(self) -> Tensor | None:
        """The diagonal of MᵀM if it has nothing else, as for a slack or a single column."""
        if np.diff(self.source.indptr).max(initial=0) > 1:
            return None
        return torch.from_numpy(self.source.power(2).sum(0)).to(self.device)

    @cached_property
    def norm(self) -> float:
        return spectral_norm(self.source)


def spectral_norm(matrix: sp.csr_array) -> float:
    """‖matrix‖, rounded up by a hundredth where the matrix is large."""
    if matrix.count_nonzero() == 0:
        return 0.0
    if min(matrix.shape) <= _EXACT_NORM:
        gram = matrix @ matrix.T if matrix.shape[0] < matrix.shape[1] else matrix.T @ matrix
        return float(np.sqrt(np.linalg.eigvalsh(gram.toarray())[-1]))
    start = np.random.default_rng(0).normal(size=min(matrix.shape))
    norm = svds(matrix, k=1, v0=start, tol=_NORM_TOLERANCE, return_singular_vectors=False)[0]
    return _NORM_MARGIN * float(norm)


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    return matrix @ x if x.ndim == 1 else (matrix @ x.T.contiguous()).T
