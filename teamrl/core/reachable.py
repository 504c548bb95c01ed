"""The part of a model that some policy can reach, which is all that the solvers work on.

Leaving the other states out keeps them from loosening the bound, and gives the occupancies an
interior.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from teamrl.core.ranks import Ranks


class Reachable(NamedTuple):
    """`states` and `pairs` are indices into the model's states and its (S, A) table.

    `transitions` has a row for each of those pairs, and its columns are numbered as `ranks` says.
    A rank that no policy reaches is `idle`: it keeps one state, since no vector may be empty.
    """

    states: np.ndarray
    pairs: np.ndarray
    transitions: sp.csr_array
    ranks: Ranks
    idle: bool = False


def search(transitions: sp.csr_array, starts: np.ndarray) -> np.ndarray:
    """A mask of the states that (S·A, S) `transitions` lead to from those in the mask `starts`."""
    if starts.all():
        return starts
    # One more node, which leads to every start state, makes this a single search.
    size, index = len(starts), transitions.indices.dtype
    columns = np.concatenate([transitions.indices, np.flatnonzero(starts).astype(index)])
    rows = np.append(transitions.indptr[:: transitions.shape[0] // size], len(columns))
    graph = sp.csr_array((np.ones(len(columns)), columns, rows.astype(index)), (size + 1,) * 2)
    reached = starts.copy()
    reached[breadth_first_order(graph, size, return_predecessors=False)[1:]] = True
    return reached


def restrict(
    transitions: sp.csr_array, available: np.ndarray, kept: np.ndarray, ranks: Ranks
) -> Reachable:
    """The states in the mask `kept`, and their available pairs. If all are, no entry is copied."""
    states, everything = np.flatnonzero(kept), kept.all()
    pairs = np.flatnonzero(available if everything else available & kept[:, None])
    if not everything:
        transitions = sp.csr_array(transitions[pairs][:, states])
    elif len(pairs) < transitions.shape[0]:
        starts = np.append(transitions.indptr[pairs], transitions.indptr[-1:])
        shape = (len(pairs), transitions.shape[1])
        transitions = sp.csr_array((transitions.data, transitions.indices, starts), shape)
    return Reachable(states, pairs, transitions, ranks)
