"""Whole models that have a shard's states and names but not its P, for tables and pictures."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from teamrl.core.model import TeamMDP
from teamrl.core.parts import ModelPart, Outline, model_of
from teamrl.distributed.shard import Shard

_TRACE = 1e-100  # keeps a link that is never taken in the picture


def labelled(shard: Shard) -> TeamMDP:
    """One transition for each available pair: enough to read a table of states and actions."""
    pairs, moves = np.flatnonzero(shard.available), shard.transitions
    first, last = moves.indices[moves.indptr[pairs]], moves.indices[moves.indptr[pairs + 1] - 1]
    # An action that is a link is named after the state that it leads to.
    heads = np.zeros(shard.available.shape, shard.states.dtype)
    heads.flat[pairs] = shard.ranks.numbers(
        np.where(first != pairs // shard.n_actions, first, last)
    )
    whole = shard.whole(heads + shard.available).ravel()
    rows = np.flatnonzero(whole)
    shape = (len(whole), len(whole) // shard.n_actions)
    matrix = sp.csr_array((np.ones(len(rows)), (rows, whole[rows] - 1)), shape)
    return _model(shard, Outline.of(shard), matrix)


def linked(
    shard: Shard, occupancy: np.ndarray, most_states: int, most_links: int
) -> TeamMDP | None:
    """One action, which moves as `occupancy` does; None for a larger network."""
    ranks, size = shard.ranks, shard.ranks.states(shard.n_states)
    if sum(ranks.everyone(int((~shard.terminal).sum()))) > most_states:
        return None
    moves = shard.transitions
    tails = np.repeat(shard.states.astype(np.int64), np.diff(moves.indptr[:: shard.n_actions]))
    keys, link = np.unique(tails * size + ranks.numbers(moves.indices), return_inverse=True)
    if sum(ranks.everyone(len(keys))) > 2 * (most_links + size):
        return None
    tails, heads = np.divmod(np.concatenate(ranks.deliver([keys] * ranks.count)), size)
    taken = np.repeat(occupancy.ravel().clip(_TRACE), np.diff(moves.indptr)) * moves.data
    flows = np.concatenate(ranks.deliver([np.bincount(link, taken)] * ranks.count)).clip(_TRACE)
    matrix = sp.csr_array((flows / np.bincount(tails, flows)[tails], (tails, heads)), (size, size))
    return _model(shard, replace(Outline.of(shard), action_names=range(1)), matrix)


def _model(shard: Shard, outline: Outline, matrix: sp.csr_array) -> TeamMDP:
    size = matrix.shape[1]
    teams, initial = shard.whole(shard.teams), shard.whole(shard.initial)
    rewards = np.zeros((size, len(outline.action_names)))
    return model_of(outline, ModelPart(np.arange(size), teams, matrix, rewards, initial))
