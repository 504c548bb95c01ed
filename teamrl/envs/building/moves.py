"""The graph of a model's possible moves."""

import numpy as np
import scipy.sparse as sp

from teamrl.core.model import TeamMDP


def neighbours(mdp: TeamMDP) -> sp.csr_array:
    """Which states lead to which others, in either direction, among those that are not terminal."""
    starts = mdp.transitions.indptr[:: mdp.n_actions].copy()
    moves = (np.ones(mdp.transitions.nnz, bool), mdp.transitions.indices.copy(), starts)
    live = np.flatnonzero(~mdp.terminal)
    linked = sp.csr_array(moves, shape=(mdp.n_states, mdp.n_states))[live][:, live]
    upper = sp.triu(linked + linked.T, k=1, format="csr")
    return sp.csr_array(upper + upper.T)
