"""A policy's table together with its model, which gives it names and draws its actions."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from teamrl.core import acting, names
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP


class Policy(acting.Predictor):
    """`table` is (S, A), or under a horizon (H, S, A). `rng` needs only NumPy's `random`."""

    def __init__(self, mdp: TeamMDP, table: np.ndarray, rng: Any) -> None:
        self.mdp, self.table, self._rng = mdp, table, rng
        self._team: int | None = None

    def __call__(self, observation: Any, step: int | None = None) -> Any:
        """Draw an action's index for a state's index, or an array of them for a batch."""
        table, states, rng = self._acting(observation)
        # No default: the first step's choices, made all shift long, are not the certified policy.
        actions = acting.draw(acting.at_step(table, step)[states], rng, False)
        return actions if states.ndim else int(actions)

    @property
    def states(self) -> list[Any]:
        """The names of the states in which this policy acts."""
        own = ~self.mdp.terminal if self._team is None else self.mdp.teams == self._team
        return [self.mdp.state_names[state] for state in np.flatnonzero(own).tolist()]

    def sample(self, state: Any, step: int | None = None) -> Any:
        """Draw an action, by name, for the state with this name.

        On a route an action is named "to X", and that may be given back as the state X.

        Raises:
            InputError: for an unknown state, or under a horizon for a missing `step`.
        """
        index = self._find(state)
        return self.mdp.action_label(index, self(index, step))

    def probabilities(self, state: Any, step: int | None = None) -> dict[Any, float]:
        """The actions that the policy takes in the state with this name, with their chances.

        Raises:
            InputError: for an unknown state, or under a horizon for a missing `step`.
        """
        index = int(self._own(np.array(self._find(state))))
        row = acting.at_step(self.table, step)[index]
        used = np.flatnonzero(row).tolist()
        return {self.mdp.action_label(index, action): float(row[action]) for action in used}

    def team(self, name: Any) -> Self:
        """One team's part, which acts in that team's states and refuses the others.

        Raises:
            InputError: for an unknown team, or if the teams share the states.
        """
        if self.mdp.membership.shares_states:
            raise InputError("These teams share the states, so no team has its own part to play.")
        part = copy.copy(self)
        part._team = names.team_index(self.mdp.team_names, name)
        part._rng = self._rng.spawn(1)[0]
        return part

    def _acting(self, states: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        return self.table, self._own(acting.indices(states, self.mdp.n_states)), self._rng

    @cached_property
    def _index(self) -> dict[str, int]:
        return {str(name): state for state, name in enumerate(self.mdp.state_names)}

    def _find(self, state: Any) -> int:
        spellings = [state]
        if self.mdp.actions_are_links and isinstance(state, str):
            spellings.append(state.removeprefix("to "))
        if self.mdp.grouped and self._team is not None:
            spellings += [(self.mdp.team_names[self._team], name) for name in spellings]
        for spelling in map(str, spellings):
            if spelling in self._index:
                return self._index[spelling]
        raise unknown("state", state, self._index)

    def _own(self, states: np.ndarray) -> np.ndarray:
        if self._team is not None and (other := self.mdp.teams[states] != self._team).any():
            raise InputError(
                f"State {self.mdp.state_names[int(states[other][0])]!r} does not belong to team "
                f"{self.mdp.team_names[self._team]!r}."
            )
        return states


def moves_of(mdp: TeamMDP, occupancy: np.ndarray) -> sp.csr_array:
    """(S, S): the expected moves from each state to each other."""
    pairs = np.arange(occupancy.size)
    taken = sp.csr_array((occupancy.ravel().clip(0), (pairs // mdp.n_actions, pairs)))
    moves = taken @ mdp.transitions
    moves.eliminate_zeros()
    return moves
