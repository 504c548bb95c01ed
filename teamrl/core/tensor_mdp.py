"""A model on a device, in the form that the solvers work on."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.clock import Clock
from teamrl.core.errors import InputError
from teamrl.core.linalg import fill
from teamrl.core.linalg.krylov import Krylov, flat_dot
from teamrl.core.linalg.sparse import csr, tensor, to_torch
from teamrl.core.membership import TensorMembership
from teamrl.core.model import TeamMDP
from teamrl.core.state_actions import StateActions


class ChainPattern(NamedTuple):
    """The pattern that every policy's chain P_π shares, and how to fill it."""

    mixer: Tensor  # policy → the values of P_πᵀ
    backward: tuple[Tensor, Tensor]  # CSR indices of P_πᵀ
    forward: tuple[Tensor, Tensor]  # CSR indices of P_π
    order: Tensor  # the values of P_π are those of P_πᵀ in this order


class TensorMDP:
    """The S states of `mdp` that some policy can reach, and their N available state-action pairs.

    A *state vector* has shape (S,) or (S, k) and a *pair vector* (N,) or (N, k). The flow
    constraint is `flow(mu) = initial`. If `mdp` is a shard, these are this rank's states, and
    `total` and `peak` reduce over all ranks.
    """

    def __init__(self, mdp: TeamMDP, device: Any = "cpu") -> None:
        with mdp.ranks.agreed():
            self.device = _device(mdp.ranks.own_device(device))
        if mdp.ranks.count > 1 and self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        part = mdp.reachable()
        self.mdp, self.ranks, self.idle = mdp, part.ranks, part.idle
        self.total, self.peak = self.ranks.total, self.ranks.peak
        self.discount, self.criterion, self.n_teams = mdp.discount, mdp.criterion, mdp.n_teams

        self.pair_index = part.pairs  # into the flat (S, A) table of `mdp`
        counts = np.bincount(part.pairs // mdp.n_actions, minlength=mdp.n_states)[part.states]
        self.pairs = StateActions(counts, self.device)
        self.teams = TensorMembership(mdp.membership.among(part.states), self.pairs)
        self.n_states, self.n_pairs = self.pairs.states, self.pairs.size

        self.host_transitions = part.transitions
        self.transitions = to_torch(part.transitions, self.device)
        self.rewards = self.flatten(mdp.rewards)
        self.initial = tensor(mdp.initial[part.states], self.device)
        self.largest_reward = self.largest(tensor(mdp.rewards, self.device))

        self.clock = Clock(self.ranks, self.device)
        self.krylov = Krylov(self.ranks, self.criterion.horizon)
        # Once set, chains are factorised without a long iterative solve being tried first.
        self.mixes_slowly = False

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

    def backup(self, base: Tensor, values: Tensor, keep: float = 1.0) -> Tensor:
        """The Bellman backup keep · base + discount · P values, of a pair and a state vector."""
        multiply = torch.addmv if values.ndim == 1 else torch.addmm
        wide = self.ranks.gather(values)
        return multiply(base, self.transitions, wide, beta=keep, alpha=self.discount)

    def shaping(self, values: Tensor) -> Tensor:
        """discount · P V − V(s), which is −Aᵀ V: what turns a reward into an advantage."""
        return self.backup(self.pairs.spread(values), values, -1.0)

    def arrivals(self, mu: Tensor) -> Tensor:
        """discount · Pᵀ mu."""
        return self.ranks.scatter(self._transposed @ mu).mul_(self.discount)

    def flow(self, mu: Tensor) -> Tensor:
        """A mu = Σₐ mu − discount · Pᵀ mu."""
        return self.pairs.sum(mu) - self.arrivals(mu)

    def dot(self, a: Tensor, b: Tensor) -> float:
        """The inner product over all entries and all ranks."""
        return self.total(flat_dot(a, b)).item()

    def largest(self, x: Tensor) -> float:
        """The largest magnitude over all entries and all ranks."""
        return self.peak(x.abs().max()).item()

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
    def _host_transposed(self) -> sp.csr_array:
        # Stored, because torch converts a transposed CSR matrix again on every product.
        return self.host_transitions.tocsc().T

    @cached_property
    def _transposed(self) -> Tensor:
        return to_torch(self._host_transposed, self.device)

    @cached_property
    def chain_pattern(self) -> ChainPattern:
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

        return ChainPattern(
            csr(place(runs), whole.col_indices(), whole.values(), (len(columns), self.n_pairs)),
            (place(rows), place(columns)),
            (place(out.indptr), place(out.indices)),
            place(out.data),
        )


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
