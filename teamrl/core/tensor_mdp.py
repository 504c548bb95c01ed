"""A model on a device, in the form that the solvers work on."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.clock import Clock
from teamrl.core.errors import InputError
from teamrl.core.linalg import fill
from teamrl.core.linalg.krylov import Krylov, flat_dot
from teamrl.core.linalg.sparse import csr, host, tensor, to_torch
from teamrl.core.membership import TensorMembership
from teamrl.core.model import TeamMDP
from teamrl.core.reachable import Reachable
from teamrl.core.state_actions import StateActions

if TYPE_CHECKING:
    from teamrl.core.chain import Chain

SWEEPS = 30  # of the Bellman operator, at most, to tighten one bound


class Plan(NamedTuple):
    """A best deterministic policy, as each node's pair, and its values."""

    choice: Tensor
    values: Tensor


class Tally:
    """From a program's pairs to those of `model`, which utilities see: each adds to its `place`."""

    UNCOUNTED = -1

    def __init__(self, model: "TensorMDP", place: np.ndarray) -> None:
        self.model, self.counts = model, place != self.UNCOUNTED
        self.place = np.maximum(place, 0)
        counted = np.flatnonzero(self.counts)
        entries = (np.ones(len(counted)), (place[counted], counted))
        matrix = sp.csr_array(entries, (model.n_pairs, len(place)))
        self.folding = to_torch(matrix, model.device)
        self.unfolding = to_torch(sp.csr_array(matrix.T), model.device)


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

    This is the program of a discount below 1. Those of the other criteria, in `programs/`, give
    their own `part` of the model, `discount` and `tally`, and may list a state more than once.

    Three different quantities are all 1/(1 − γ) here. Use the one that you mean:

    - `total_visits`: Σ μ if the program is `stochastic`, and otherwise its typical size.
    - `unit_return`: the most that a reward of 1 at every step can earn.
    - `reach`: about how many steps matter. It sets tolerances and estimates of cost, and no bound.
    """

    stochastic = True  # every row of `transitions` sums to 1
    transient = True  # a policy's visits are finite, and it has values
    acyclic = False  # no node is visited twice, and `solved` takes the place of a factorisation

    def __init__(
        self,
        mdp: TeamMDP,
        device: Any = "cpu",
        part: Reachable | None = None,
        discount: float | None = None,
        tally: Tally | None = None,
    ) -> None:
        with mdp.ranks.agreed():
            self.device = _device(mdp.ranks.own_device(device))
        if mdp.ranks.count > 1 and self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self._part = part = part or mdp.reachable()
        self.mdp, self.ranks, self.idle = mdp, part.ranks, part.idle
        self.total, self.peak = self.ranks.total, self.ranks.peak
        self.criterion, self.n_teams, self.tally = mdp.criterion, mdp.n_teams, tally
        self.discount = mdp.discount if discount is None else discount
        self.unit_return = 1 / (1 - self.discount) if self.discount < 1 else math.inf
        self.total_visits = self.reach = self.unit_return

        self.state_index = part.states
        self.pair_index = part.pairs  # into the flat (S, A) table of `mdp`
        distinct = tally.model.pair_index if self.acyclic and tally else part.pairs
        counts = np.bincount(distinct // mdp.n_actions, minlength=mdp.n_states)[part.states]
        self.pairs = StateActions(counts, self.device)
        self.teams = TensorMembership(mdp.membership, part.states, self.pairs)
        self.n_states, self.n_pairs = self.pairs.states, self.pairs.size

        self.rewards = self.flatten(mdp.rewards)
        self.initial = tensor(mdp.initial[part.states], self.device)
        self.largest_reward = self.largest(self.tensor(mdp.membership.largest_reward))

        self.clock = Clock(self.ranks, self.device)
        # Once set, chains are factorised without a long iterative solve being tried first.
        self.mixes_slowly = False

    @cached_property
    def host_transitions(self) -> sp.csr_array:
        return self._part.transitions

    @cached_property
    def transitions(self) -> Tensor:
        return to_torch(self.host_transitions, self.device)

    @property
    def structure(self) -> sp.csr_array:
        """The moves that decide what a factorisation costs."""
        return self.host_transitions

    @cached_property
    def krylov(self) -> Krylov:
        return Krylov(self.ranks, self.reach)

    @property
    def counted(self) -> "TensorMDP":
        """The model whose pair vectors are the occupancies that utilities see."""
        return self.tally.model if self.tally else self

    def fold(self, mu: Tensor) -> Tensor:
        """A pair vector, summed into one of `counted`."""
        return self.tally.folding @ mu if self.tally else mu

    def unfold(self, x: Tensor) -> Tensor:
        """The transpose of `fold`, for gradients."""
        return self.tally.unfolding @ x if self.tally else x

    def tensor(self, array: Any) -> Tensor:
        """A small host array on the device."""
        return torch.from_numpy(np.array(array, np.float64)).to(self.device)

    def flatten(self, table: np.ndarray) -> Tensor:
        """An (S, A) table of rewards or costs as a pair vector."""
        if self.tally:
            return self.unfold(self.tally.model.flatten(table))
        return tensor(table.reshape(-1)[self.pair_index].astype(np.float64), self.device)

    @cached_property
    def team_rewards(self) -> Tensor:
        """(N, n), where the teams share the states."""
        assert self.mdp.team_rewards is not None
        return torch.stack([self.flatten(table) for table in self.mdp.team_rewards], 1)

    def table(self, x: Tensor) -> Tensor:
        """A pair vector as an (S, A) table of the model, with 0 on the pairs left out."""
        table = x.new_zeros(self.mdp.available.shape)
        table.view(-1)[tensor(self.pair_index, self.device)] = x
        return table

    def flat_policy(self, table: np.ndarray) -> Tensor:
        """A policy in the user's shape as a pair vector."""
        return self.pairs.normalise(self.tensor(table.reshape(-1)[self.pair_index]))

    def policy_table(self, policy: Tensor) -> Tensor:
        """A pair vector as a policy in the user's shape."""
        table = self.table(policy)
        return self.completed(table) if self.n_states < self.mdp.n_states else table

    def completed(self, table: Tensor) -> Tensor:
        """A policy in which each state that had no action takes its largest reward."""
        best = np.where(self.mdp.available, self.mdp.rewards, -np.inf).argmax(1)
        greedy = tensor(best[:, None] == np.arange(self.mdp.n_actions), self.device).to(table.dtype)
        return torch.where(table.any(-1, keepdim=True), table, greedy)

    def policy_of(self, mu: Tensor) -> Tensor:
        """The policy whose occupancy is `mu`, if that keeps the flow."""
        return self.pairs.normalise(mu)

    def solvable(self, policy: Tensor) -> tuple[Tensor, Tensor | None]:
        """The policy stopped where its chain would be singular, and the mask of those states."""
        return policy, None

    def solved(self, policy: Tensor, b: Tensor, transposed: bool) -> Tensor:
        """Of an `acyclic` program: x = b + P_π x, or with P_πᵀ."""
        raise NotImplementedError

    def visits(self, chain: "Chain", guess: Tensor | None, accuracy: float) -> Tensor:
        """What `Chain.visits` returns."""
        guess = self.initial * self.total_visits if guess is None else guess
        visits = chain.forward(self.initial, guess, accuracy).clamp_min(0)
        if not self.stochastic:
            return visits
        # The total is known, and is where most of a solve's error lies near discount 1.
        return visits * (self.total_visits / self.total(visits.sum()))

    def plan(self, rewards: Tensor) -> Plan | None:
        """The best policy for these rewards, if the program has its own way to find it."""
        return None

    def most_gained(
        self, advantage: Tensor, sizes: Tensor, visits: Tensor, enough: float, sweeps: int
    ) -> float:
        """A proven limit on ⟨advantage, μ⟩ over all policies. `sizes` are its entries' terms.

        It is tightened by at least `sweeps` of the Bellman operator T, and then until it is
        `enough`, or a good policy's `visits` show that it cannot get there. The sweeps run on the
        advantages, which are small, so the rounding of V counts once and only in the states that
        are visited. Large multipliers leave no digits to lose.
        """
        later_steps = self.discount * self.unit_return
        swept = rise = self.pairs.max(advantage)  # TᵏV − V, and TᵏV − Tᵏ⁻¹V
        best = math.inf
        for sweep in range(1, max(sweeps, SWEEPS) + 1):
            sums = torch.stack([self.initial @ swept, visits @ rise])
            at_start, visited_rise = self.total(sums).tolist()
            peak = self.peak(rise.max()).item()
            bound = at_start + later_steps * (peak if self.stochastic else max(peak, 0))
            if not math.isfinite(bound):
                break
            best = min(best, bound)
            # Sweeps bring the worst rise down towards that of the visited states, and no further.
            out_of_reach = at_start + self.discount * visited_rise > enough
            if best <= enough or (sweep >= sweeps and out_of_reach):
                break
            before, swept = swept, self.pairs.max(self.backup(advantage, swept))
            rise = swept - before
        return best

    def unit_values(self) -> Tensor:
        """Values that lower every advantage by about 1, for a first interior point."""
        return torch.full_like(self.initial, self.unit_return)

    def spread_visits(self, sweeps: int) -> np.ndarray:
        """Visits near the uniform policy's from every state, for the same. In one process only."""
        state, counts = host(self.pairs.state).astype(np.intp), host(self.pairs.counts)
        visits = np.full(self.n_states, self.total_visits / self.n_states)
        source, flow = (host(self.initial) + 1 / self.n_states) / 2, self.host_flow.T
        for _ in range(sweeps):
            visits += source - flow @ (visits / counts).take(state)
        return visits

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
        moves, state = self.host_transitions, self.pairs.state.cpu().numpy()
        leaving = (np.ones(self.n_pairs), state, np.arange(self.n_pairs + 1, dtype=state.dtype))
        flow = sp.csr_array(leaving, moves.shape) - self.discount * moves
        flow.sort_indices()
        return flow

    @cached_property
    def levels(self) -> fill.Levels:
        """Of the graph of all moves. In one process only."""
        moves, shape = self.host_transitions, (self.n_states, self.n_states)
        starts = moves.indptr[self.pairs.starts.cpu().numpy()]
        return fill.search(sp.csr_array((moves.data, moves.indices, starts), shape))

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
