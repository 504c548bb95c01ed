"""A finished run as a `Result`, in the user's terms, with what the user should know about it."""

import math
from dataclasses import replace

import numpy as np

from teamrl.core.errors import InputError, and_more
from teamrl.core.status import Status
from teamrl.solvers import meaning
from teamrl.solvers.certificate import is_power_mean, relative_gap, underflows
from teamrl.solvers.driver import Driver
from teamrl.solvers.evaluation import EvaluatedPolicy, has_small_utility
from teamrl.solvers.policies import occupancy_table
from teamrl.solvers.result import Result
from teamrl.solvers.stages import RunResult
from teamrl.solvers.team_problem import GAP_FLOOR, TeamProblem
from teamrl.utilities.functions import Functions
from teamrl.utilities.kinks.advice import instead_of
from teamrl.welfare import Leximin, MaxMin

ADVICE = {
    Status.OPTIMAL: "The policy is proven to be within the tolerance of the best.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit; raise it, or loosen the tolerance.",
    Status.TIME_LIMIT: "Stopped at the time limit; raise it, or loosen the tolerance.",
    Status.INTERRUPTED: "Interrupted. This is the best policy so far, and its bounds hold.",
}
UNKNOWN_BEND = (
    " If the gap is large, a utility may bend sharply in a form that is not recognised: write it "
    "with abs, clamp, min, max, a norm, softplus or logsumexp, outside torch.func."
)
ROUNDING = 1e-9  # a policy may pass its bound by this relative amount and refute nothing
FUNCTION_ROUNDING = 1e-12  # the same, of the largest possible return; a sum has many terms
NUDGE = 10  # tolerances: a relative move that a function with enough digits must follow
HOLDING = 1e-4  # of the largest weight: a team with less could gain at no cost to the max-min
NAMED_TEAMS = 5  # in a notice


def result_of(driver: Driver, end: RunResult, tol: float) -> Result:
    problem, model = driver.problem, driver.problem.model
    outcomes = driver.exact_outcomes(end.objective)
    if driver.retracted:
        end = _retracted(end)
    violation = problem.constraints.violation(outcomes)
    feasible = violation <= tol and end.status != Status.INFEASIBLE
    value = end.objective.value(outcomes) if feasible else -math.inf
    gap = relative_gap(problem, end.objective, value, end.upper)
    if underflows(end.objective, outcomes) or driver.best.error:
        gap = math.inf
    elif gap < -max(tol, ROUNDING) and violation == 0:
        if problem.trusted and not problem.doubted:  # the last step's policy shows it
            problem.refute_kinks()
            end, gap = _retracted(end), math.inf
        else:
            _require_concave(problem, end, value)
            end, gap = _without_bound(end), math.inf
    elif gap <= tol and blurred(problem, end, driver.best, tol):
        end, gap = _without_bound(end), math.inf
    status, message = _status(problem, end, closed=gap <= tol)
    unit, divisors = end.objective.unit, end.objective.divisors
    value, upper = unit * value, unit * end.upper
    notices = end.notices + _bottleneck(problem, end, outcomes) + _coarse(status, value, upper, tol)
    line, more = meaning.of_policy(model, driver.best)
    return Result(
        policy=model.policy_table(driver.best.policy),
        occupancy=occupancy_table(model, driver.best),
        team_names=list(model.mdp.team_names),
        team_utilities=model.tensor(outcomes[: model.n_teams]),
        team_weights=model.tensor(end.prices.shares / divisors),
        value=value,
        # A policy can pass the bound by rounding, or by using the tolerance on a constraint.
        upper_bound=max(upper, value),
        gap=max(gap, 0.0),
        status=status,
        message=message,
        solver=driver.solver.name,
        iterations=driver.iterations,
        seconds=driver.seconds,
        shadow_prices=model.tensor(unit * end.prices.shadow * problem.constraint_units),
        violation=violation,
        constraints=problem.constraint_names,
        levels=end.levels,
        history=driver.history,
        notices=model.mdp.notices + notices + more,
        ranks=model.ranks.count,
        welfare_weights=divisors.tolist() if (divisors != 1).any() else [],
        meaning=line,
    )


def _require_concave(problem: TeamProblem, end: RunResult, value: float) -> None:
    """A policy beats the bound. Only a user's function, by more than rounding, is to blame."""
    built_in = type(end.objective.welfare).__module__ == MaxMin.__module__
    users_own = not (problem.built_in and built_in)
    # A function's own rounding, as of 1 + x, does not shrink with its value.
    size = max(problem.scale, 1.0) * float(np.abs(end.prices.weights).sum()) + abs(value)
    if users_own and value - end.upper > FUNCTION_ROUNDING * size + ROUNDING * abs(value):
        raise InputError(
            f"The objective is not concave: a policy achieves {value:.9g}, above the bound of "
            f"{end.upper:.9g} that its tangents give."
        )


def blurred(problem: TeamProblem, end: RunResult, best: EvaluatedPolicy, tol: float) -> bool:
    """Whether a user's function has too few digits at a tiny utility for the bound to rest on.

    A little to one side or the other, rounding then puts it above its tangent.
    """
    outcomes = best.outcomes
    at_stake = is_power_mean(end.objective) and has_small_utility(problem, outcomes)
    if not (at_stake and isinstance(problem.utility, Functions)):
        return False
    mu, nudge = best.occupancy(problem.model), min(NUDGE * tol, 1 / 2)
    tangent, weights = problem.tangent(mu), end.prices.weights
    slope = problem.model.dot(problem.weighted_gradient(tangent, weights), mu)
    rises = [
        weights @ (problem.outcomes(mu * (1 + h)) - outcomes) - h * slope for h in (nudge, -nudge)
    ]
    return max(rises) > tol * abs(end.upper)


def _without_bound(end: RunResult) -> RunResult:
    message = (
        "float64 cannot prove this policy optimal: rounding in the objective is larger than the "
        "tolerance. Loosen it, or write log(1 + x) as log1p(x) and exp(x) - 1 as expm1(x)."
    )
    if end.status not in (Status.OPTIMAL, Status.ITERATION_LIMIT):
        return replace(end, upper=math.inf)
    return replace(end, status=Status.ITERATION_LIMIT, message=message, upper=math.inf)


def _retracted(end: RunResult) -> RunResult:
    """Without the bounds that rested on rounded kinks."""
    levels = [replace(level, upper_bound=math.inf, gap=math.inf) for level in end.levels]
    end = replace(end, upper=math.inf, levels=levels)
    if end.status != Status.OPTIMAL:
        return end
    return replace(end, status=Status.ITERATION_LIMIT, message="The bound was withdrawn.")


def _status(problem: TeamProblem, end: RunResult, closed: bool) -> tuple[Status, str]:
    """The final gap has the last word on `optimal`, whatever the stages made of it."""
    status, message = end.status, end.message
    one_level = not isinstance(end.objective.welfare, Leximin)
    if status == Status.OPTIMAL and not closed:
        status = Status.ITERATION_LIMIT
    elif status == Status.ITERATION_LIMIT and closed and one_level:
        status, message = Status.OPTIMAL, ""
    if status == Status.ITERATION_LIMIT and message:  # it stalled
        message = meaning.of_a_stall(problem.model, end.upper) or message
    message = message or ADVICE[status]
    if status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT) and not problem.built_in:
        stalled = status == Status.ITERATION_LIMIT and end.message and not end.levels
        message += _on_kinks(problem) or (UNKNOWN_BEND if stalled else "")
    return status, message


def _on_kinks(problem: TeamProblem) -> str:
    """Name the first operation that keeps the gap open, if there is one."""
    found = [doubt for own in problem.model.ranks.everyone(problem.doubts[:1]) for doubt in own]
    if not found:
        return ""
    function, operation = found[0]
    return (
        f" {function} has a kink in {operation} that cannot be certified. The policy may be better "
        f"than the gap shows, or well short of the best. {instead_of(operation)}"
    )


def _coarse(status: Status, value: float, upper: float, tol: float) -> list[str]:
    """Say so when the gap closed only because it is measured against the largest reward."""
    if status != Status.OPTIMAL or value == 0 or upper - value <= tol * max(abs(value), abs(upper)):
        return []
    return [
        f"The value is tiny beside the largest reward, so it is proven only to within "
        f"{upper - value:.2g}. If that reward is a penalty, make its action unavailable instead."
    ]


def _bottleneck(problem: TeamProblem, end: RunResult, outcomes: np.ndarray) -> list[str]:
    """Say so when a few teams fix the max-min and leave the others' utilities to chance."""
    model, welfare = problem.model, end.objective.welfare
    if not isinstance(welfare, MaxMin) or isinstance(welfare, Leximin) or model.n_teams == 1:
        return []
    utilities, shares = outcomes[: model.n_teams] / end.objective.divisors, end.prices.shares
    if not np.isfinite(utilities).all():
        return []
    if problem.in_slope:
        reached = model.teams.earning * float(not model.idle)
        helpless = model.total(model.teams.sums(reached)).cpu().numpy() == 0
        cause = "cannot be reached from the start and "
    else:
        helpless = ~model.team_rewards.any(0).cpu().numpy()
        cause = "can earn nothing but 0 and "
    # At 0, a team that could earn may be a rounding error below one that cannot.
    tie = GAP_FLOOR * problem.gap_scale(utilities.min())
    holding = helpless & (utilities <= utilities.min() + tie)
    cause *= bool(holding.any())
    if not cause:
        holding = shares > HOLDING * shares.max()
        if end.status != Status.OPTIMAL or holding.all():
            return []
    names = [repr(model.mdp.team_names[i]) for i in np.flatnonzero(holding)]
    listed = and_more(names[:NAMED_TEAMS], len(names))
    subject, verb = (f"Team {listed}", "holds") if len(names) == 1 else (f"Teams {listed}", "hold")
    return [
        f"{subject} {cause}{verb} the max-min at {utilities.min():.6g}, so the other teams may "
        "get less than they could. Leximin (--welfare leximin) raises them too."
    ]
