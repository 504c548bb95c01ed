"""Which teams earn in a state. All that maps between states and teams is here.

There is just one a state, so the teams' gradients fit in one pair vector. Who *acts* in a
state is another question, which `TeamMDP.teams` answers for turns, shards, files and colours.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from teamrl.core.linalg.sparse import host, tensor, to_torch
from teamrl.core.state_actions import StateActions

TERMINAL = -1  # in place of a team: nobody earns in a terminal state


@dataclass(frozen=True)
class Membership:
    """On the host. `teams` has each state's team, by index, or `TERMINAL`."""

    teams: np.ndarray
    n_teams: int

    def states(self) -> list[np.ndarray]:
        """Each team's states, ascending."""
        order = np.argsort(self.teams, kind="stable")
        return np.split(order, np.searchsorted(self.teams[order], np.arange(self.n_teams)))[1:]

    def sizes(self) -> np.ndarray:
        """Each team's number of states."""
        return np.bincount(self.teams - TERMINAL, minlength=self.n_teams + 1)[1:]

    def among(self, states: np.ndarray) -> "Membership":
        return Membership(self.teams[states], self.n_teams)

    def split(self, state: int, reward: float) -> np.ndarray:
        """What each team gets of a reward in `state`."""
        return np.where(np.arange(self.n_teams) == self.teams[state], reward, 0.0)

    def credit(
        self, earned: np.ndarray, rows: np.ndarray, states: np.ndarray, rewards: np.ndarray
    ) -> None:
        """Add rewards in `states`, none terminal, to distinct `rows` of an (any, n) table."""
        earned[rows, self.teams[states]] += rewards


class TensorMembership:
    """The same on a device, for the state vectors and pair vectors of a `TensorMDP`.

    `earning` is 1 in the states that count for a team, and 0 in terminal ones. The other methods
    treat a terminal state as the first team's, which is harmless where it has no reward.
    """

    def __init__(self, membership: Membership, pairs: StateActions) -> None:
        self._membership, self._pairs, self._device = membership, pairs, pairs.state.device
        self._of_state = tensor(np.maximum(membership.teams, 0), self._device)
        self.earning = tensor((membership.teams != TERMINAL).astype(np.float64), self._device)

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
        teams, shape = self._membership.teams, (self._membership.n_teams, self._pairs.states)
        states = np.flatnonzero(teams != TERMINAL)
        entries = (np.ones(len(states)), (teams[states], states))
        return to_torch(sp.csr_array(entries, shape), self._device)
