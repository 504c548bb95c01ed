"""The paper's stochastic block model, in time linear in its links and one cluster at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs import limits
from teamrl.envs.building import dynamics
from teamrl.envs.building.assign import assign, is_count
from teamrl.envs.building.dynamics import Links, Rows
from teamrl.envs.options import ACTIONS, DISCOUNT, Options, takes

SIZES, INSIDE, BETWEEN = (60, 60, 60, 60), 0.25, 0.005  # Figure 2
CROSSING = 180 * BETWEEN / (59 * INSIDE + 180 * BETWEEN)  # its share of links between clusters
DEGREE = 16
MAX_CLUSTERS = 10_000  # every pair of clusters costs a draw, linked or not


def _mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64's output function."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _successes(
    keys: np.ndarray, trials: np.ndarray, chance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which of each block's Bernoulli trials succeed, as (block, trial), by geometric skips.

    A skip is a hash of the block's key and a counter. So two clusters find the same links between
    them on their own, and the blocks of hundreds of clusters are drawn in one array operation.
    """
    blocks, hits = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    active = np.flatnonzero(trials * chance > 0)
    used, passed = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    while active.size:
        expected = (trials - passed)[active] * chance
        counts = (expected + 2 * np.sqrt(expected)).astype(np.int64) + 1
        ends = np.cumsum(counts)
        block = np.repeat(active, counts)
        counter = np.arange(1, ends[-1] + 1) + np.repeat(used[active] - ends + counts, counts)
        words = _mix(keys[block] + counter.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        uniform = ((words >> np.uint64(11)) + 1.0) / 2**53
        with np.errstate(divide="ignore", over="ignore"):
            skips = np.minimum(np.log(uniform) / np.log1p(-chance), trials[block])
        walked = np.cumsum(skips.astype(np.int64) + 1)
        before = np.concatenate([[0], walked[ends[:-1] - 1]])
        walked += np.repeat(passed[active] - before, counts)
        inside = walked <= trials[block]
        blocks.append(block[inside])
        hits.append(walked[inside] - 1)
        used[active] += counts
        passed[active] = walked[ends - 1]
        active = active[passed[active] < trials[active]]
    return np.concatenate(blocks), np.concatenate(hits)


@dataclass(frozen=True)
class BlockModel:
    """A block model's checked parameters, from which any cluster's rows can be drawn alone."""

    offsets: np.ndarray  # cluster i holds the states offsets[i] to offsets[i + 1] - 1
    p: float
    q: float
    actions: int
    seed: int

    def rows(self, clusters: Iterable[int]) -> Rows:
        """The whole model's rows for these clusters. ξ is the weights over their grand total."""
        parts = [(cluster, self.links(cluster)) for cluster in clusters]
        return dynamics.random_rows(parts, int(self.offsets[-1]), self.actions, self.seed)

    def transitions(self) -> np.ndarray:
        """The expected number of transitions of each cluster."""
        sizes = np.diff(self.offsets)
        degrees = self.p * (sizes - 1) + self.q * (self.offsets[-1] - sizes)
        return float(self.actions) * sizes * np.maximum(degrees, 1)

    def links(self, cluster: int) -> Links:
        sizes, every = np.diff(self.offsets), np.arange(len(self.offsets) - 1)
        first, size = int(self.offsets[cluster]), int(sizes[cluster])
        pairs = np.minimum(every, cluster) * len(every) + np.maximum(every, cluster)
        salt = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)
        keys = _mix(_mix(pairs.astype(np.uint64)) + salt)

        # Node u is tried with the next (size - 1)/2 round the cluster, which covers each pair once.
        _, trial = _successes(keys[[cluster]], np.array([size * (size - 1) // 2]), self.p)
        ahead, one = np.divmod(trial, size)
        one, two = one + first, (one + ahead + 1) % size + first

        other, trial = _successes(keys, np.where(every == cluster, 0, size * sizes), self.q)
        lower, upper = np.divmod(trial, sizes[np.maximum(other, cluster)])
        ours = np.where(cluster < other, lower, upper) + first
        theirs = np.where(cluster < other, upper, lower) + self.offsets[other]
        tails, heads = np.concatenate([one, two, ours]), np.concatenate([two, one, theirs])
        return dynamics.links(tails, heads, range(first, first + size), int(self.offsets[-1]))


def block_model(
    sizes: Sequence[int] | None = None,
    p: float | None = None,
    q: float | None = None,
    *,
    states: int | None = None,
    teams: int = len(SIZES),
    degree: float | None = None,
    actions: int = ACTIONS,
    seed: int = 0,
) -> BlockModel:
    """The parameters that `sbm` would use for these arguments. Nothing is drawn yet."""
    if states is not None and sizes is not None:
        raise InputError("Give the block model either sizes or states, not both.")
    if degree is not None and (p, q) != (None, None):
        raise InputError("Give the block model either degree or p and q, not both.")
    if states is None:
        if sizes is not None and not (hasattr(sizes, "__len__") and len(sizes)):
            raise InputError(f"sizes must list the clusters' sizes, as [60, 60], not {sizes!r}.")
        counts = [limits.whole(size, "Each size") for size in (SIZES if sizes is None else sizes)]
        states, teams = sum(counts), len(counts)
    else:
        states, teams, counts = limits.whole(states, "states"), limits.whole(teams, "teams"), []
        degree = DEGREE if (degree, p, q) == (None, None, None) else degree
    if teams > min(states, MAX_CLUSTERS):
        raise InputError(
            f"A block model of {states:,} states has at most {min(states, MAX_CLUSTERS):,} "
            f"clusters, not {teams:,}."
        )
    if states >= 2**31:
        raise InputError(f"A block model has fewer than 2^31 states, not {states:,}.")
    offsets = np.cumsum([0, *counts]) if counts else -(-np.arange(teams + 1) * states // teams)
    if degree is not None:
        p, q = _chances(np.diff(offsets), limits.within(degree, "degree", 0, states - 1))
    return BlockModel(
        offsets,
        limits.within(INSIDE if p is None else p, "p", 0, 1),
        limits.within(BETWEEN if q is None else q, "q", 0, 1),
        limits.whole(actions, "actions"),
        limits.whole(seed, "seed", 0),
    )


def _chances(sizes: np.ndarray, degree: float) -> tuple[float, float]:
    """p and q for this mean degree: Figure 2's share between clusters, or as near as fits."""
    states = int(sizes.sum())
    inside = int(sizes @ (sizes - 1))
    between = states * (states - 1) - inside
    ends = degree * states
    crossing = min(max(ends * CROSSING, ends - inside), between)
    return min((ends - crossing) / max(inside, 1), 1.0), crossing / max(between, 1)


@takes(Options)
def sbm(
    sizes: Sequence[int] | None = None,
    p: float | None = None,
    q: float | None = None,
    *,
    states: int | None = None,
    degree: float | None = None,
    actions: int = ACTIONS,
    seed: int = 0,
    **options: Any,
) -> TeamMDP:
    """The paper's random MDP on a stochastic block model, with one team a cluster.

    The defaults are Figure 2's instance.

    Args:
        sizes: of the clusters; by default four of 60.
        p, q: the chances of a link inside a cluster (0.25) and between two (0.005).
        states: in place of `sizes`. They are split evenly into `teams` (4) clusters.
        degree: in place of `p` and `q`, a node's expected number of links; 16 with `states`.
        actions: how many each state has.
        seed: of the links, the probabilities, the rewards and the start.
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for options that exclude each other, or a model that would not fit in memory.

    Example:
        >>> envs.sbm(states=1000, teams=5).n_teams
        5
    """
    chosen, clusters = Options(**options), len(SIZES)
    if states is not None and is_count(chosen.teams):
        clusters, chosen = int(chosen.teams), replace(chosen, teams=None)
    model = block_model(
        sizes, p, q, states=states, teams=clusters, degree=degree, actions=actions, seed=seed
    )
    counts = np.diff(model.offsets)
    limits.check_model(int(counts.sum()), model.actions, model.transitions().sum())
    rows = model.rows(range(len(counts)))
    mdp = TeamMDP(
        Owned(rows.transitions),
        rows.rewards,
        np.repeat(np.arange(len(counts)), counts),
        discount=DISCOUNT,
        initial=rows.weights / rows.weights.sum(),
    )
    return assign(mdp, chosen)
