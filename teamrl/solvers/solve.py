"""`solve`: check the arguments, put the model on its device, and run the stages."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from teamrl.constraints import Budget, Floor
from teamrl.core import arrays
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.parameters import truth
from teamrl.core.programs.choice import on_device
from teamrl.core.ranks import Ranks
from teamrl.core.threads import free_cores
from teamrl.solvers import choices, registry
from teamrl.solvers.cleaning.cleaner import clean
from teamrl.solvers.driver import Controls, Driver
from teamrl.solvers.evaluation import EvaluatedPolicy, unevaluated
from teamrl.solvers.paper.stepper import PaperSolver
from teamrl.solvers.policies import flat_policy, require_model
from teamrl.solvers.problem import Problem
from teamrl.solvers.reporting import result_of
from teamrl.solvers.result import Callback, Record, Result, posed
from teamrl.solvers.snapshot import Store
from teamrl.solvers.stages import RunResult, run_stages
from teamrl.solvers.team_problem import TeamProblem
from teamrl.solvers.welfare_forms import form_of
from teamrl.utilities.functions import autograd_allowed
from teamrl.welfare import Welfare


def solve(
    mdp: TeamMDP,
    utility: Any = None,
    welfare: Welfare | str | None = None,
    *,
    constraints: Sequence[Budget | Floor] = (),
    shared: Any = None,
    solver: Any = "pmm",
    plain: bool = False,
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

    Args:
        mdp: the model, or on several ranks this rank's `Shard`.
        utility: a concave function `f(mu, reward)` of a team's occupancy, or a list or a dict by
            name with one for each team. By default `Linear()`. The command line's names work too.
        welfare: what combines the teams' utilities. By default `MaxMin()`. It may be a name,
            such as "nash".
        constraints: `Budget`s and `Floor`s that the policy must meet.
        shared: a concave function of the whole occupancy, which is added to the welfare.
        solver: "pmm", or one of the paper's methods: "egmm", "ssg-admm", "ssg-admm-l", "seg-admm",
            "seg-admm-l", or such an object from `teamrl.saddle`.
        plain: run one of the paper's methods as it states it, with no restarts or scaling.
        tol: the relative gap at which the run is `optimal`, and the relative violation allowed.
        max_iterations: for the whole run. By default the solver's own limit for each stage, which
            for pmm is 1,000.
        time_limit: in seconds.
        warm_start: a `Result`, a loaded run or a policy to start from.
        device: any torch device with float64 and sparse CSR tensors.
        progress: whether to show a progress bar.
        callback: called with each new row of the history.
        checkpoints: an object with `load()`, `due()` and `save(arrays)`, to save and resume a run.
            It must never load another problem's arrays, whose bound would be trusted.

    Returns:
        The best policy found, with its exact value and a bound. Only the status `optimal` is a
        proof. A limit, constraints that cannot be met and Ctrl-C each give their own status.

    Raises:
        InputError: for a bad argument, an objective that is shown not to be concave, or a welfare
            that needs positive utilities where no policy has them. At discount 1, also if no
            policy ends or the welfare is unbounded.
        RankError: if another rank fails.

    Example:
        >>> result = solve(envs.karate(), utilities.MeanVariance(0.2))
        >>> print(result.status, tuple(result.policy.shape))
        optimal (34, 3)
    """
    controls = Controls(max_iterations, time_limit, progress, callback, checkpoints)
    solver = registry.plain(solver) if truth(plain, "plain") else solver
    options = {"shared": shared, "solver": solver, "warm_start": warm_start, "device": device}
    chosen = choices.utility(utility), choices.welfare(welfare), choices.constraints(constraints)
    return solve_in_full(mdp, *chosen, tol=tol, controls=controls, **options).result


class Solved(NamedTuple):
    """A result, with the problem, the prices and the policy in the solvers' own terms."""

    result: Result
    problem: TeamProblem
    end: RunResult
    best: EvaluatedPolicy


def solve_in_full(
    mdp: TeamMDP,
    utility: Any,
    welfare: Welfare,
    constraints: list[Any],
    *,
    tol: float,
    controls: Controls,
    shared: Any = None,
    solver: Any = "pmm",
    warm_start: Any = None,
    device: Any = "cpu",
) -> Solved:
    began = time.perf_counter()
    _check_arguments(tol, controls)
    ranks = require_model(mdp).ranks
    method = registry.accepted(solver, mdp, welfare, constraints)
    if ranks.count > 1:
        check_distributed(method.name, shared)
        others = [method.name, type(welfare).__name__, len(constraints), warm_start is None]
        controls = _agreed_controls(ranks, controls, [*others, float(tol)])

    cores = free_cores(mdp.transitions.nnz, ranks.count)
    with autograd_allowed(), cores as follow_load, ranks.stoppable():
        model = on_device(mdp, device)
        model.clock.on_tick = follow_load
        problem = TeamProblem(model, utility, shared, constraints)
        form_of(welfare).check(model.n_teams, problem.scale)
        problem.examine()

        shares = None
        if isinstance(warm_start, Result):
            shares = warm_start.team_weights.cpu().numpy()
        warm = warm_start is not None
        policy = flat_policy(model, warm_start) if warm else model.pairs.uniform()
        start = unevaluated(problem, policy)
        driver = Driver(problem, method, controls, start, warm, shares, began)
        end = clean(driver, run_stages(driver, welfare, tol), tol)
        try:
            result = result_of(driver, end, tol)
        except KeyboardInterrupt:  # the work is done, and is not to be lost
            result = result_of(driver, end, tol)
        limits = tol, controls.max_iterations, controls.time_limit
        asked = Problem(mdp, utility, welfare, constraints, shared, solver, *limits, device)
        additions = method.additions if isinstance(method, PaperSolver) else {}
        return Solved(posed(replace(result, **additions), asked), problem, end, driver.best)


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


def _agreed_controls(ranks: Ranks, controls: Controls, others: list[Any]) -> Controls:
    """Require the same controls and `others` on all ranks, and give all ranks a callback."""
    limits = [float(-1 if x is None else x) for x in (controls.max_iterations, controls.time_limit)]
    settings = [*others, *limits, controls.checkpoints is None]
    if any(other != settings for other in ranks.everyone(settings)):
        raise InputError("The ranks were given different arguments for solve.")

    def on_all(record: Record) -> None:
        ranks.tidy()
        with ranks.agreed():  # what it raises on one rank must end the run on all
            if controls.callback is not None:
                controls.callback(record)

    return replace(controls, callback=on_all)


def _check_arguments(tol: Any, controls: Controls) -> None:
    if not 0 < arrays.real(tol, "tol") < 1:
        raise InputError(f"tol is a relative gap and must lie between 0 and 1, but is {tol}.")
    most, seconds = controls.max_iterations, controls.time_limit
    if most is not None and arrays.real(most, "max_iterations") < 1:
        raise InputError(f"max_iterations must be at least 1, but is {most}.")
    if isinstance(most, int) and most >= 2**64:
        raise InputError("max_iterations is too large: it must be below 2^64.")
    endless = seconds is None or (isinstance(seconds, float) and seconds == math.inf)
    if not endless and arrays.real(seconds, "time_limit") < 0:
        raise InputError(f"time_limit is in seconds and must not be negative: {seconds}.")
    if (callback := controls.callback) is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r:.60}.")
    if controls.checkpoints is not None and not isinstance(controls.checkpoints, Store):
        raise InputError("checkpoints must be an object with load(), due() and save(arrays).")
