"""What each action is worth to each linear outcome, beside one deterministic policy.

That policy's pair in a state is the state's *key*. The flow constraint fixes the keys' occupancy
once that of the other pairs is given, and the outcomes are then the policy's own plus
μ · advantages, exactly. The policy's chain is well conditioned, so a change of key is a stable
update of rank one, however nearly dependent the constraints on the outcomes are.
"""

import numpy as np
from scipy.linalg import blas, inv

from teamrl.core.linalg.sparse import host
from teamrl.solvers.pmm import costs
from teamrl.solvers.team_problem import TeamProblem

KEPT = 0.01  # of its state's largest occupancy: a key with this much is as good as any
SWAPS_A_STATE = 0.1  # the changes of key that cost as much as a new inverse
FEW = 0.1  # pairs a state: what fewer displace is summed pair by pair, and remembered
SPARSE = 0.2  # of the rows: an update of fewer is faster row by row


class Tableau:
    """On the host. It is only a cache, so one serves every objective of a run.

    `inverse` is (I − γP)⁻¹ of the `keys`' chain, and `advantages` is (pairs, outcomes).
    """

    def __init__(self, problem: TeamProblem) -> None:
        self._model = model = problem.model
        self._flow, self.state = model.host_flow, host(model.pairs.state).astype(np.intp)
        columns = model.rewards.new_zeros(model.n_pairs, problem.n_outcomes)
        self.gradients = host(problem.add_gradients(problem.tangent(model.rewards * 0), columns))
        self._arriving = self._flow.T
        self._known: dict[int, np.ndarray] = {}  # what some pairs displace
        self.keys = np.full(model.n_states, -1)
        self.inverse = self._values = self.advantages = np.zeros((0, 0))

    def follow(self, mu: np.ndarray) -> None:
        """Make the keys pairs that `mu` uses."""
        self._known = {pair: known for pair, known in self._known.items() if mu[pair] > 0}
        most = host(self._model.pairs.argmax(self._model.tensor(mu)))
        changed = (self.keys < 0) | (mu[self.keys] < KEPT * mu[most])
        if changed.sum() <= SWAPS_A_STATE * len(most):
            for pair in most[changed]:
                self.swap(pair)
            return
        # An inverse cannot be stopped, so one that would overrun the time limit is not begun.
        self._model.clock.tick(ahead=2 * len(most) ** 3 / costs.DENSE_SPEED * costs.UNIT)
        self._known.clear()
        self.keys[changed] = most[changed]
        chain = self._flow[self.keys].toarray()
        self.inverse = inv(chain.T, overwrite_a=True, check_finite=False).T
        self._values = self.inverse @ self.gradients[self.keys]
        self.advantages = self.gradients - self._flow @ self._values

    def swap(self, pair: int) -> None:
        """Make `pair` the key of its state."""
        state, change = self.state[pair], self._displaced_by(pair).copy()
        pivot, change[state] = change[state], change[state] - 1
        column = self.inverse[:, state] / pivot
        _subtract_outer(self.inverse, column, change)
        _subtract_outer(self._values, -column, self.advantages[pair])
        _subtract_outer(self.advantages, self._flow @ column, self.advantages[pair].copy())
        for other, known in self._known.items():
            self._known[other] = blas.daxpy(change, known, a=-known[state] / pivot)
        self.keys[state] = pair

    def displaced(self, pairs: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The occupancy that each key loses to these amounts of these pairs."""
        if len(pairs) > FEW * len(self.keys):
            return (self._arriving @ np.bincount(pairs, amounts, len(self.state))) @ self.inverse
        total = np.zeros(len(self.keys))
        for pair, amount in zip(pairs.tolist(), amounts.tolist(), strict=True):
            total = blas.daxpy(self._displaced_by(pair), total, a=amount)
        return total

    def displacing(self, state: int) -> np.ndarray:
        """The occupancy that this state's key loses to a unit of each pair."""
        return self._flow @ self.inverse[:, state]

    def balanced(self, mu: np.ndarray) -> np.ndarray:
        """`mu` with the flow that it misses by rounding added to the keys."""
        mu = mu.copy()
        mu[self.keys] += (host(self._model.initial) - self._arriving @ mu) @ self.inverse
        return np.maximum(mu, 0)

    def values(self, weights: np.ndarray) -> np.ndarray:
        """The keys' value function, refined once: large weights leave no digits to lose."""
        rewards = self.gradients @ weights
        values = self._values @ weights
        return values + self.inverse @ (rewards - self._flow @ values)[self.keys]

    def _displaced_by(self, pair: int) -> np.ndarray:
        if pair not in self._known:
            own = slice(*self._flow.indptr[pair : pair + 2])
            self._known[pair] = self._flow.data[own] @ self.inverse[self._flow.indices[own]]
        return self._known[pair]


def _subtract_outer(matrix: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """In place, on a matrix in C's order."""
    rows = np.flatnonzero(column)
    if len(rows) < SPARSE * len(column):
        matrix[rows] -= np.outer(column[rows], row)
    else:
        assert matrix.flags.c_contiguous  # or BLAS would update a copy
        blas.dger(-1.0, row, column, a=matrix.T, overwrite_a=True)
