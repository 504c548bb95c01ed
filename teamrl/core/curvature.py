"""The negated Hessian of a weighted sum of utilities, for Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from teamrl.core.state_actions import StateActions


@dataclass(frozen=True)
class Curvature:
    """H ⪰ 0 as a product, with a local model of it: in each state, diag(diagonal) + factor factorᵀ.

    `apply` maps (N, k) to (N, k), and is None where the local model is all of H. Where `mean` is
    given, H is exactly the local model less mean meanᵀ in each team.
    """

    diagonal: Tensor | None = None
    factor: Tensor | None = None
    apply: Callable[[Tensor], Tensor] | None = None
    mean: Tensor | None = None

    @property
    def exact(self) -> bool:
        """Whether the tensors state all of H."""
        return self.apply is None or self.mean is not None

    def times(self, x: Tensor) -> Tensor:
        if self.apply is not None:
            return self.apply(x)
        return torch.zeros_like(x) if self.diagonal is None else self.diagonal[:, None] * x


def probe(apply: Callable[[Tensor], Tensor], pairs: StateActions) -> Curvature:
    """Fit the local model to any H from two products: one Cholesky pivot a state, then a diagonal.

    It is exact for terms in single pairs and for functions of one sum within each state.
    """
    # Alternating signs let the links between states cancel.
    index = torch.arange(pairs.states, device=pairs.state.device)
    sign = pairs.spread(1 - 2 * (index % 2).double())
    sums = apply(sign[:, None])[:, 0] * sign
    pivot = pairs.argmax(sums.abs().nan_to_num())
    unit = torch.zeros_like(sign).index_fill_(0, pivot, 1)
    column = apply((unit * sign)[:, None])[:, 0] * sign
    height = pairs.spread(column[pivot])
    ratio = torch.where(height != 0, column / height, 0)
    # What the pivot's own row explains is removed, and with it what leaked in from other states.
    rest = (sums - ratio * pairs.spread(sums[pivot])).abs()
    return Curvature(rest, ratio * height.abs().sqrt(), apply)
