"""`solve`: check the arguments, run the stages, and put the result in the user's terms."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from teamrl import solvers
from teamrl.constraints import Budget, Floor
from teamrl.core import arrays
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.ranks import Ranks, ranks_of
from teamrl.core.status import Status
from teamrl.core.tensor_mdp import space_of
from teamrl.core.threads import free_cores
from teamrl.solvers.certificate import GAP_FLOOR, relative_gap, unevaluated
from teamrl.solvers.driver import Driver
from teamrl.solvers.policies import flat_policy, policy_table, require_model
from teamrl.solvers.result import Callback, Record, Result
from teamrl.solvers.snapshot import Store
from teamrl.solvers.stages import Conclusion, pursue
from teamrl.solvers.team_problem import Problem
from teamrl.utilities.functions import Functions, autograd_allowed
from teamrl.welfare import Leximin, MaxMin, Welfare

ADVICE = {
    Status.OPTIMAL: "The policy is proven to be within the tolerance of the best.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit; raise it, or loosen the tolerance.",
    Status.TIME_LIMIT: "Stopped at the time limit; raise it, or loosen the tolerance.",
    Status.INTERRUPTED: "Interrupted. This is the best policy so far, and its bounds hold.",
}


def solve(
    mdp: TeamMDP,
    utility: Any = None,
    welfare: Welfare | None = None,
    *,
    constraints: Sequence[Budget | Floor] = (),
    shared: Any = None,
    solver: Any = "pmm",
    tol: float = 1e-6,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    warm_start: Any = None,
    device: Any = "cpu",
    progress: bool = False,
    callback: Callback | None = None,
    checkpoints: Store | None = None,
) -> Result:
    """Find the policy with the highest welfare, and prove how near to the best it is.

    `utility` (default `Linear()`) is one concave function `f(mu, reward)` or a list with one for
    each team, and `welfare` (default `MaxMin()`) combines their values. `shared` is a concave
    function of the whole occupancy that is added to the welfare. `warm_start` is a `Result` or a
    policy. `callback` gets each new row of the history. Ctrl-C returns the best result so far.
    docs/python.md has the details.
    """
    began = time.perf_counter()
    welfare = MaxMin() if welfare is None else welfare
    listed = isinstance(constraints, Iterable) or constraints is None
    constraints = list(constraints or ()) if listed else [constraints]  # type: ignore[list-item]
    _check_arguments(welfare, tol, max_iterations, time_limit)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r:.60}.")
    if checkpoints is not None and not isinstance(checkpoints, Store):
        raise InputError("checkpoints must be an object with load(), due() and save(arrays).")
    method = solvers.named(solver)
    method.accept(welfare, constraints)
    ranks = ranks_of(require_model(mdp))
    if ranks.count > 1:
        check_distributed(method.name, shared)
        limits = [float(x or -1) for x in (tol, max_iterations, time_limit)]
        absent = [x is None for x in (time_limit, warm_start, checkpoints)]
        settings = [method.name, type(welfare).__name__, len(constraints), limits, absent]
        if any(other != settings for other in ranks.everyone(settings)):
            raise InputError("The ranks were given different arguments for solve.")
        callback = _on_all(ranks, callback)
    cores = free_cores(mdp.transitions.nnz, ranks.count)
    with autograd_allowed(), cores as follow_load, ranks.stoppable():
        space = space_of(mdp, device)
        space.clock.on_tick = follow_load
        problem = Problem(space, utility, shared, constraints)
        welfare._check(space.n_teams, problem.size)
        problem.examine()
        earlier = warm_start if isinstance(warm_start, Result) else None
        given = warm_start if earlier is None else earlier.policy
        policy = space.pairs.uniform() if given is None else flat_policy(space, given)
        driver = Driver(
            problem,
            method,
            unevaluated(problem, policy),
            max_iterations=max_iterations,
            time_limit=time_limit,
            progress=progress,
            callback=callback,
            checkpoints=checkpoints,
            began=began,
            shares=None if earlier is None else earlier.team_weights.cpu().numpy(),
            warm=given is not None,
        )
        end = pursue(driver, welfare, tol)
        try:
            return _result(driver, end, tol)
        except KeyboardInterrupt:  # the work is done, and is not to be lost
            return _result(driver, end, tol)


def check_distributed(solver: str, shared: Any) -> None:
    """Refuse what cannot run on several ranks."""
    if solver not in ("pmm", "egmm"):
        raise InputError(
            f"The solver {solver} updates the teams in turn, so it cannot run on several ranks. "
            "Use pmm or egmm, or one process."
        )
    if shared is not None:
        raise InputError(
            "A shared utility is a function of the whole occupancy, which no rank holds. Use one "
            "process, or state it as the teams' own utilities or as a budget."
        )


def _on_all(ranks: Ranks, callback: Callback | None) -> Callback:
    """Only some ranks may have a callback, and what it raises on one must end the run on all."""

    def call(record: Record) -> None:
        ranks.tidy()
        with ranks.agreed():
            if callback is not None:
                callback(record)

    return call


def _check_arguments(welfare: Any, tol: Any, max_iterations: Any, time_limit: Any) -> None:
    if not isinstance(welfare, Welfare):
        raise InputError(
            f"welfare must be an instance of a class in teamrl.welfare, such as MaxMin(), or of "
            f"your own subclass of Welfare, not {welfare!r:.60}."
        )
    if not 0 < arrays.real(tol, "tol") < 1:
        raise InputError(f"tol is a relative gap and must lie between 0 and 1, but is {tol}.")
    if max_iterations is not None and arrays.real(max_iterations, "max_iterations") < 1:
        raise InputError(f"max_iterations must be at least 1, but is {max_iterations}.")
    endless = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    if not endless and arrays.real(time_limit, "time_limit") < 0:
        raise InputError(f"time_limit is in seconds and must not be negative: {time_limit}.")


def _result(driver: Driver, end: Conclusion, tol: float) -> Result:
    problem, space = driver.problem, driver.problem.space
    values = driver.exact_values(end.goal)
    outcome, violation = driver.outcome, problem.limits.violation(values)
    feasible = violation <= tol and end.status != Status.INFEASIBLE
    value = end.goal.value(values) if feasible else -math.inf
    gap = relative_gap(value, end.upper, problem.size)
    status, message = end.status, end.message
    # The figures have the last word on `optimal`, whatever the stages made of them.
    if status == Status.OPTIMAL and not gap <= tol:
        status = Status.ITERATION_LIMIT
    elif (
        status == Status.ITERATION_LIMIT
        and gap <= tol
        and not isinstance(end.goal.welfare, Leximin)
    ):
        status, message = Status.OPTIMAL, ""
    message = message or ADVICE[status]
    own = isinstance(problem.utility, Functions) or problem.shared is not None
    if gap < -max(tol, 1e-9) and violation == 0:
        raise InputError(
            f"The objective is not concave: a policy achieves {value:.9g}, above the bound of "
            f"{end.upper:.9g} that its tangents give."
        )
    if status == Status.ITERATION_LIMIT and own:
        message += (
            " If a utility has kinks (abs, min, max, relu), the gap may never close, although "
            "both bounds hold: smooth the kink, as with softplus or logsumexp."
        )
    return Result(
        policy=policy_table(space, outcome.policy),
        occupancy=space.table(space.pairs.spread(outcome.visits) * outcome.policy),
        team_names=list(space.mdp.team_names),
        team_utilities=space.tensor(values[: space.n_teams]),
        team_weights=space.tensor(end.prices.shares),
        value=value,
        # A policy can pass the bound by rounding, or by using the tolerance on a constraint.
        upper_bound=max(end.upper, value),
        gap=max(gap, 0.0),
        status=status,
        message=message,
        solver=driver.solver.name,
        iterations=driver.iterations,
        seconds=driver.seconds,
        shadow_prices=space.tensor(end.prices.shadow * problem.price_units),
        violation=violation,
        constraints=problem.constraint_names,
        levels=end.levels,
        history=driver.history,
        notices=space.mdp.notices
        + _bottleneck(problem, end, values)
        + _coarse(status, value, end.upper, tol),
        ranks=space.ranks.count,
    )


def _coarse(status: Status, value: float, upper: float, tol: float) -> list[str]:
    """Say so when the gap closed only because it is measured against the largest reward."""
    if status != Status.OPTIMAL or value == 0 or upper - value <= tol * max(abs(value), abs(upper)):
        return []
    return [
        f"The value is tiny beside the largest reward, so it is proven only to within "
        f"{upper - value:.2g}. If that reward is a penalty, make its action unavailable instead."
    ]


def _bottleneck(problem: Problem, end: Conclusion, values: np.ndarray) -> list[str]:
    """Say so when a few teams fix the max-min and leave the others' utilities to chance."""
    space, welfare = problem.space, end.goal.welfare
    if not isinstance(welfare, MaxMin) or isinstance(welfare, Leximin) or space.n_teams == 1:
        return []
    utilities, shares = values[: space.n_teams], end.prices.shares
    if not np.isfinite(utilities).all():
        return []
    # A rank that no policy reaches keeps one state in its space, which does not count.
    reached = space.member * float(np.any(getattr(space.mdp, "reached", True)))
    unreached = space.total(space.team_sums(reached)).cpu().numpy() == 0
    holding = unreached & (utilities <= utilities.min() + GAP_FLOOR * abs(utilities.min()))
    cause = "cannot be reached from the start and " if holding.any() else ""
    if not cause:
        holding = shares > 1e-4 * shares.max()
        if end.status != Status.OPTIMAL or holding.all():
            return []
    names = [repr(space.mdp.team_names[i]) for i in np.flatnonzero(holding)]
    listed = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
    subject, verb = (f"Team {listed}", "holds") if len(names) == 1 else (f"Teams {listed}", "hold")
    return [
        f"{subject} {cause}{verb} the max-min at {utilities.min():.6g}, so the other teams may "
        "get less than they could. Leximin (--welfare leximin) raises them too."
    ]
