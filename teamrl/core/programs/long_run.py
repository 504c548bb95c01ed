"""The reward per unit of time in the long run.

Every run ends up in an *end component*: a set of states that some actions never leave. Those
*inner* pairs have a rate x, which circulates. The other pairs have a count of visits, and take the
start to the components. One state of each, its *anchor*, gives up its balance, which the others'
imply. Its row says instead that the time Σ duration · x is the share of the runs that stay there.
So V is the gain at an anchor, and the bias elsewhere in a component.

That program bounds all policies. A stationary one cannot both stay in a component and leave it, so
`policy_of` must choose, and the policy is always evaluated as it really runs.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.linalg import fill
from teamrl.core.linalg.sparse import host, tensor
from teamrl.core.model import TeamMDP
from teamrl.core.programs import graphs, stopping
from teamrl.core.programs.passages import Passage, net_flow
from teamrl.core.programs.recurrence import Recurrence
from teamrl.core.tensor_mdp import SWEEPS, Tally, TensorMDP

LAZY = 0.5  # of a sweep's change, so that a periodic chain settles too
# The most time that is given to random moves to mend a balance: this share, and for each state so
# many times the error. Where they would need more, they all but never reach some states.
MOST_STIRRED, STIRRED_A_STATE = 1e-8, 100
SETTLING_SWEEPS = 100  # which show a much visited state of each component


class LongRun(TensorMDP):
    stochastic = transient = False
    _last: tuple[Tensor, Recurrence] | None = None  # the summary asks for the last one again

    def __init__(self, mdp: TeamMDP, device: Any = "cpu") -> None:
        part = mdp.reachable()
        self.moves, size = part.transitions, len(part.states)
        self.owner = owner = np.searchsorted(part.states, part.pairs // mdp.n_actions)
        durations = np.ones(mdp.available.shape) if mdp.durations is None else mdp.durations
        self.durations, self.start = durations.ravel()[part.pairs], mdp.initial[part.states]
        self.component, self.inner = graphs.end_components(self.moves, owner, owner >= 0)
        self._inside = self.component != graphs.NONE
        self._anchors = self._most_visited()
        self._node = np.where(self._inside, self._anchors[self.component], np.arange(size))
        kernel = graphs.selection(owner, size) - self._flow_rows()
        tally = None
        if not self.inner.all():
            states = np.flatnonzero(self._inside)
            settled = part._replace(
                states=part.states[states],
                pairs=part.pairs[self.inner],
                transitions=sp.csr_array(self.moves[self.inner][:, states]),
            )
            place = np.where(self.inner, np.cumsum(self.inner) - 1, Tally.UNCOUNTED)
            tally = Tally(TensorMDP(mdp, device, settled, 0.0), place)
        super().__init__(mdp, device, part._replace(transitions=sp.csr_array(kernel)), 1.0, tally)
        self.initial = self.tensor(np.bincount(self._node, self.start, size))
        self.total_visits = self.counted.total_visits = 1 / self.durations[self.inner].mean()
        self.unit_return, self.reach = 1 / self.durations[self.inner].min(), math.sqrt(size)

    def _flow_rows(self) -> sp.csr_array:
        """Aᵀ."""
        size, inner = len(self._node), self.inner.astype(float)
        net = graphs.selection(self.owner, size) - self.moves
        balanced = np.ones(size)
        balanced[self._anchors] = 0
        timed = sp.diags_array(inner * self.durations) @ graphs.selection(
            self._node[self.owner], size
        )
        passing = sp.diags_array(1 - inner) @ net @ graphs.selection(self._node, size)
        return sp.csr_array(
            sp.diags_array(inner) @ net @ sp.diags_array(balanced) + timed + passing
        )

    @cached_property
    def _wandering(self) -> np.ndarray:
        """The policy that takes the inner pairs evenly."""
        return self.inner / np.bincount(self.owner, self.inner).clip(1)[self.owner]

    def _most_visited(self) -> np.ndarray:
        """A state of each component, by that policy. A rare one would make solves inexact."""
        into = graphs.among_states(self.moves, self.owner, self._wandering).T
        visits = self._inside.astype(float)
        for _ in range(SETTLING_SWEEPS):
            visits += LAZY * (into @ visits - visits)
        order = np.flatnonzero(self._inside)[np.argsort(visits[self._inside])]
        anchors = np.empty(self.component.max() + 1, np.intp)
        anchors[self.component[order]] = order
        return anchors

    @cached_property
    def levels(self) -> fill.Levels:
        return fill.search(graphs.among_states(self.moves, self.owner, self.owner >= 0))

    @property
    def structure(self) -> sp.csr_array:
        return self.moves

    def unit_values(self) -> Tensor:
        return self.tensor(self.unit_return * (self._node == np.arange(self.n_states)))

    def spread_visits(self, sweeps: int) -> np.ndarray:
        return np.full(self.n_states, self.total_visits / self.n_states)

    def recurrence(self, policy: Tensor, guess: Tensor | None = None) -> Recurrence:
        if self._last is None or self._last[0] is not policy:
            parts = (self.moves, self.owner, self.durations, host(policy), self.start)
            self._last = policy, Recurrence(*parts, None if guess is None else host(guess))
        return self._last[1]

    def time_to_settle(self, run: Recurrence) -> float:
        """Of a run with one class: `Recurrence.time_to_settle` for this model's teams."""
        if not self.teams.owners:
            each = host(self.team_rewards).T
            return run.time_to_settle(each, np.abs(each).sum(0))
        rewards, teams = host(self.rewards), self.teams.host_to_pairs(np.arange(self.n_teams))
        return run.time_to_settle(
            (rewards * (teams == i) for i in range(self.n_teams)), abs(rewards)
        )

    def visits(self, chain: Chain, guess: Tensor | None, accuracy: float) -> Tensor:
        return self.tensor(self.recurrence(chain.weights, guess).rates)

    def most_gained(
        self, advantage: Tensor, sizes: Tensor, visits: Tensor, enough: float, sweeps: int
    ) -> float:
        """A component adds at most its largest advantage per unit of time, for any bias.

        The way there adds at most what a policy earns that may stop wherever it likes.
        """
        adds, least = host(advantage), np.full(len(self._anchors), np.inf)
        bias, starts = np.zeros(self.n_states), host(self.pairs.starts)[:-1]
        shares = host(visits)[self._inside] / float(visits.sum())
        for sweep in range(1, max(sweeps, SWEEPS) + 1):
            rates = (adds + self.moves @ bias - bias[self.owner]) / self.durations
            best = np.maximum.reduceat(np.where(self.inner, rates, -np.inf), starts)[self._inside]
            gains = np.full(len(least), -np.inf)
            np.maximum.at(gains, self.component[self._inside], best)
            least = np.minimum(least, gains)
            out_of_reach = sweep >= sweeps and shares @ best > enough
            if least.max() <= enough or out_of_reach or not np.isfinite(gains).all():
                break
            bias[self._inside] += LAZY / self.unit_return * best
        outer = np.flatnonzero(~self.inner)
        way_there = (self.moves[outer], self.owner[outer], self._node, adds[outer], self.start)
        return float(least.max()) + stopping.most_earned(*way_there)

    def policy_of(self, mu: Tensor) -> Tensor:
        return self.pairs.normalise(self.stirred(mu, 0.0))

    def stirred(self, mu: Tensor, share: float) -> Tensor:
        """`mu` as a stationary policy's flow, with at least this `share` of random inner moves.

        Where flows between regions are tiny, so must be the error in each state's balance, or the
        policy divides its time otherwise than `mu`. More random moves make up for that error. In a
        component that most runs leave, they take each run to its way out.
        """
        flows, size = host(mu).clip(0), self.n_states
        time, leaving = self._staying_and_leaving(flows)
        stays = (time >= leaving)[self.component] & self._inside
        kept = flows * (self.inner == stays[self.owner])
        entries = self.moves.tocoo()
        tails, carried = self.owner[entries.row], kept[entries.row] * entries.data
        settling = stays[tails]
        excess = np.where(
            stays,
            net_flow(tails[settling], entries.col[settling], carried[settling], size),
            self._passing_through(flows, leaving),
        )
        passage, circulation = self._random_moves
        visits = np.nan_to_num(passage.visits(excess * self._inside))
        with np.errstate(all="ignore"):
            lacking = np.nan_to_num(-visits / circulation, posinf=0)
        needed = np.zeros(len(self._anchors))
        np.maximum.at(needed, self.component[self._inside], 2 * lacking[self._inside])
        most = MOST_STIRRED * time + STIRRED_A_STATE * size * self._of_components(np.abs(excess))
        settled = np.maximum(np.minimum(needed, most), share * time)
        added = np.where(time >= leaving, settled, needed + leaving)[self.component]
        visits = (visits + added * circulation) * self._inside
        return self.tensor(np.maximum(kept + visits[self.owner] * self._wandering, kept / 2))

    def _staying_and_leaving(self, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the runs that stay in each component, and that leave it."""
        time = np.bincount(self.owner, flows * self.durations * self.inner)
        leaving = np.bincount(self.owner, flows * self._leaves)
        return self._of_components(time), self._of_components(leaving)

    @cached_property
    def _leaves(self) -> np.ndarray:
        """Each pair's chance to leave its component."""
        entries = self.moves.tocoo()
        away = self._node[entries.col] != self._node[self.owner[entries.row]]
        return np.bincount(entries.row, entries.data * away)

    @property
    def has_doors(self) -> bool:
        """Whether some component can be left."""
        return bool(self._leaves[self._inside[self.owner]].any())

    def _passing_through(self, flows: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        """What arrives in each state less what its outer pairs take, if all runs are to leave."""
        outer = flows * ~self.inner
        arrived, taken = self.start + self.moves.T @ outer, np.bincount(self.owner, outer)
        total = self._of_components(arrived)
        ratio = np.divide(self._of_components(taken), total, np.zeros_like(total), where=total > 0)
        return arrived * ratio[self.component] - taken

    def _of_components(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.component[self._inside], x[self._inside])

    @cached_property
    def _random_moves(self) -> tuple[Passage, np.ndarray]:
        """The wandering policy's chain up to the anchors, and its rates in each component."""
        chain = graphs.among_states(self.moves, self.owner, self._wandering)
        anchored = np.isin(np.arange(self.n_states), self._anchors)
        passage = Passage(chain, self._inside & ~anchored)
        visits = np.nan_to_num(passage.visits(chain.T @ anchored.astype(float))).clip(0) + anchored
        times = self._of_components(
            visits * np.bincount(self.owner, self._wandering * self.durations)
        )
        return passage, visits / times[self.component]

    def random_occupancy(self) -> Tensor:
        """Of the random inner moves, for a unit of time in each component."""
        return self.tensor(self._random_moves[1][self.owner] * self._wandering)

    def joined(self, policy: Tensor, visits: Tensor) -> Tensor:
        """`policy`, with each component led to its recurrent class with the most `visits`."""
        weights = host(policy).copy()
        chain = graphs.among_states(self.moves, self.owner, weights)
        classes = graphs.closed_classes(chain)
        recurrent = np.flatnonzero(classes != graphs.NONE)
        mass = np.bincount(classes[recurrent], host(visits)[recurrent])[classes[recurrent]]
        main = np.full(len(self._anchors), graphs.NONE)
        order = recurrent[np.argsort(mass, kind="stable")]
        main[self.component[order]] = classes[order]
        goals = (classes != graphs.NONE) & (classes == main[self.component])
        astray = graphs.leading_to(chain, (classes != graphs.NONE) & ~goals)
        astray &= self._inside & (main[self.component] != graphs.NONE)
        choice = graphs.heading_for(self.moves, self.owner, self.inner, goals)
        weights[astray[self.owner]] = 0
        weights[choice[astray]] = 1
        return tensor(weights, self.device)

    def policy_table(self, policy: Tensor) -> Tensor:
        """From a state that the start does not lead to, it heads for those that it does."""
        mdp, table = self.mdp, self.table(policy)
        if self.n_states < mdp.n_states:
            owner = np.repeat(np.arange(mdp.n_states), mdp.n_actions)
            reached = np.isin(np.arange(mdp.n_states), self.state_index)
            choice = graphs.heading_for(mdp.transitions, owner, mdp.available.ravel(), reached)
            table.view(-1)[torch.as_tensor(choice[choice != graphs.NONE], device=self.device)] = 1
        return self.completed(table)
