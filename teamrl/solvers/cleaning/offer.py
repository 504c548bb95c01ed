"""The few pairs that a repair may give occupancy to, on all ranks together."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.linalg.sparse import tensor, to_torch
from teamrl.core.paths import Paths
from teamrl.solvers.team_problem import Tangent

# Following the pairs' own paths costs less than finding all states' values:
FEW_COLUMNS = 8  # for more columns of rewards than this,
FEW_PAIRS = 0.5  # and at most this many pairs a state


class Offer:
    """Each rank's `count` most used pairs. An array over the offer has all ranks', in order.

    A pair's occupancy is counted in its own of the `units`, here and in `uses`.
    """

    def __init__(self, chain: Chain, uses: Tensor, units: Tensor, count: int) -> None:
        self._chain, self._model = chain, chain.model
        largest, pairs = uses.topk(min(count, len(uses)))
        self._pairs = pairs[largest > 0]
        self._units = units[self._pairs]
        self._states = self._model.pairs.state[self._pairs].long()
        self._moves = self._model.host_transitions[self._pairs.cpu().numpy()]
        self._own, self._size = self._place(len(self._pairs))
        self.uses = self._joined(uses[self._pairs])

    def advantages(self, tangent: Tangent, rewards: Tensor, accuracy: float) -> np.ndarray:
        """(outcomes, offer). `rewards` are the tangent's under the chain's policy."""
        model, columns = self._model, self._shaping(rewards, accuracy)
        columns[:, model.teams.owners :] += tangent.extra[self._pairs]
        teams = model.teams.to_states(torch.arange(model.n_teams, device=model.device))
        columns.scatter_add_(1, teams[self._states, None], tangent.slope[self._pairs, None])
        return self._joined(columns * self._units[:, None]).T

    def draws(self, states: Tensor, visits: Tensor, accuracy: float) -> tuple[np.ndarray, ...]:
        """For each state in a mask, how each pair changes its `visits`, and what those are."""
        model, own = self._model, states.nonzero()[:, 0]
        columns, count = self._place(len(own))
        marks = visits.new_zeros(model.n_states, count)
        marks[own, torch.arange(count, device=model.device)[columns]] = 1
        changes = self._joined(self._shaping(marks, accuracy) * self._units[:, None]).T
        return changes, model.total(visits @ marks).cpu().numpy()

    def pair_vector(self, x: np.ndarray) -> Tensor:
        own = self._model.tensor(x[self._own]) * self._units
        return torch.zeros_like(self._model.rewards).index_copy_(0, self._pairs, own)

    def _shaping(self, rewards: Tensor, accuracy: float) -> Tensor:
        """`TensorMDP.shaping` of the chain's values of these rewards, on this rank's pairs."""
        model = self._model
        if rewards.shape[1] > FEW_COLUMNS and self._paths is not None:
            return tensor(self._paths @ rewards.cpu().numpy(), model.device)
        values = self._chain.values(rewards, None, accuracy)
        onward = to_torch(self._moves, model.device) @ model.ranks.gather(values)
        return model.discount * onward - values[self._states]

    @cached_property
    def _paths(self) -> sp.csr_array | None:
        if not isinstance(self._chain, Paths) or self._size > FEW_PAIRS * self._model.n_states:
            return None
        return self._chain.visits_from(-self._model.host_flow[self._pairs.cpu().numpy()])

    def _place(self, count: int) -> tuple[slice, int]:
        """Where this rank's `count` items lie among all ranks', and how many those are."""
        ranks = self._model.ranks
        counts = ranks.everyone(count)
        return slice(sum(counts[: ranks.index]), sum(counts[: ranks.index + 1])), sum(counts)

    def _joined(self, own: Tensor) -> np.ndarray:
        whole = own.new_zeros(self._size, *own.shape[1:])
        whole[self._own] = own
        return self._model.total(whole).cpu().numpy()
