"""Per-state operations on flat vectors that hold one number for each available pair.

Nothing is padded, so the work follows the pairs that exist however uneven the action counts.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from teamrl.core.linalg.sparse import csr, tensor

NARROW = 5  # actions a state, up to which sorting by hand projects faster than Newton's method
PROJECTION_STEPS = 100  # each drops an action, and a few are enough in practice
PROJECTED = 1e-13  # how far a state's probabilities may sum above 1


class StateActions:
    """N state-action pairs, grouped by state; state s has `counts[s]` of them, at least one."""

    def __init__(self, counts: np.ndarray, device: torch.device) -> None:
        self.states, self.size = len(counts), int(counts.sum())
        index = np.int32 if self.size < 2**31 else np.int64
        self.counts = tensor(counts.astype(np.float64), device)
        self.state = tensor(np.repeat(np.arange(self.states, dtype=index), counts), device)
        self.starts = tensor(np.concatenate([[0], np.cumsum(counts)]).astype(index), device)
        self._index = tensor(np.arange(self.size, dtype=index), device)
        # Where all states have equally many pairs, a vector is also a table, which is faster.
        self._width = int(counts[0]) if self.states and (counts == counts[0]).all() else 0
        self._ones = self.counts.new_ones(self._width)

    @cached_property
    def _summer(self) -> Tensor:
        ones = self.counts.new_ones(self.size)
        return csr(self.starts, self._index, ones, (self.states, self.size))

    def sum(self, x: Tensor) -> Tensor:
        """(N, ...) to (S, ...)."""
        if self._width and x.ndim == 1:
            return x.reshape(-1, self._width) @ self._ones
        return self._summer @ x

    def max(self, x: Tensor) -> Tensor:
        """(N,) to (S,)."""
        if self._width:
            return x.view(-1, self._width).amax(1)
        return torch.segment_reduce(x, "max", offsets=self.starts, unsafe=True)

    def argmax(self, x: Tensor) -> Tensor:
        """The index of a largest pair of each state."""
        if self._width:
            return self.starts[:-1] + x.view(-1, self._width).max(1).indices
        return self.max(torch.where(x >= self.spread(self.max(x)), self._index, 0).double()).long()

    def spread(self, v: Tensor) -> Tensor:
        """(S, ...) to (N, ...): each pair gets its state's entry."""
        return v.index_select(0, self.state)

    def uniform(self) -> Tensor:
        """The policy that picks evenly among the available actions."""
        return self.spread(1 / self.counts)

    def deterministic(self, choice: Tensor) -> Tensor:
        """The policy that takes, in each state, the pair whose index is in `choice`."""
        return self.counts.new_zeros(self.size).index_fill_(0, choice, 1)

    def normalise(self, mu: Tensor) -> Tensor:
        """The policy of an occupancy; uniform in states that it never visits."""
        mu = mu.clamp_min(0)
        mu = torch.where(self.spread(self.sum(mu) > 0), mu, 1)
        return mu / self.spread(self.sum(mu))

    def select(self, states: Tensor) -> tuple["StateActions", Tensor]:
        """The states in a mask as a group of their own, and the indices of their pairs."""
        counts = self.counts[states].cpu().numpy().astype(np.int64)
        return StateActions(counts, states.device), self.spread(states).nonzero()[:, 0]

    def project(self, z: Tensor, near: Tensor) -> Tensor:
        """Each state's Euclidean projection on its simplex. A policy `near` it saves time."""
        if not self.states:
            return z
        if 0 < self._width <= NARROW:
            return (z - self.spread(self._threshold(z))).clamp_min_(0)
        # The threshold that any set of actions would need is at most the true one, and Newton's
        # method from below is exact once the set stops shrinking.
        used = near.sign()
        z = (z - self.spread((self.sum(z * used) - 1) / self.sum(used))).clamp_min_(0)
        for _ in range(PROJECTION_STEPS):
            excess = self.sum(z).sub_(1).clamp_min_(0)
            if not excess.max() > PROJECTED:
                break
            shift = excess / self.sum(z.sign())
            z.sub_(self.spread(shift)).clamp_min_(0)
        return z

    def _threshold(self, z: Tensor) -> Tensor:
        """The largest (sum of the top k − 1)/k. On short rows this beats torch.sort."""
        top, *others = z.view(-1, self._width).T.contiguous()
        ordered = [top]
        for column in others:
            for k, larger in enumerate(ordered):
                ordered[k], column = torch.maximum(larger, column), torch.minimum(larger, column)
            ordered.append(column)
        threshold = total = ordered[0] - 1
        for k, column in enumerate(ordered[1:], 2):
            total = total + column
            threshold = torch.maximum(threshold, total / k)
        return threshold
