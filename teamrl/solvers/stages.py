"""The goals that one call of `solve` needs: a first feasible policy, then the welfare's levels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.status import Status
from teamrl.solvers.certificate import GAP_FLOOR, Certificate, Verdict, relative_gap
from teamrl.solvers.driver import Driver
from teamrl.solvers.objective import Goal, Limits, Prices, combine
from teamrl.solvers.result import Level
from teamrl.welfare import Leximin, MaxMin, Welfare

BLOCKING = 1e-3  # a leximin level fixes the teams with at least this share of the largest weight


@dataclass(frozen=True)
class Conclusion:
    """`upper` and `prices` belong to `goal`, the user's own, or the first level of a leximin."""

    goal: Goal
    status: Status
    message: str
    upper: float
    prices: Prices
    levels: list[Level] = field(default_factory=list)


def pursue(driver: Driver, welfare: Welfare, tol: float) -> Conclusion:
    problem = driver.problem
    teams, base = np.eye(problem.space.n_teams, problem.count), np.zeros(problem.count)
    if problem.shared is not None:
        base[len(teams)] = 1
    goal = Goal(welfare, teams, problem.limits, base)
    try:
        stopped = _meet_limits(driver, goal, tol) or _make_positive(driver, goal, tol)
        if stopped is not None:
            return stopped
        if isinstance(welfare, Leximin) and len(teams) > 1:
            return _leximin(driver, goal, tol)
        verdict = driver.stage("solve", goal, tol)
    except KeyboardInterrupt:  # between two stages
        return _unfinished(driver, goal, Status.INTERRUPTED)
    return Conclusion(goal, verdict.status, verdict.message, verdict.upper, verdict.prices)


def _unfinished(driver: Driver, goal: Goal, status: Status, message: str = "") -> Conclusion:
    """The run stopped short of its goal, which still gets a bound."""
    certificate = Certificate(driver.problem, goal, 0.0, driver.outcome)
    certificate.conclude()
    return Conclusion(goal, status, message, certificate.upper, certificate.prices)


def _meet_limits(driver: Driver, goal: Goal, tol: float) -> Conclusion | None:
    """Maximise the least relative slack. A bound below 0 proves that no policy meets them all."""
    problem, limits = driver.problem, goal.limits
    if not len(limits.bounds):
        return None
    factors = limits.scales.min() / limits.scales
    free = Limits.none(problem.count)
    slack = Goal(MaxMin(), factors[:, None] * limits.rows, free, shift=factors * limits.bounds)

    def feasible(values: np.ndarray) -> bool:
        return limits.violation(values) <= tol / 2

    verdict = driver.stage("feasibility", slack, min(tol, 1e-6), lambda c: feasible(c.best.values))
    if feasible(verdict.values):
        return None
    if verdict.upper >= 0:
        return _unfinished(driver, goal, verdict.status, verdict.message)
    shadow = verdict.prices.shares * factors
    names = zip(problem.constraint_names, shadow, strict=True)
    faults = [name for name, price in names if price > 1e-7 * shadow.max()]
    message = (
        f"No policy meets {' and '.join(faults)}{' together' * (len(faults) > 1)}: the dual bound "
        f"proves a relative violation of at least {-verdict.upper / limits.scales.min():.3g}. "
        f"Loosen {'one of them' if len(faults) > 1 else 'it'}."
    )
    prices = goal.prices(np.zeros(len(goal.rows)), 0.0, shadow)
    return Conclusion(goal, Status.INFEASIBLE, message, -math.inf, prices)


def _make_positive(driver: Driver, goal: Goal, tol: float) -> Conclusion | None:
    """Find a policy under which every utility is positive, or prove that there is none."""
    if not goal.welfare.positive:
        return None
    worst = Goal(MaxMin(), goal.rows, goal.limits)
    verdict = driver.stage("positivity", worst, tol, lambda c: c.value > 0)
    if verdict.status != Status.OPTIMAL:
        return _unfinished(driver, goal, verdict.status, verdict.message)
    if worst.value(verdict.values) > 0:
        return None
    shares, names = verdict.prices.shares, driver.problem.space.mdp.team_names
    poor = [repr(names[i]) for i in np.flatnonzero(shares > BLOCKING * shares.max())]
    raise InputError(
        f"{goal.welfare!r} needs every team's utility to be positive, and no policy achieves that: "
        f"{'team' if len(poor) == 1 else 'the worst-off of teams'} {', '.join(poor)} can get at "
        f"most {verdict.upper:.6g}. Shift the rewards up, make "
        "every team reachable, or use Leximin, MaxMin or Gini, which allow any sign."
    )


def _leximin(driver: Driver, goal: Goal, tol: float) -> Conclusion:
    """Max-min among the teams not yet fixed, with floors under those that are.

    A quarter of the tolerance goes to each level's gap, and the rest to the floors. They start a
    little under their level and sink a little at each later one: with no room to move, the later
    levels' multipliers would grow without bound.
    """
    problem, names = driver.problem, driver.problem.space.mdp.team_names
    rows, n = goal.rows + goal.base, len(goal.rows)  # a shared utility counts for every team
    floors, scales = np.full(n, np.nan), np.zeros(n)
    prices, weights = np.zeros(len(goal.limits.bounds)), np.zeros(n)
    levels: list[tuple[Level, np.ndarray]] = []
    verdicts: list[Verdict] = []
    while (left := np.isnan(floors)).any():
        # A floor may be missed by half of what it sinks at the next level.
        limits = goal.limits.plus(rows[~left], floors[~left], scales[~left] / n)
        level = Goal(MaxMin(), rows[left], limits, shadow=np.append(prices, weights[~left]))
        before = driver.outcome
        verdict = driver.stage(f"level {len(levels) + 1}" if levels else "solve", level, tol / 4)
        verdicts.append(verdict)
        value, shares = level.value(verdict.values), verdict.prices.shares
        fixed = np.flatnonzero(left)[shares >= BLOCKING * shares.max()]
        held = {names[i]: float(floors[i]) for i in np.flatnonzero(~left)}
        levels.append((Level([names[i] for i in fixed], held, value, verdict.upper, 0.0), left))
        if verdict.status != Status.OPTIMAL:
            if limits.violation(verdict.values) > tol / 4 and len(levels) > 1:
                driver.outcome = before
            break
        # The weights that held this level up are the first guess at the next one's multipliers.
        shadow = verdict.prices.shadow / shares.max()
        prices, weights[~left] = shadow[: len(prices)], shadow[len(prices) :]
        weights[left] = shares / shares.max()
        scales[fixed] = max(abs(value), GAP_FLOOR * problem.size)
        floors[fixed] = value - tol / 5 * scales[fixed]
        floors -= tol / 2 * scales / n
    reached = combine(rows, driver.exact_values(goal))
    final = [_restate(level, float(reached[left].min()), problem.size) for level, left in levels]
    last, first = verdicts[-1], verdicts[0]
    status = last.status
    if status == Status.OPTIMAL and max(level.gap for level in final) > tol:
        status = Status.ITERATION_LIMIT
    message = last.message and f"Level {len(final)} is not proven. {last.message}"
    return Conclusion(goal, status, message, first.upper, first.prices, final)


def _restate(level: Level, reached: float, size: float) -> Level:
    """The level as the last policy bears it out."""
    value = min(level.value, reached)
    upper = max(level.upper_bound, value)
    return replace(level, value=value, upper_bound=upper, gap=relative_gap(value, upper, size))
