"""The loop: limits, checks of the error, and the reasons to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from teamrl.core.errors import InputError, unknown
from teamrl.core.status import Status
from teamrl.saddle import inputs
from teamrl.saddle.admm import SEGADMM, SSGADMM, ProxADMM
from teamrl.saddle.checks import check_functions
from teamrl.saddle.egmm import EGMM
from teamrl.saddle.error import Bound, bound, proves_infeasible
from teamrl.saddle.problem import Problem
from teamrl.saddle.state import Method, State

_DEFAULTS: list[Method] = [
    EGMM(),
    *(admm(linearised=form) for admm in (SSGADMM, SEGADMM, ProxADMM) for form in (False, True)),
]
METHODS = {method.name: method for method in _DEFAULTS}
_BLOWN_UP = 1e6  # times the early violation: a run that gets there has diverged
_CHECK_PERIOD, _CHECKS = 20, 50  # a check comes after this many steps, or this part of all so far
_BUNDLE_SPACING = 1.3  # a bound from several planes is costly, so each waits this much longer
_CUTS, _CUTS_AN_ENTRY, _MOST_CUTS = 10, 5, 100  # its planes: a kink in y needs a few for each entry


@dataclass(frozen=True)
class Solution:
    """The best point found. It is an ε-saddle point for ε = `error`.

    Attributes:
        x, y, value: the blocks, and Φ there.
        error, violation: the proven ε, and its part from the constraints.
        status, message: why the run ended, and what to try.
        x_multiplier, y_multiplier: the optimal value's derivative in a, and minus that in b.
        iterations, seconds, history: the effort, and the error at each check.
        state: for `solve(resume=...)`.
    """

    x: list[Tensor]
    y: list[Tensor]
    value: float
    error: float
    status: Status
    message: str
    """Why the run ended, and what to try if it failed."""
    violation: float
    x_multiplier: Tensor = field(repr=False)
    """λ, the derivative of the optimal value with respect to a."""
    y_multiplier: Tensor = field(repr=False)
    """μ, minus the derivative of the optimal value with respect to b."""
    iterations: int
    seconds: float
    history: list[tuple[int, float]] = field(repr=False)
    """The iteration and the error at each check."""
    state: State = field(repr=False)
    """Pass it to `solve` as `resume` to go on."""


def solve(
    problem: Problem,
    solver: str | Method = "egmm",
    *,
    tol: float = 1e-6,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    resume: State | None = None,
    callback: Callable[[int, float], object] | None = None,
) -> Solution:
    """Run a method until the ε-saddle error is at most `tol`.

    Args:
        problem: a `Problem`.
        solver: "egmm", "ssg-admm", "seg-admm" or "prox-admm", one of the last three with "-l", or a
            solver object.
        tol: an absolute tolerance.
        max_iterations: 100,000 unless given.
        time_limit: in seconds.
        resume: an earlier solution's `state`, to go on from.
        callback: called with the iteration and the error at each check.

    Returns:
        The best point found, also after a limit or Ctrl-C. Its `status` says which.

    Raises:
        InputError: if the method cannot take this problem, or Φ is shown not to be convex-concave.

    Example:
        >>> players = [saddle.Block(saddle.Simplex(2))], [saddle.Block(saddle.Simplex(2))]
        >>> problem = saddle.Problem(*players, lambda x, y: x[0] @ y[0])
        >>> round(saddle.solve(problem).value, 4)
        0.5
    """
    method = find_method(solver)
    if not isinstance(problem, Problem):
        raise InputError(f"saddle.solve needs a saddle.Problem, not {type(problem).__name__}.")
    tol = inputs.positive(tol, "tol", or_zero=True)
    limit = inputs.count(100_000 if max_iterations is None else max_iterations, "max_iterations", 0)
    began = time.perf_counter()
    deadline = math.inf
    if time_limit not in (None, math.inf):
        deadline = began + inputs.positive(time_limit, "time_limit", or_zero=True)
    check_functions(problem)
    with torch.no_grad():
        state = method.init(problem) if resume is None else State.load(resume.save())
        if state.point.shape != problem.start.shape:
            raise InputError("solve takes one run of this problem. Step a Grid with init and step.")
        watch = _Watch(problem, method, tol)
        try:
            status = _run(watch, state, limit, deadline, callback)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
    point = problem.split(watch.point.clone())
    return Solution(
        x=problem.x.blocks(point.x),
        y=problem.y.blocks(point.y),
        value=problem.value(point.x, point.y),
        error=watch.best.error,
        status=status,
        message=watch.explain(status),
        violation=watch.best.violation,
        x_multiplier=point.x_multiplier,
        y_multiplier=point.y_multiplier,
        iterations=state.iteration,
        seconds=time.perf_counter() - began,
        history=watch.history,
        state=state,
    )


def find_method(solver: str | Method) -> Method:
    if isinstance(solver, str):
        if solver not in METHODS:
            raise unknown("solver", solver, METHODS)
        return METHODS[solver]
    if isinstance(solver, type) or not isinstance(solver, Method):
        raise InputError(f"solver must be a name or an object such as EGMM(), not {solver!r}.")
    return solver


class _Watch:
    """Keeps the best point, and says when a run is over."""

    def __init__(self, problem: Problem, method: Method, tol: float) -> None:
        self.problem, self.method, self.tol = problem, method, tol
        self.point, self.best = problem.start, Bound(math.inf, math.inf, math.inf, math.inf)
        self.history: list[tuple[int, float]] = []
        self.early_violation = float(torch.cat([problem.x.target, problem.y.target]).norm())
        self.next_bundle = 0
        self.infeasible = ""

    def check(self, state: State, last: bool) -> Status | None:
        problem = self.problem
        if not (state.point.isfinite().all() and problem.field(state.point).isfinite().all()):
            return Status.DIVERGED
        found = [(z, bound(problem, z)) for z in (problem.project(state.average), state.point)]
        latest = found[1][1]
        if not self.method.restarts:
            # The paper's output is the average as it stands, not the best point on the way.
            del found[1]
        point, now = min(found, key=lambda pair: pair[1].error)
        if isinstance(self.method, SSGADMM) and now.error > self.tol:
            average, rough = found[0]
            hopeful = rough._replace(y_gap=0.0).error <= self.tol
            if last or (hopeful and state.iteration >= self.next_bundle):
                self.next_bundle = int(_BUNDLE_SPACING * state.iteration)
                cuts = min(_CUTS + _CUTS_AN_ENTRY * problem.y.size, _MOST_CUTS)
                mixed = bound(problem, average, cuts=cuts)
                point, now = min((point, now), (average, mixed), key=lambda pair: pair[1].error)
        self.history.append((state.iteration, now.error))
        if now.error <= self.best.error or not self.method.restarts:
            self.point, self.best = point, now
        if now.error <= self.tol:
            return Status.OPTIMAL

        groups, scales = problem.split(state.point), problem.split(state.scale)
        for name, side, at in (("x", problem.x, 0), ("y", problem.y, 2)):
            if side.rows and proves_infeasible(side, groups[at], scales[at + 1]):
                self.infeasible = name
                return Status.INFEASIBLE
        if len(self.history) <= 2:
            self.early_violation = max(self.early_violation, latest.violation)
        least = min(error for _, error in self.history)
        if latest.violation > _BLOWN_UP * max(self.early_violation, least):
            return Status.DIVERGED
        return None

    def explain(self, status: Status) -> str:
        if status == Status.OPTIMAL:
            return f"The error is at most {self.best.error:.3g}."
        if status == Status.INFEASIBLE:
            return f"No point of the sets meets the constraint on {self.infeasible}."
        if status == Status.DIVERGED:
            return (
                f"The iterates blew up or are not finite. {self.method.advice} "
                "Check also that the gradients are finite on the whole of each set: for a root "
                "or a logarithm, keep the set a little away from 0."
            )
        return f"Stopped ({status}) with an error of {self.best.error:.3g}, above {self.tol:g}."


def _run(
    watch: _Watch,
    state: State,
    limit: int,
    deadline: float,
    callback: Callable[[int, float], object] | None,
) -> Status:
    while True:
        spent = Status.ITERATION_LIMIT if state.iteration >= limit else None
        spent = spent or (Status.TIME_LIMIT if time.perf_counter() >= deadline else None)
        status = watch.check(state, last=spent is not None) or spent
        if callback is not None and watch.history:
            callback(*watch.history[-1])
        if status is not None:
            return status
        period = max(_CHECK_PERIOD, state.iteration // _CHECKS)
        for _ in range(min(period, limit - state.iteration)):
            watch.method.step(watch.problem, state)
            if time.perf_counter() >= deadline:
                break
