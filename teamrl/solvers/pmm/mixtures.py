"""The built-in piecewise-linear welfares as linear programs, for the barrier."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from teamrl.solvers.objective import Objective
from teamrl.welfare import Gini, MaxMin, rank_weights

LEAST_RANK_WEIGHT = 1e-10  # of Gini's first weight. The ranks below it share their mean weight.


@dataclass(frozen=True)
class Mixtures:
    """The welfare is the least λ · (rows · outcomes + constants) over λ ≥ 0, sums · λ = totals.

    `centre` is a λ well inside. Steps keep the sums only to rounding, and the proof needs them
    exact, so `shares` maps any λ to the teams' shares under a valid one near it.
    """

    rows: Any
    constants: np.ndarray
    sums: Any
    totals: np.ndarray
    centre: np.ndarray
    shares: Callable[[np.ndarray], np.ndarray]

    @property
    def sparse(self) -> bool:
        return sp.issparse(self.rows)


def has_barrier(objective: Objective) -> bool:
    """False for a user's welfare with kinks, which is known only through its tangents."""
    return (
        objective.facets is not None
        or objective.welfare.smooth
        or isinstance(objective.welfare, Gini)
    )


def mixtures_of(objective: Objective) -> Mixtures:
    """A linear or a smooth welfare has no λ at all."""
    teams, outcomes = objective.rows.shape
    if isinstance(objective.welfare, MaxMin) and teams > 1:
        ones = np.ones((1, teams))
        return Mixtures(
            objective.rows, -objective.shift, ones, np.ones(1), ones[0] / teams, _distribution
        )
    if isinstance(objective.welfare, Gini) and objective.facets is None:
        return _assignments(objective, rank_weights(objective.welfare, teams))
    none, facets = np.zeros(0), objective.facets
    fixed = none if facets is None else facets[0]
    return Mixtures(np.zeros((0, outcomes)), none, np.zeros((0, 0)), none, none, lambda _: fixed)


def _distribution(mixture: np.ndarray) -> np.ndarray:
    return mixture / mixture.sum()


def _assignments(objective: Objective, ranked: np.ndarray) -> Mixtures:
    """Gini is the cheapest assignment of teams to ranks: λ has an entry a team and a weight."""
    teams, merged = len(ranked), ranked.copy()
    if (tail := ranked < LEAST_RANK_WEIGHT * ranked[0]).any():
        merged[tail] = ranked[tail].mean()
    weights, counts = np.unique(merged, return_counts=True)
    each_team, each_weight = sp.eye_array(teams), sp.eye_array(len(weights), format="csr")
    shares = sp.kron(each_team, weights[None], format="csr")
    # The least weight's total follows from the others'.
    sums = [
        sp.kron(each_team, np.ones((1, len(weights)))),
        sp.kron(np.ones((1, teams)), each_weight[1:]),
    ]
    return Mixtures(
        shares.T @ sp.csr_array(objective.rows),
        -(objective.shift @ shares),
        sp.vstack(sums, format="csr"),
        np.append(np.ones(teams), counts[1:]),
        np.tile(counts / teams, teams),
        partial(_majorised, shares, ranked),
    )


def _majorised(of_mixture: sp.csr_array, ranked: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """The shares, moved towards equal ones until they are a mixture of `ranked`'s permutations."""
    shares = of_mixture @ mixture
    shares *= ranked.sum() / shares.sum()
    top, most = np.sort(shares)[:0:-1].cumsum(), ranked[:-1].cumsum()
    even = ranked.mean() * np.arange(1, len(shares))
    over = top > np.maximum(most, even)
    blend = min(((top - most)[over] / (top - even)[over]).max(initial=0), 1)
    return (1 - blend) * shares + blend * ranked.mean()
