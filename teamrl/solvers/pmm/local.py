"""The inverse of a matrix that is a diagonal plus one outer product within each state."""

from functools import cached_property

import torch
from torch import Tensor

from teamrl.core.state_actions import StateActions


class LocalInverse:
    """Θ = diag(scale) − factor factorᵀ in each state, by the Sherman–Morrison formula."""

    def __init__(self, pairs: StateActions, diagonal: Tensor, factor: Tensor | None) -> None:
        self._pairs, self.scale, self.factor = pairs, 1 / diagonal, None
        if factor is None:
            return
        scaled = self.scale * factor
        self.factor = scaled * pairs.spread(pairs.sum(scaled * factor).add_(1).rsqrt_())

    def __call__(self, x: Tensor) -> Tensor:
        """Θx for an (N, k) tensor."""
        product = self.scale[:, None] * x
        if self.factor is not None:
            column = self.factor[:, None]
            product.addcmul_(self._pairs.spread(self._pairs.sum(column * x)), column, value=-1)
        return product

    def within_states(self, x: Tensor) -> Tensor:
        """The inverse among the vectors that sum to 0 in every state."""
        product = self(x)
        return product.addcmul_(self._pairs.spread(self._pairs.sum(product)), self._level, value=-1)

    @cached_property
    def _level(self) -> Tensor:
        level = self(torch.ones_like(self.scale)[:, None])
        return level / self._pairs.spread(self._pairs.sum(level))
