"""Copies of a model side by side, as groups have them, and the way back to one."""

import copy
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from teamrl.core import arrays
from teamrl.core.errors import InputError
from teamrl.core.membership import TERMINAL

if TYPE_CHECKING:
    from teamrl.core.model import TeamMDP


def side_by_side(
    mdp: "TeamMDP", initial: np.ndarray, rewards: np.ndarray | None = None
) -> "TeamMDP":
    """As many copies as `initial` covers, each a team, with numbered states and nothing checked.

    `rewards` has the rows of all of them, and is by default the model's own in each.
    """
    count, other = len(initial) // mdp.n_states, copy.copy(mdp)
    other.n_states, other.n_teams, other.team_names = len(initial), count, list(range(count))
    other.transitions = arrays.pair_rows(
        _block_diagonal(mdp.transitions, count), "state-first", "transitions", copy=False
    )
    other.state_names, other.notices = range(len(initial)), list(mdp.notices)
    other.team_rewards, other.grouped, other.initial = None, False, initial
    for name in ("rewards", "available", "terminal", "durations", "positions"):
        if (array := getattr(mdp, name)) is not None:
            setattr(other, name, np.tile(array, (count, 1)[: array.ndim]))
    other.rewards = other.rewards if rewards is None else rewards
    other.teams = np.where(other.terminal, TERMINAL, np.arange(count).repeat(mdp.n_states))
    for array in vars(other).values():
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return other


def require_copies(mdp: "TeamMDP") -> None:
    """Refuse a saved model that claims to be grouped, unless no group can reach another."""
    block = np.arange(mdp.n_states) * mdp.n_teams // mdp.n_states
    moves = mdp.transitions.tocoo()
    if (
        mdp.n_states % mdp.n_teams
        or mdp.membership.shares_states
        or ((mdp.teams != block) & ~mdp.terminal).any()
        or (block[moves.row // mdp.n_actions] != block[moves.col]).any()
        or not all(type(name) is tuple and len(name) == 2 for name in mdp.state_names)
    ):
        raise InputError("its groups do not each have their own copy of the states.")


def of_one_member(mdp: "TeamMDP") -> "TeamMDP":
    """The model that a grouped one was made from, with the population's start."""
    size, other = mdp.n_states // mdp.n_teams, as_one_team(mdp)
    other.transitions = sp.csr_array(mdp.transitions[: size * mdp.n_actions, :size])
    for name in ("rewards", "available", "terminal", "durations", "positions", "teams"):
        if (array := getattr(mdp, name)) is not None:
            setattr(other, name, array[:size])
    other.state_names = [state for _, state in mdp.state_names[:size]]
    other.n_states, other.initial = size, mdp.initial.reshape(-1, size).sum(0)
    return other


def as_one_team(mdp: "TeamMDP") -> "TeamMDP":
    """The model with one team, which earns the total reward."""
    other = copy.copy(mdp)
    other.team_rewards, other.n_teams, other.team_names, other.grouped = None, 1, [0], False
    other.teams = np.where(mdp.terminal, TERMINAL, 0)
    return other


def for_all(mdp: "TeamMDP", table: np.ndarray) -> np.ndarray:
    """A table on one member's states, repeated for each group. Any other stays as it is."""
    if mdp.grouped and table.ndim and len(table) * mdp.n_teams == mdp.n_states:
        return np.concatenate([table] * mdp.n_teams)
    return table


def _block_diagonal(matrix: sp.csr_array, count: int) -> sp.csr_array:
    """SciPy's own takes a step in Python for each block."""
    number, (rows, columns) = np.arange(count)[:, None], matrix.shape
    indices = (matrix.indices + columns * number).ravel()
    starts = np.append(0, matrix.indptr[1:] + matrix.nnz * number)
    shape = (rows * count, columns * count)
    return sp.csr_array((np.tile(matrix.data, count), indices, starts), shape)
