"""The max-min problem as plain arrays, and the judge of every policy. Nothing here uses teamrl."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

ACCURACY = 1e-6


@dataclass(frozen=True)
class Program:
    """A team MDP over its available pairs, with the mean-variance utility or capped demand.

    A *node* is a state, or under a horizon a step and a state.
    """

    transitions: sp.csr_array  # (pairs, nodes)
    rewards: np.ndarray
    node: np.ndarray  # of each pair, ascending
    state: np.ndarray  # of each pair
    action: np.ndarray
    teams: np.ndarray  # of each state
    initial: np.ndarray  # of each node
    discount: float
    beta: float
    cap: float | None = None  # on what counts of each state's earnings, which are ≥ 0
    horizon: int | None = None
    average: bool = False
    shared: np.ndarray | None = None  # (teams, pairs): linear utilities that share the states

    @classmethod
    def of(cls, mdp: Any, beta: float, cap: float | None = None) -> "Program":
        """Durations are taken only under a horizon with no discount, and must be whole."""
        live = _live(mdp)
        state, action = np.nonzero(mdp.available[live])
        pairs = np.flatnonzero(mdp.available & live[:, None])
        rows, rewards = sp.csr_array(mdp.transitions[pairs][:, live]), mdp.rewards.flat[pairs]
        parts = (rows, rewards, state, state, action, mdp.teams[live], mdp.initial[live])
        program = cls(*parts, mdp.discount, beta, cap, mdp.horizon, mdp.average)
        if mdp.team_rewards is not None:
            return replace(program, shared=mdp.team_rewards.reshape(mdp.n_teams, -1)[:, pairs])
        if mdp.horizon is None:
            return program
        steps = np.ones(len(pairs)) if mdp.durations is None else mdp.durations.flat[pairs]
        return program._unrolled(mdp.horizon, steps.astype(int))

    def _unrolled(self, horizon: int, steps: np.ndarray) -> "Program":
        moves = sum(
            sp.kron(
                sp.eye_array(horizon, k=k),
                sp.diags_array(1.0 * (steps == k)) @ self.transitions,
                "csr",
            )
            for k in np.unique(steps[steps < horizon])
        )
        node = (np.arange(horizon)[:, None] * self.n_states + self.state).ravel()
        initial = np.pad(self.initial, (0, (horizon - 1) * self.n_states))
        return replace(
            self,
            transitions=sp.csr_array(moves),
            rewards=np.tile(self.rewards, horizon),
            node=node,
            state=np.tile(self.state, horizon),
            action=np.tile(self.action, horizon),
            initial=initial,
        )

    @property
    def n_states(self) -> int:
        return len(self.teams)

    @property
    def total_visits(self) -> float:
        """Of a typical policy."""
        if self.horizon is not None or self.average:
            return self.horizon or 1
        return 1 / (1 - self.discount * self.transitions.sum(1).mean())

    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.teams == team) for team in range(self.teams.max() + 1)]

    def earnings(self) -> sp.csr_array:
        """The (states, pairs) matrix that gives each state's earnings."""
        return _summing(self.rewards, self.state, self.n_states)

    def flow(self) -> tuple[sp.csr_array, np.ndarray]:
        """A and ξ. In the long run Σx = 1 replaces the first balance, which the others imply."""
        ones = np.ones(len(self.node))
        leaving = _summing(ones, self.node, len(self.initial))
        flow = sp.csr_array(leaving - self.discount * self.transitions.T)
        if not self.average:
            return flow, self.initial
        return sp.vstack([ones[None], flow[1:]], "csr"), np.eye(1, self.n_states)[0]

    def totals(self) -> sp.csr_array:
        """The (teams, pairs) matrix that gives each team's earnings."""
        if self.shared is not None:
            return sp.csr_array(self.shared)
        paid = np.flatnonzero((self.rewards != 0) & (self.teams[self.state] >= 0))
        shape = (self.teams.max() + 1, len(self.state))
        return sp.csr_array((self.rewards[paid], (self.teams[self.state[paid]], paid)), shape)

    def team_sums(self) -> sp.csr_array:
        """The (teams, states) matrix that sums each team's states."""
        return sp.csr_array(self.teams == np.arange(self.teams.max() + 1)[:, None], dtype=float)

    def value(self, weights: np.ndarray) -> float:
        """What the policy in proportion to these pair weights gives the worst-off team."""
        if self.shared is not None:
            return float((self.shared @ self._occupancy(weights)).min())
        earned = self.earnings() @ self._occupancy(weights)
        earned = earned if self.cap is None else earned.clip(max=self.cap)
        least = np.min([earned[s].sum() - self.beta * earned[s].var() for s in self.members()])
        return float(np.nan_to_num(least, nan=-1e300))

    def error(self, weights: np.ndarray, optimum: float) -> float:
        """How far that is short of the optimum. Long-run weights must also balance."""
        short = shortfall(self.value(weights), optimum)
        if not self.average:
            return short
        flow, start = self.flow()
        return max(abs(short), float(np.abs(flow @ self._occupancy(weights) - start).sum()))

    def _occupancy(self, weights: np.ndarray) -> np.ndarray:
        weights = np.nan_to_num(weights, posinf=0).clip(1e-300)
        # The optimum has no path between its regions, so no peer's policy would earn it.
        if self.average:
            return weights / weights.sum()
        policy = weights / np.bincount(self.node, weights)[self.node]
        chain = _summing(policy, self.node, len(self.initial)) @ self.transitions
        return self._visits(chain)[self.node] * policy

    def _visits(self, chain: sp.csr_array) -> np.ndarray:
        step = sp.csr_array(self.discount * chain.T)
        step.data[step.data < 1e-100] = 0
        step.eliminate_zeros()
        if self.discount > 0.95 and self.horizon is None:
            # The matrix is diagonally dominant. Pivots on its diagonal keep the digits of rarely
            # visited states, and keep a hub's row from filling the factors.
            matrix = sp.csc_array(sp.eye_array(self.n_states) - step)
            try:
                factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            except RuntimeError:  # the policy never ends
                return np.full(self.n_states, np.nan)
            visits = factors.solve(self.initial)
            return np.where(visits < -ACCURACY, np.nan, visits)
        # A block model's LU factors fill in, while this series needs a few hundred terms.
        visits, term = self.initial.copy(), self.initial
        while term.sum() > 1e-13:
            term = step @ term
            visits += term
        return visits


def _live(mdp: Any) -> np.ndarray:
    """The mask of the states that the program keeps."""
    episodic = mdp.discount == 1 and mdp.horizon is None and not mdp.average
    return ~(mdp.terminal & episodic)


def _summing(weights: np.ndarray, rows: np.ndarray, size: int) -> sp.csr_array:
    """The matrix that adds each pair, with its weight, into its row."""
    return sp.csr_array((weights, (rows, np.arange(len(rows)))), (size, len(rows)))


def weights_of(mdp: Any, result: Any) -> np.ndarray:
    """A result of teamrl's as a peer would give it."""
    table = result.occupancy if mdp.average else result.policy
    return table.numpy()[..., mdp.available & _live(mdp)[:, None]].ravel()


def shortfall(value: float, optimum: float) -> float:
    return (optimum - value) / max(abs(optimum), abs(value), 1e-300)
