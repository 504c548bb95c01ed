"""The stages of one call of `solve`: a first feasible policy, and then the welfare's levels."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.status import Status
from teamrl.solvers.certificate import Certificate, StageResult
from teamrl.solvers.driver import Driver
from teamrl.solvers.objective import LinearConstraints, Objective, Prices, combine
from teamrl.solvers.refinement import stage as refinement
from teamrl.solvers.result import Level
from teamrl.solvers.team_problem import TeamProblem
from teamrl.welfare import Leximin, MaxMin, Welfare

BLOCKING = 1e-3  # of the largest weight: a team with this much holds the max-min down
AT_FAULT = 1e-7  # of the largest price: a constraint with this much is named in an infeasibility
FEASIBILITY_TOL = 1e-6  # at the loosest, or a tight constraint would be left undecided

# How leximin spends the tolerance. The floors start a little under their level and sink a little
# at each later one: with no room to move, the later levels' multipliers would grow without bound.
LEVEL_GAP, FLOOR_MARGIN, FLOOR_SINKING = 1 / 4, 1 / 5, 1 / 2


@dataclass(frozen=True)
class RunResult:
    """`upper` and `prices` belong to `objective`: the user's own, or a leximin's first level."""

    objective: Objective
    status: Status
    message: str
    upper: float
    prices: Prices
    levels: list[Level] = field(default_factory=list)


def run_stages(driver: Driver, welfare: Welfare, tol: float) -> RunResult:
    problem = driver.problem
    teams, base = np.eye(problem.model.n_teams, problem.n_outcomes), np.zeros(problem.n_outcomes)
    if problem.shared is not None:
        base[len(teams)] = 1
    objective = Objective(welfare, teams, problem.constraints, base)
    try:
        stopped = _make_feasible(driver, objective, tol) or _make_positive(driver, objective, tol)
        if stopped is not None:
            return stopped
        if isinstance(welfare, Leximin) and len(teams) > 1:
            return _leximin(driver, objective, tol)
        end = refinement.solve_stage(driver, objective, tol)
    except KeyboardInterrupt:  # between two stages
        return _unfinished(driver, objective, Status.INTERRUPTED)
    return RunResult(objective, end.status, end.message, end.upper, end.prices)


def _unfinished(
    driver: Driver, objective: Objective, status: Status, message: str = ""
) -> RunResult:
    """The run stopped short of its objective, which still gets a bound."""
    certificate = Certificate(driver.problem, objective, 0.0, driver.best)
    certificate.finish_early()
    return RunResult(objective, status, message, certificate.upper, certificate.prices)


def _make_feasible(driver: Driver, objective: Objective, tol: float) -> RunResult | None:
    """Maximise the least relative slack. A bound below 0 proves that no policy meets them all."""
    problem, constraints = driver.problem, objective.constraints
    if not constraints:
        return None
    factors = constraints.scales.min() / constraints.scales
    least_slack = Objective(
        MaxMin(),
        factors[:, None] * constraints.rows,
        LinearConstraints.none(problem.n_outcomes),
        shift=factors * constraints.bounds,
    )

    def feasible(outcomes: np.ndarray) -> bool:
        return constraints.violation(outcomes) <= tol / 2

    def decided(proof: Certificate) -> bool:
        return feasible(proof.best.outcomes) or (proof.upper < 0 and proof.gap <= tol)

    end = driver.stage("feasibility", least_slack, min(tol, FEASIBILITY_TOL), decided)
    if feasible(end.outcomes):
        return None
    if end.upper >= 0:
        return _unfinished(driver, objective, end.status, end.message)
    shadow = end.prices.shares * factors
    names = zip(problem.constraint_names, shadow, strict=True)
    faults = [name for name, price in names if price > AT_FAULT * shadow.max()]
    message = (
        f"No policy meets {' and '.join(faults)}{' together' * (len(faults) > 1)}: the dual bound "
        f"proves a relative violation of at least {-end.upper / constraints.scales.min():.3g}. "
        f"Loosen {'one of them' if len(faults) > 1 else 'it'}."
    )
    prices = objective.prices(np.zeros(len(objective.rows)), 0.0, shadow)
    return RunResult(objective, Status.INFEASIBLE, message, -math.inf, prices)


def _make_positive(driver: Driver, objective: Objective, tol: float) -> RunResult | None:
    """Find a policy under which every utility is positive, or prove that there is none."""
    if not objective.welfare.positive:
        return None
    if not driver.iterations:
        driver.exact_outcomes(objective)  # to the last digit, in which a utility may be positive
    worst = Objective(MaxMin(), objective.rows, objective.constraints)
    end = driver.stage("positivity", worst, tol, lambda c: c.value > 0)
    if end.status == Status.OPTIMAL and worst.value(end.outcomes) > 0:
        return None
    if tiny := refinement.after_positivity(driver, objective, tol, end):
        return RunResult(objective, tiny.status, tiny.message, tiny.upper, tiny.prices)
    if end.status != Status.OPTIMAL:
        return _unfinished(driver, objective, end.status, end.message)
    shares, names = end.prices.shares, driver.problem.model.mdp.team_names
    poor = [repr(names[i]) for i in np.flatnonzero(shares > BLOCKING * shares.max())]
    raise InputError(
        f"{objective.welfare!r} needs every team's utility to be positive, and no policy achieves "
        f"that: {'team' if len(poor) == 1 else 'the worst-off of teams'} {', '.join(poor)} can "
        f"get at most {end.upper:.6g}. Shift the rewards up, make every team reachable, or use "
        "Leximin, MaxMin or Gini, which allow any sign."
    )


def _leximin(driver: Driver, objective: Objective, tol: float) -> RunResult:
    """Max-min among the teams not yet fixed, with floors under those that are."""
    problem, names = driver.problem, driver.problem.model.mdp.team_names
    rows = objective.rows + objective.base  # a shared utility counts for every team
    n, own = len(rows), objective.constraints
    floors, scales = np.full(n, np.nan), np.zeros(n)
    own_shadow, floor_shadow = np.zeros(len(own)), np.zeros(n)  # guesses for the next level
    levels: list[tuple[Level, np.ndarray]] = []  # each with the teams that were left at it
    ends: list[StageResult] = []
    while (left := np.isnan(floors)).any():
        # A floor may be missed by half of what it sinks at the next level.
        constraints = own.plus(rows[~left], floors[~left], scales[~left] / n)
        guess = np.append(own_shadow, floor_shadow[~left])
        level = Objective(MaxMin(), rows[left], constraints, shadow_guess=guess)
        before, name = driver.best, f"level {len(levels) + 1}" if levels else "solve"
        ends.append(end := driver.stage(name, level, LEVEL_GAP * tol))

        value, shares = level.value(end.outcomes), end.prices.shares
        fixed = np.flatnonzero(left)[shares >= BLOCKING * shares.max()]
        held = {names[i]: float(floors[i]) for i in np.flatnonzero(~left)}
        levels.append((Level([names[i] for i in fixed], held, value, end.upper, 0.0), left))
        if end.status != Status.OPTIMAL:
            if constraints.violation(end.outcomes) > LEVEL_GAP * tol and len(levels) > 1:
                driver.best = before
            break

        shadow = end.prices.shadow / shares.max()
        own_shadow, floor_shadow[~left] = shadow[: len(own)], shadow[len(own) :]
        floor_shadow[left] = shares / shares.max()
        scales[fixed] = problem.gap_scale(value)
        floors[fixed] = value - FLOOR_MARGIN * tol * scales[fixed]
        floors -= FLOOR_SINKING * tol * scales / n

    reached = combine(rows, driver.exact_outcomes(objective))
    final = [_restate(problem, level, float(reached[left].min())) for level, left in levels]
    status = ends[-1].status
    if status == Status.OPTIMAL and max(level.gap for level in final) > tol:
        status = Status.ITERATION_LIMIT
    message = ends[-1].message and f"Level {len(final)} is not proven. {ends[-1].message}"
    return RunResult(objective, status, message, ends[0].upper, ends[0].prices, final)


def _restate(problem: TeamProblem, level: Level, reached: float) -> Level:
    """The level as the last policy bears it out."""
    value = min(level.value, reached)
    upper = max(level.upper_bound, value)
    return replace(level, value=value, upper_bound=upper, gap=problem.relative_gap(value, upper))
