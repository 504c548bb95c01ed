"""The two bounds on the welfare, from bounds on the teams' returns."""

import math
from collections.abc import Iterator

import numpy as np

from teamrl.core.status import Status
from teamrl.learning import betting
from teamrl.learning.checking import Check
from teamrl.learning.confidence import Confidence
from teamrl.learning.fitting import Fit
from teamrl.learning.returns import owed
from teamrl.learning.task import Task
from teamrl.solvers.objective import Objective, Prices

LENGTHS = (0.3, 0.1, 0.03)  # of the steps by which the prices are tuned
MOST_TRIALS, TUNING_WORK = 40, 2e5  # the second counts the outcomes in one sweep of each
NUDGE = 0.3  # of a utility's size: a tangent taken that much lower gives it more weight


def welfare_of(fit: Fit, utilities: np.ndarray) -> float:
    """Of the teams' utilities, whatever the constraints."""
    outcomes = np.pad(utilities, (0, fit.objective.rows.shape[1] - len(utilities)))
    return fit.objective.unit * fit.objective.value(outcomes)


def lower_by_play(fit: Fit, check: Check, task: Task) -> float:
    """An episode that was cut off owes the least that its rest could be."""
    limits = task.returns.of(fit.tally.team_names)
    returns = check.returns + owed(check.tail, limits.low)
    if (weights := _linear_weights(fit)) is not None:  # then one bet is enough, on the sum
        used = weights > 0
        return betting.least_mean(
            returns[:, used] @ weights[used], -limits.top(-weights), task.error
        )
    each = zip(returns.T, limits.low, strict=True)
    error = task.error / len(limits.low)
    return welfare_of(fit, np.array([betting.least_mean(own, low, error) for own, low in each]))


def lower_by_model(fit: Fit, confidence: Confidence) -> float:
    """With no fresh episodes: the policy's return at the worst that experience allows."""
    policy = fit.policy()
    if (weights := _linear_weights(fit)) is not None:
        return -confidence.most(-weights, policy=policy)
    each = np.eye(fit.model.n_teams)
    return welfare_of(fit, np.array([-confidence.most(-own, policy=policy) for own in each]))


def upper(fit: Fit, confidence: Confidence, tuned: bool) -> float:
    """The least bound among some prices. The sets do not depend on them, so any may be tried."""
    objective, prices = fit.objective, fit.solved.end.prices
    outcomes = fit.solved.best.outcomes
    if fit.result.status == Status.INFEASIBLE:  # its prices prove that, and bound no welfare
        prices = objective.first_prices(outcomes)
    if any((cost < 0).any() for cost in fit.costs):  # an unseen outcome could then earn by them
        prices = _with_shadow(
            objective,
            prices,
            prices.shadow * ~objective.constraints.rows[:, fit.model.n_teams :].any(1),
        )

    def bound(prices: Prices) -> float:
        weights, spent = fit.priced(prices)
        if (spent < 0).any():
            return math.inf
        return objective.unit * (confidence.most(weights, spent) + prices.offset)

    least, trials = bound(prices), min(MOST_TRIALS, int(TUNING_WORK / confidence.work)) * tuned
    for length in LENGTHS:
        for other in _others(objective, prices, outcomes):
            while (trials := trials - 1) >= 0:
                if not (found := bound(moved := prices.towards(other, length))) < least:
                    break
                least, prices = found, moved
    high = confidence.limits.high
    valid = np.isfinite(high).all() and (high.min() > 0 or not objective.welfare.positive)
    return min(least, welfare_of(fit, high)) if valid else least


def _linear_weights(fit: Fit) -> np.ndarray | None:
    """The teams' weights, if the welfare is their weighted sum."""
    objective = fit.objective
    if objective.facets is None or len(objective.facets) > 1 or objective.welfare.positive:
        return None
    return objective.unit * (objective.facets[0] @ objective.rows)[: fit.model.n_teams]


def _others(objective: Objective, prices: Prices, outcomes: np.ndarray) -> Iterator[Prices]:
    """Valid prices to move towards: more on each team, and more or none on each constraint."""
    for k in np.flatnonzero(prices.shadow):
        for factor in (0, 2):
            shadow = prices.shadow * np.where(np.arange(len(prices.shadow)) == k, factor, 1)
            yield _with_shadow(objective, prices, shadow)
    if objective.facets is not None:
        tangents = [(facet, 0.0) for facet in objective.facets]
    else:
        point = objective.inner_arguments(outcomes)
        tangents = [
            objective.tangent(point - NUDGE * np.abs(point) * own) for own in np.eye(len(point))
        ]
    for shares, intercept in tangents if len(tangents) > 1 else ():
        yield objective.prices(shares, intercept, prices.shadow)


def _with_shadow(objective: Objective, prices: Prices, shadow: np.ndarray) -> Prices:
    intercept = prices.offset + prices.shadow @ objective.constraints.bounds
    return objective.prices(prices.shares, float(intercept), shadow)
