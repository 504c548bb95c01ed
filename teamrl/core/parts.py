"""A model taken apart by team, and put together again."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from teamrl.core.membership import TERMINAL
from teamrl.core.model import Owned, TeamMDP


@dataclass(frozen=True)
class Outline:
    """What a model is apart from its rows."""

    discount: float
    state_names: Sequence[Any]
    action_names: Sequence[Any]
    team_names: list[Any]
    actions_are_links: bool = False
    notices: Sequence[str] = ()
    positions: np.ndarray | None = None

    @staticmethod
    def of(mdp: TeamMDP) -> "Outline":
        """Of the whole model, even if `mdp` is one rank's share of it."""
        return Outline(
            mdp.discount,
            mdp.all_state_names,
            mdp.action_names,
            mdp.team_names,
            mdp.actions_are_links,
            mdp.notices,
            mdp.positions,
        )


@dataclass(frozen=True)
class ModelPart:
    """The rows of n states, ascending: (n·A, S) transitions, (n, A) rewards, and (n,) the rest."""

    states: np.ndarray
    teams: np.ndarray
    transitions: sp.csr_array
    rewards: np.ndarray
    initial: np.ndarray

    def digest(self) -> str:
        digest, matrix = hashlib.sha256(), self.transitions
        index = np.int32 if matrix.shape[1] < 2**31 else np.int64
        for array in (
            *(self.states.astype(index, copy=False), np.diff(matrix.indptr).astype(np.int32)),
            *(matrix.data, matrix.indices.astype(index, copy=False), self.rewards, self.initial),
        ):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:32]


def part_of(mdp: TeamMDP, states: np.ndarray) -> ModelPart:
    """These states' rows, in the whole model's indices. A run of states shares `mdp`'s memory."""
    ranks, matrix, actions = mdp.ranks, mdp.transitions, mdp.n_actions
    if states[-1] - states[0] == len(states) - 1:
        starts = matrix.indptr[states[0] * actions : (states[-1] + 1) * actions + 1]
        span = slice(starts[0], starts[-1])
        data, columns, starts = matrix.data[span], matrix.indices[span], starts - starts[0]
    else:
        rows = matrix[_pairs(states, actions)]
        data, columns, starts = rows.data, rows.indices, rows.indptr
    # Filled in afterwards, because SciPy's constructor would copy a view.
    moves = sp.csr_array((len(states) * actions, ranks.states(mdp.n_states)))
    moves.data, moves.indices, moves.indptr = data, ranks.numbers(columns), starts
    return ModelPart(
        ranks.numbers(states), mdp.teams[states], moves, mdp.rewards[states], mdp.initial[states]
    )


def team_parts(mdp: TeamMDP) -> Iterator[tuple[int, ModelPart]]:
    """Each team that `mdp` holds states of, by index, after the `TERMINAL` states if any."""
    for team, states in enumerate(
        [np.flatnonzero(mdp.terminal), *mdp.membership.owned()], TERMINAL
    ):
        if len(states):
            yield team, part_of(mdp, states)


def merged(parts: list[ModelPart]) -> ModelPart:
    """One part with the rows of all. The list is emptied, so that its memory can be freed."""
    parts.sort(key=lambda part: part.states[0])
    states, teams, rewards, initial = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("states", "teams", "rewards", "initial")
    )
    matrix = sp.vstack([part.transitions for part in parts], format="csr")
    parts.clear()
    if (np.diff(states) > 0).all():
        return ModelPart(states, teams, matrix, rewards, initial)
    order = np.argsort(states)
    rows = matrix[_pairs(order, rewards.shape[1])]
    return ModelPart(states[order], teams[order], rows, rewards[order], initial[order])


def model_of(outline: Outline, whole: ModelPart) -> TeamMDP:
    """The model whose rows are all in `whole`, which it takes over."""
    mdp = TeamMDP(
        Owned(whole.transitions),
        whole.rewards,
        whole.teams,
        discount=outline.discount,
        initial=whole.initial,
        terminal=whole.teams == TERMINAL,
        state_names=outline.state_names,
        action_names=outline.action_names,
    )
    mdp.team_names, mdp.actions_are_links = list(outline.team_names), outline.actions_are_links
    if outline.positions is not None:
        mdp.place(outline.positions)
    mdp.notices[:0] = outline.notices
    return mdp


def _pairs(states: np.ndarray, actions: int) -> np.ndarray:
    return (states.astype(np.int64)[:, None] * actions + np.arange(actions)).ravel()
