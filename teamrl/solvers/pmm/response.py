"""How the predicted outcomes of a proximal step respond to the weights."""

import numpy as np
import torch
from torch import Tensor

from teamrl.core.tensor_mdp import TensorMDP

CERTAIN = 1 - 1e-9  # an action this likely is the only one, but for rounding
RIDGE = 1e-14  # of the largest entry. The updates cancel, and must leave no negative curvature.


class Response:
    """Σₛ d(s) Σₐ (A(s,a) − mean)(A(s,a) − mean)ᵀ, over the actions that each state mixes.

    Between Newton steps few pairs come or go, so the sum is updated rather than formed again.
    """

    def __init__(self, model: TensorMDP, advantage: Tensor, visits: Tensor) -> None:
        self._model, self._advantage, self._visits = model, advantage, visits
        self._mixed: Tensor | None = None
        self._sums = advantage.new_zeros(model.n_states, advantage.shape[1])
        self._counts = torch.zeros_like(visits)
        self._matrix = advantage.new_zeros(advantage.shape[1], advantage.shape[1])

    def at(self, policy: Tensor) -> np.ndarray:
        model = self._model
        mixed = (policy > 0) & (policy < CERTAIN)
        index = (mixed if self._mixed is None else mixed != self._mixed).nonzero()[:, 0]
        fresh, self._mixed = self._mixed is None, mixed
        signs = mixed.index_select(0, index).to(policy.dtype).mul_(2).sub_(1)
        states = model.pairs.state.index_select(0, index).long()
        rows, touched = self._advantage.index_select(0, index), torch.unique_consecutive(states)
        signed = rows * signs[:, None]
        if not fresh:
            self._add_means(touched, 1)
        self._sums.index_add_(0, states, signed)
        self._counts.index_add_(0, states, signs)
        self._add_means(touched, -1)
        self._matrix.addmm_(rows.T, signed.mul_(self._visits.index_select(0, states)[:, None]))
        matrix = model.total(self._matrix.clone()).cpu().numpy()
        return matrix + RIDGE * np.abs(matrix).max() * np.eye(len(matrix))

    def _add_means(self, states: Tensor, sign: int) -> None:
        counts, sums = self._counts.index_select(0, states), self._sums.index_select(0, states)
        weights = self._visits.index_select(0, states) / counts.clamp_min_(1)
        self._matrix.addmm_(sums.T, sums * weights[:, None], alpha=sign)
