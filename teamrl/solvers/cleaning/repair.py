"""Put a cut policy's outcomes right, by giving occupancy to as few pairs as will do.

Give some pairs the occupancy x, and let all other visits follow the cut policy. Each outcome then
changes by x times the pairs' advantages for it: exactly, if it is linear. So a small linear program
finds x, and its answer has at most one pair for each team and constraint. A pair costs the more,
the less the solver used it, as an interior point's slack does.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor

from teamrl.core.chain import EXACT, Chain
from teamrl.core.linalg.krylov import UNDERFLOW
from teamrl.core.linalg.simplex import cheapest
from teamrl.solvers.cleaning.offer import Offer
from teamrl.solvers.cleaning.standard import Standard
from teamrl.solvers.evaluation import EvaluatedPolicy, evaluate_occupancy
from teamrl.solvers.team_problem import TeamProblem

PAIRS_A_ROW, EXTRA_PAIRS = 2, 60  # offered at first: the real mixing, and the nearest ties
WIDENINGS = (1, 8, 64)  # of that offer. Where actions tie, the most used pairs may change nothing.
MOST_ENTRIES = 2e6  # of a widened program
ROUNDS = 12  # each solves the program again with what the last one got wrong; one is usual
# A curved utility's cut gains more from one more step of the solver than from a long repair.
CURVED_ROUNDS = 4
MOST_WORK = 4e7  # rows² · columns, up to which a widened program may grow by limits on visits
MISSES = 3  # rounds that may end short of the standard, as a curved utility's do
ROUGH = 1e-8  # the residual of the advantages. They multiply x, which is a small share of all.
ROUNDING = 1e-9  # of what a state gives its pairs: visits left over that count as none


class _TooFew(Exception):
    """The pairs on offer cannot meet the aims."""


class Repair:
    """Of one `cut` policy, whose `chain` does all the solves."""

    def __init__(
        self, problem: TeamProblem, standard: Standard, cut: EvaluatedPolicy, chain: Chain
    ) -> None:
        self._problem, self._model, self._standard = problem, problem.model, standard
        self._cut, self._chain = cut, chain
        self._tangent = problem.tangent(cut.occupancy(problem.model))
        self._rewards = problem.policy_rewards(self._tangent, cut.policy)

    def by(self, uses: Tensor, units: Tensor) -> EvaluatedPolicy | None:
        """A policy that meets the standard, if one is found. Pairs with no `uses` get nothing.

        `units` are occupancies that matter about equally, one for each pair.
        """
        rows = len(self._standard.aims.rows)
        count = PAIRS_A_ROW * rows + EXTRA_PAIRS
        for factor in WIDENINGS if self._problem.linear else WIDENINGS[:1]:
            if factor > 1 and factor * count * rows > MOST_ENTRIES:
                break
            offer = Offer(self._chain, uses / units, units, factor * count)
            with contextlib.suppress(_TooFew):
                room = (MOST_WORK / (factor * count)) ** 0.5 - rows if factor > 1 else count
                return self._among(offer, min(count, room))
            if len(offer.uses) < factor * count:
                break
        return None

    def _among(self, offer: Offer, most_limits: float) -> EvaluatedPolicy | None:
        model, standard, outcomes = self._model, self._standard, self._cut.outcomes
        aims, effects = standard.aims, offer.advantages(self._tangent, self._rewards, ROUGH)
        if not np.isfinite(effects).all():
            return None
        # A row that keeps a state from giving more than its visits is added only once it does.
        matrix, limits, misses = aims.rows @ effects, np.zeros(0), 0
        for _ in range(ROUNDS if self._problem.linear else CURVED_ROUNDS):
            model.clock.tick()
            least = np.append(aims.least - aims.rows @ outcomes, -limits)
            lift = np.pad(aims.lift, (0, len(limits)))
            # A tiny team's row counts as much as any other.
            sizes = np.abs(np.column_stack([matrix, least, lift])).max(1).clip(UNDERFLOW)
            x = cheapest(matrix / sizes[:, None], least / sizes, 1 / offer.uses, lift / sizes)
            if x is None:
                raise _TooFew
            x = _thinned(x, outcomes, effects, standard, matrix[len(aims.rows) :], limits)
            mu, overdrawn = self._occupancy(offer.pair_vector(x))
            if count := model.total(overdrawn.sum().double()).item():
                if len(limits) + count > most_limits:  # as where many actions tie
                    break
                rows, visits = offer.draws(overdrawn, self._cut.visits, EXACT)
                matrix, limits = np.vstack([matrix, rows]), np.append(limits, visits)
                continue
            found = standard.exact(evaluate_occupancy(self._problem, mu))
            if standard.met_by(found.outcomes):
                return found
            outcomes, misses = found.outcomes - effects @ x, misses + 1
            if misses == MISSES or not np.isfinite(outcomes).all():
                break
        return None

    def _occupancy(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """With `given` on the pairs; and the mask of states that have too few visits for that."""
        model, cut = self._model, self._cut
        following = self._chain.forward(model.initial - model.flow(given), cut.visits, EXACT)
        rounding = ROUNDING * model.pairs.sum(given)
        mu = model.pairs.spread(torch.where(following > rounding, following, 0)) * cut.policy
        return mu + given, (following < -rounding) & (rounding > 0)


def _thinned(
    x: np.ndarray,
    outcomes: np.ndarray,
    effects: np.ndarray,
    standard: Standard,
    draws: np.ndarray,
    visits: np.ndarray,
) -> np.ndarray:
    """Without the smallest entries, while the standard allows: the aims ask more than it does.

    One stays if it brings a state the `visits` that another `draws` on.
    """
    reached = outcomes + effects @ x
    for pair in sorted(np.flatnonzero(x), key=x.__getitem__):
        brought = draws[:, pair] * x[pair]
        if ((brought > 0) & (visits + draws @ x < brought)).any():
            continue
        reached -= effects[:, pair] * x[pair]
        if not standard.met_by(reached):
            break
        x[pair] = 0
    return x
