"""The two ways to make transitions from links: the paper's random recipe, and a patrol's routes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core.errors import InputError, unknown
from teamrl.envs import limits
from teamrl.envs.options import ACTIONS, SLIP, NetworkOptions

DYNAMICS = ("random", "route")
_BATCH = 2**20  # transitions drawn at once, which bounds the temporary arrays


class Links(NamedTuple):
    """Node k links to `ends[starts[k]:starts[k + 1]]`, ascending. Every node has a link."""

    starts: np.ndarray
    ends: np.ndarray


class Rows(NamedTuple):
    """Some states' share of a model: (n·A, S) transitions, (n, A) rewards, (n,) start weights."""

    transitions: sp.csr_array
    rewards: np.ndarray
    weights: np.ndarray


def index_type(largest: float) -> type[np.signedinteger]:
    return np.int32 if largest < 2**31 else np.int64


def links(tails: np.ndarray, heads: np.ndarray, nodes: range, states: int) -> Links:
    """The links out of `nodes`, with repeats merged. A node with no way out links to itself."""
    tails = tails.astype(np.int64) - nodes.start
    stuck = np.flatnonzero(np.bincount(tails, minlength=len(nodes)) == 0)
    keys = np.concatenate([tails * states + heads, stuck * states + stuck + nodes.start])
    keys.sort()
    keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
    starts = np.searchsorted(keys, np.arange(len(nodes) + 1) * states)
    return Links(starts, (keys % states).astype(index_type(states)))


def is_route(options: NetworkOptions) -> bool:
    """Whether the dynamics are `route`. An option of the other dynamics is refused."""
    dynamics, actions, slip = options.dynamics, options.actions, options.slip
    if dynamics is not None and dynamics not in DYNAMICS:
        raise unknown("dynamics", dynamics, DYNAMICS)
    limits.whole(options.seed, "seed", 0)
    limits.whole(actions, "actions")
    if limits.within(slip, "slip", 0, 1) == 1:
        raise InputError("slip must be below 1, or no move would ever succeed.")
    if dynamics == "route" and actions != ACTIONS:
        raise InputError("actions applies to random dynamics; a route has one action a link.")
    if dynamics != "route" and slip != SLIP:
        raise InputError("slip applies to route dynamics only; add dynamics='route'.")
    return dynamics == "route"


def random_rows(parts: list[tuple[int, Links]], states: int, actions: int, seed: int) -> Rows:
    """The paper's recipe: P(·|s,a) random on the links of s, and r and ξ uniform on (0, 1].

    Each numbered part draws from its own stream, so its rows do not depend on the other parts.
    """
    degrees = np.concatenate([np.diff(part.starts) for _, part in parts])
    total = int(degrees.sum()) * actions
    limits.check_model(len(degrees), actions, total)
    index = index_type(max(total, states))
    starts = np.concatenate([[0], np.cumsum(np.repeat(degrees, actions))]).astype(index)
    data, columns = np.empty(total), np.empty(total, index)
    rewards, weights = np.empty((len(degrees), actions)), np.empty(len(degrees))
    first = 0
    for number, part in parts:
        stream = np.random.Generator(np.random.PCG64([seed, number]))
        last = first + len(part.starts) - 1
        rewards[first:last] = 1 - stream.random((last - first, actions))
        weights[first:last] = 1 - stream.random(last - first)
        bounds = starts[first * actions : last * actions + 1]
        sources = np.repeat(part.starts[:-1], actions)
        step = max(1, _BATCH * len(sources) // int(bounds[-1] - bounds[0]))
        for row in range(0, len(sources), step):
            cuts = bounds[row : row + step + 1]
            lengths, span = np.diff(cuts), slice(cuts[0], cuts[-1])
            shift = np.repeat(sources[row : row + step] - cuts[:-1], lengths)
            columns[span] = part.ends[shift + np.arange(cuts[0], cuts[-1])]
            drawn = 1 - stream.random(len(shift))
            totals = np.add.reduceat(drawn, cuts[:-1] - cuts[0])
            np.divide(drawn, np.repeat(totals, lengths), out=data[span])
        first = last
    matrix = sp.csr_array((data, columns, starts), shape=(len(degrees) * actions, states))
    return Rows(matrix, rewards, weights)


def route_rows(
    tails: np.ndarray, moves: np.ndarray, heads: np.ndarray, shape: tuple[int, int], slip: float
) -> sp.csr_array:
    """Action `moves[k]` goes from `tails[k]` to `heads[k]`, or with probability `slip` stays."""
    states, actions = shape
    advice = " (with route dynamics, as many actions as the busiest node has links)"
    limits.check_model(states, actions, 2 * len(tails), advice)
    rows = np.tile(tails.astype(np.int64) * actions + moves, 2)
    chances = np.repeat([1 - slip, slip], len(tails))
    columns = np.concatenate([heads, tails])
    return sp.csr_array((chances, (rows, columns)), shape=(states * actions, states))
