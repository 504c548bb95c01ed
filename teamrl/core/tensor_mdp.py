"""A model on a device, in the form that the solvers work on."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import breadth_first_order
from torch import Tensor

from teamrl.core.clock import Clock
from teamrl.core.errors import InputError
from teamrl.core.linalg import fill
from teamrl.core.linalg.sparse import csr, tensor, to_torch
from teamrl.core.model import TeamMDP
from teamrl.core.ranks import Ranks
from teamrl.core.state_actions import Pairs


class Links(NamedTuple):
    """The pattern that every policy's chain P_π shares, and how to fill it."""

    mixer: Tensor  # policy → the values of P_πᵀ
    backward: tuple[Tensor, Tensor]  # CSR indices of P_πᵀ
    forward: tuple[Tensor, Tensor]  # CSR indices of P_π
    order: Tensor  # the values of P_π are those of P_πᵀ in this order


class Space:
    """The S states that some policy can reach and their N available pairs.

    A *state vector* has shape (S,) or (S, k) and a *pair vector* (N,) or (N, k). Leaving the
    other states out keeps them from loosening the bound, and gives the occupancies an interior.
    The flow constraint is `flow(mu) = initial`.
    """

    def __init__(self, mdp: TeamMDP, device: Any = "cpu", ranks: Ranks | None = None) -> None:
        self.mdp, self.device, self.ranks = mdp, _device(device), ranks or Ranks()
        self.total, self.peak = self.ranks.total, self.ranks.peak
        self.discount, self.n_teams = mdp.discount, mdp.n_teams
        self.horizon = 1 / (1 - mdp.discount)
        kept = _reachable(mdp) if self.ranks.count == 1 else np.ones(mdp.n_states, bool)
        used = mdp.available if kept.all() else mdp.available & kept[:, None]
        self.state_index, self.pair_index = np.flatnonzero(kept), np.flatnonzero(used)
        self.host_transitions = _restrict(mdp.transitions, kept, self.pair_index)
        self.transitions = to_torch(self.host_transitions, self.device)
        counts = np.bincount(self.pair_index // mdp.n_actions, minlength=len(kept))[kept]
        self.pairs = Pairs(counts, self.device)
        self.n_states, self.n_pairs = self.pairs.states, self.pairs.size
        self.rewards = self.flatten(mdp.rewards)
        self.initial = tensor(mdp.initial[kept], self.device)

        teams = mdp.teams[kept]
        # A terminal state counts as the first team's; nothing is ever earned there.
        self.team = tensor(np.maximum(teams, 0), self.device)
        self.member = tensor((teams >= 0).astype(np.float64), self.device)
        self.reward_size = self.largest(tensor(mdp.rewards, self.device)) * self.horizon
        # What the solves of chain.py keep from one policy to the next.
        self.mixes_slowly, self.noise = False, self.initial[:0]
        self.clock = Clock(self.ranks, self.device)

    def tensor(self, array: Any) -> Tensor:
        """A small host array on the device."""
        return torch.from_numpy(np.array(array, np.float64)).to(self.device)

    def flatten(self, table: np.ndarray) -> Tensor:
        """An (S, A) table of the model as a pair vector."""
        return tensor(table.reshape(-1)[self.pair_index].astype(np.float64), self.device)

    def table(self, x: Tensor) -> Tensor:
        """A pair vector as an (S, A) table of the model, with 0 on the pairs left out."""
        table = x.new_zeros(self.mdp.available.shape)
        table.view(-1)[tensor(self.pair_index, self.device)] = x
        return table

    def ahead(self, base: Tensor, values: Tensor, keep: float = 1.0) -> Tensor:
        """keep · base + discount · P values, for a pair vector and a state vector."""
        multiply = torch.addmv if values.ndim == 1 else torch.addmm
        wide = self.ranks.gather(values)
        return multiply(base, self.transitions, wide, beta=keep, alpha=self.discount)

    def shaping(self, values: Tensor) -> Tensor:
        """discount · P V − V(s), which is −Aᵀ V: what turns a reward into an advantage."""
        return self.ahead(self.pairs.spread(values), values, -1.0)

    def arrivals(self, mu: Tensor) -> Tensor:
        """discount · Pᵀ mu."""
        return self.ranks.scatter(self._transposed @ mu).mul_(self.discount)

    def flow(self, mu: Tensor) -> Tensor:
        """A mu = Σₐ mu − discount · Pᵀ mu."""
        return self.pairs.sum(mu) - self.arrivals(mu)

    def team_sums(self, x: Tensor) -> Tensor:
        """A state vector summed over each team, (n,) or (n, k); 0 for other ranks' teams."""
        return self._teams @ x

    def dot(self, a: Tensor, b: Tensor) -> float:
        """The inner product over all entries and all ranks."""
        return self.total(flat_dot(a, b)).item()

    def largest(self, x: Tensor) -> float:
        """The largest magnitude over all entries and all ranks."""
        return self.peak(x.abs().max()).item()

    @cached_property
    def pair_team(self) -> Tensor:
        return self.pairs.spread(self.team)

    @cached_property
    def host_flow(self) -> sp.csr_array:
        """Aᵀ, with a row for each pair and sorted columns. In one process only."""
        host, state = self.host_transitions, self.pairs.state.cpu().numpy()
        leaving = (np.ones(self.n_pairs), state, np.arange(self.n_pairs + 1, dtype=state.dtype))
        flow = sp.csr_array(leaving, host.shape) - self.discount * host
        flow.sort_indices()
        return flow

    @cached_property
    def levels(self) -> fill.Levels:
        """Of the graph of all moves. In one process only."""
        host, shape = self.host_transitions, (self.n_states, self.n_states)
        starts = host.indptr[self.pairs.starts.cpu().numpy()]
        return fill.search(sp.csr_array((host.data, host.indices, starts), shape))

    @cached_property
    def _teams(self) -> Tensor:
        teams = self.mdp.teams[self.state_index]
        states = np.flatnonzero(teams >= 0)
        entries = (np.ones(len(states)), (teams[states], states))
        return to_torch(sp.csr_array(entries, (self.n_teams, self.n_states)), self.device)

    @cached_property
    def _host_transposed(self) -> sp.csr_array:
        # Stored, because torch converts a transposed CSR matrix again on every product.
        return self.host_transitions.tocsc().T

    @cached_property
    def _transposed(self) -> Tensor:
        return to_torch(self._host_transposed, self.device)

    @cached_property
    def links(self) -> Links:
        # A row of Pᵀ lists its pairs in order, so one state's pairs are a run in it. Cutting Pᵀ
        # at the runs gives the matrix that mixes actions, at no cost in memory.
        into, whole = self._host_transposed, self._transposed
        index = whole.crow_indices().dtype
        origin = self.pairs.state.index_select(0, whole.col_indices()).cpu().numpy()
        first = np.ones(into.nnz + 1, bool)
        np.not_equal(origin[1:], origin[:-1], out=first[1:-1])
        first[into.indptr] = True
        runs = np.flatnonzero(first).astype(into.indptr.dtype)
        columns, rows = origin[runs[:-1]], np.searchsorted(runs, into.indptr).astype(runs.dtype)
        del origin, first
        slots = np.arange(len(columns), dtype=runs.dtype)
        out = sp.csr_array((slots, columns, rows), (into.shape[0], self.n_states)).tocsc()

        def place(array: np.ndarray) -> Tensor:
            return tensor(array, self.device).to(index)

        return Links(
            csr(place(runs), whole.col_indices(), whole.values(), (len(columns), self.n_pairs)),
            (place(rows), place(columns)),
            (place(out.indptr), place(out.indices)),
            place(out.data),
        )


def flat_dot(a: Tensor, b: Tensor) -> Tensor:
    """This rank's sum of a ∘ b. On short vectors a reshape would take as long as the product."""
    return torch.dot(a, b) if a.ndim == b.ndim == 1 else torch.dot(a.reshape(-1), b.reshape(-1))


def space_of(mdp: Any, device: Any = "cpu") -> Space:
    """The space of a whole model, or of one rank's share, which makes its own."""
    return mdp.space(device) if hasattr(mdp, "ranks") else Space(mdp, device)


def _device(name: Any) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"Cannot use the device {name!r} (it must exist and support float64 and sparse CSR "
            f"tensors): {str(error).splitlines()[0][:200]}"
        ) from None
    return device


def _reachable(mdp: TeamMDP) -> np.ndarray:
    reached = mdp.initial > 0
    if reached.all() or mdp.discount == 0:
        return reached
    # One more node, which leads to every start state, makes this a single search.
    moves, size = mdp.transitions, mdp.n_states
    columns = np.concatenate([moves.indices, np.flatnonzero(reached).astype(moves.indices.dtype)])
    starts = np.append(moves.indptr[:: mdp.n_actions], len(columns)).astype(moves.indptr.dtype)
    graph = sp.csr_array((np.ones(len(columns)), columns, starts), (size + 1, size + 1))
    reached[breadth_first_order(graph, size, return_predecessors=False)[1:]] = True
    return reached


def _restrict(matrix: sp.csr_array, kept: np.ndarray, pairs: np.ndarray) -> sp.csr_array:
    if not kept.all():
        return sp.csr_array(matrix[pairs][:, np.flatnonzero(kept)])
    if len(pairs) == matrix.shape[0]:
        return matrix
    starts = np.append(matrix.indptr[pairs], matrix.indptr[-1:])
    return sp.csr_array((matrix.data, matrix.indices, starts), (len(pairs), matrix.shape[1]))
