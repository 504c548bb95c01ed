"""The max-min problem as plain arrays, and the judge of every policy. Nothing here uses teamrl."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

ACCURACY = 1e-6


@dataclass(frozen=True)
class Program:
    """A team MDP over its available pairs, with the mean-variance utility or capped demand."""

    transitions: sp.csr_array  # (pairs, states)
    rewards: np.ndarray
    state: np.ndarray  # of each pair, ascending
    action: np.ndarray
    teams: np.ndarray  # of each state
    initial: np.ndarray
    discount: float
    beta: float
    cap: float | None = None  # on what counts of each state's earnings, which are ≥ 0

    @classmethod
    def of(cls, mdp: Any, beta: float, cap: float | None = None) -> "Program":
        state, action = np.nonzero(mdp.available)
        rows = sp.csr_array(mdp.transitions[np.flatnonzero(mdp.available)])
        rewards, teams, initial = mdp.rewards[state, action], mdp.teams.copy(), mdp.initial.copy()
        return cls(rows, rewards, state, action, teams, initial, mdp.discount, beta, cap)

    @property
    def n_states(self) -> int:
        return len(self.initial)

    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.teams == team) for team in range(self.teams.max() + 1)]

    def by_state(self, weights: np.ndarray) -> sp.csr_array:
        """The (states, pairs) matrix that sums each state's pairs with these weights."""
        pairs = len(self.state)
        return sp.csr_array((weights, (self.state, np.arange(pairs))), (self.n_states, pairs))

    def flow(self) -> sp.csr_array:
        leaving = self.by_state(np.ones(len(self.state)))
        return sp.csr_array(leaving - self.discount * self.transitions.T)

    def totals(self) -> sp.csr_array:
        """The (teams, pairs) matrix that gives each team's earnings."""
        paid = np.flatnonzero((self.rewards != 0) & (self.teams[self.state] >= 0))
        shape = (self.teams.max() + 1, len(self.state))
        return sp.csr_array((self.rewards[paid], (self.teams[self.state[paid]], paid)), shape)

    def team_sums(self) -> sp.csr_array:
        """The (teams, states) matrix that sums each team's states."""
        return sp.csr_array(self.teams == np.arange(self.teams.max() + 1)[:, None], dtype=float)

    def value(self, weights: np.ndarray) -> float:
        """What the policy in proportion to these pair weights gives the worst-off team."""
        weights = np.nan_to_num(weights, posinf=0).clip(1e-300)
        mixer = self.by_state(weights / np.bincount(self.state, weights)[self.state])
        earned = self._visits(mixer @ self.transitions) * (mixer @ self.rewards)
        earned = earned if self.cap is None else earned.clip(max=self.cap)
        return float(min(earned[s].sum() - self.beta * earned[s].var() for s in self.members()))

    def _visits(self, chain: sp.csr_array) -> np.ndarray:
        step = sp.csr_array(self.discount * chain.T)
        step.data[step.data < 1e-100] = 0
        step.eliminate_zeros()
        if self.discount > 0.95:
            # The matrix is diagonally dominant. Pivots on its diagonal keep the digits of rarely
            # visited states, and keep a hub's row from filling the factors.
            matrix = sp.csc_array(sp.eye_array(self.n_states) - step)
            factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            return factors.solve(self.initial)
        # A block model's LU factors fill in, while this series needs a few hundred terms.
        visits, term = self.initial.copy(), self.initial
        while term.sum() > 1e-13:
            term = step @ term
            visits += term
        return visits


def shortfall(value: float, optimum: float) -> float:
    return (optimum - value) / max(abs(optimum), abs(value), 1e-300)
