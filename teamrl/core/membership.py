"""Which teams earn in a state. All that maps between states and teams is here.

Either each state has one team, or the teams *share* the states and each has its own rewards. Who
*acts* in a state is another question, which `TeamMDP.teams` answers for turns, shards and colours.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from teamrl.core.linalg.sparse import host, tensor, to_torch
from teamrl.core.state_actions import StateActions

TERMINAL = -1  # in place of a team: nobody earns in a terminal state


@dataclass(frozen=True)
class Membership:
    """On the host. The fields are those of a `TeamMDP`."""

    teams: np.ndarray
    n_teams: int
    rewards: np.ndarray
    team_rewards: np.ndarray | None = None
    shares: np.ndarray | None = None

    @property
    def shares_states(self) -> bool:
        return self.team_rewards is not None

    @property
    def magnified(self) -> np.ndarray:
        """What turns each team's part of the occupancy into what its utility sees: a member's."""
        return np.ones(self.n_teams) if self.shares is None else 1 / self.shares

    @property
    def largest_reward(self) -> float:
        """In magnitude, of any one team."""
        return float(np.abs(self.rewards if self.team_rewards is None else self.team_rewards).max())

    def owned(self) -> list[np.ndarray]:
        """The states that each team acts in, ascending. Shared ones go to the first."""
        order = np.argsort(self.teams, kind="stable")
        return np.split(order, np.searchsorted(self.teams[order], np.arange(self.n_teams)))[1:]

    def states(self) -> list[np.ndarray]:
        """The states that each team's utility sees, ascending."""
        return [np.arange(len(self.teams))] * self.n_teams if self.shares_states else self.owned()

    def sizes(self) -> np.ndarray:
        """Each team's number of states."""
        if self.shares_states:
            return np.full(self.n_teams, len(self.teams))
        return np.bincount(self.teams - TERMINAL, minlength=self.n_teams + 1)[1:]

    def rewards_of(self, team: int) -> np.ndarray:
        """(S, A), of which the rows of the team's states are its own."""
        return self.rewards if self.team_rewards is None else self.team_rewards[team]

    def earnings(self, occupancy: np.ndarray) -> list[np.ndarray]:
        """What each team, or a member of each group, earns in each of its states."""
        each = enumerate(zip(self.states(), self.magnified, strict=True))
        return [k * (occupancy[own] * self.rewards_of(i)[own]).sum(1) for i, (own, k) in each]

    def separated(self) -> np.ndarray:
        """(n, S, A), whose products with an occupancy are the linear utilities. For few teams."""
        if self.team_rewards is not None:
            return self.team_rewards
        own = self.teams == np.arange(self.n_teams)[:, None]
        return (own * self.magnified[:, None])[..., None] * self.rewards

    def paid(self, state: int, action: int) -> np.ndarray:
        """What each team gets for one action."""
        if self.team_rewards is not None:
            return self.team_rewards[:, state, action].copy()
        own = np.arange(self.n_teams) == self.teams[state]
        return np.where(own, self.rewards[state, action], 0.0)

    def credit(
        self, earned: np.ndarray, rows: np.ndarray, pairs: tuple[np.ndarray, ...], worth: Any
    ) -> None:
        """Add `worth` times the rewards of (states, actions) to distinct `rows` of `earned`."""
        if self.team_rewards is not None:
            earned[rows] += (worth * self.team_rewards[:, pairs[0], pairs[1]]).T
        else:
            earned[rows, self.teams[pairs[0]]] += worth * self.rewards[pairs]


class TensorMembership:
    """The same on a device, for the state vectors and pair vectors of a `TensorMDP`.

    `earning` is 1 in the states that count for a team, and 0 in terminal ones. The other methods
    treat a terminal state as the first team's, which is harmless where it has no reward.
    Teams that share the states own none: `owners` is then 0, and all count as the first team's.
    """

    def __init__(self, membership: Membership, states: np.ndarray, pairs: StateActions) -> None:
        self._teams, self._count = membership.teams[states], membership.n_teams
        self._pairs, self._device = pairs, pairs.state.device
        self._of_state = tensor(np.maximum(self._teams, 0), self._device)
        self.earning = tensor((self._teams != TERMINAL).astype(np.float64), self._device)
        self.owners = 0 if membership.shares_states else membership.n_teams

    def sums(self, x: Tensor) -> Tensor:
        """A state vector summed over each team, (n,) or (n, k); 0 for other ranks' teams."""
        return self._summer @ x

    def to_states(self, y: Tensor) -> Tensor:
        """(n, ...) to (S, ...): each state gets its team's entry."""
        return y.index_select(0, self._of_state)

    def to_pairs(self, y: Tensor) -> Tensor:
        """(n, ...) to (N, ...): each pair gets its team's entry."""
        return y.index_select(0, self._of_pair)

    def add_states_to_columns(self, x: Tensor, columns: Tensor) -> Tensor:
        """Add each entry of a state vector to its team's column of an (S, n or more) tensor."""
        return columns.scatter_add_(1, self._of_state[:, None], x[:, None])

    def add_pairs_to_columns(self, x: Tensor, columns: Tensor) -> Tensor:
        """The same for a pair vector."""
        return columns.scatter_add_(1, self._of_pair[:, None], x[:, None])

    def host_to_pairs(self, y: np.ndarray) -> np.ndarray:
        """`to_pairs` in NumPy."""
        return y.take(self._host_of_pair)

    def host_pair_sums(self, x: np.ndarray, length: int) -> np.ndarray:
        """A pair vector summed over each team, in NumPy, and padded with zeros to `length`."""
        return np.bincount(self._host_of_pair, x, length)

    def pair_blocks(self) -> tuple[Tensor, list[int]]:
        """An order of the pairs in which each team's lie together, and the blocks' sizes."""
        sizes = self._of_pair.bincount().tolist()
        return self._of_pair.argsort(stable=True), [size for size in sizes if size]

    @cached_property
    def _of_pair(self) -> Tensor:
        return self._pairs.spread(self._of_state)

    @cached_property
    def _host_of_pair(self) -> np.ndarray:
        return host(self._of_pair)

    @cached_property
    def _summer(self) -> Tensor:
        teams, shape = self._teams, (self._count, self._pairs.states)
        states = np.flatnonzero(teams != TERMINAL)
        entries = (np.ones(len(states)), (teams[states], states))
        return to_torch(sp.csr_array(entries, shape), self._device)
