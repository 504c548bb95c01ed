"""The one loop: limits, checks of the certificate, progress, Ctrl-C, history and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from teamrl.core.clock import OutOfTime
from teamrl.core.status import Status
from teamrl.solvers import snapshot
from teamrl.solvers.base import Diverged, Solver, Stalled, Start, Stepper
from teamrl.solvers.certificate import Certificate, Outcome, Verdict, unevaluated
from teamrl.solvers.objective import Goal
from teamrl.solvers.result import Callback, Record
from teamrl.solvers.team_problem import Problem

Enough = Callable[[Certificate], bool]

GRACE = 0.5  # seconds that a run's first step gets under any time limit
NO_STEP = "Stopped at the time limit, which is too short for one step on this model; raise it."


@dataclass
class Driver:
    """Runs one solver on a sequence of goals, the *stages*, each from the last one's policy."""

    problem: Problem
    solver: Solver
    outcome: Outcome
    max_iterations: int | None = None
    time_limit: float | None = None
    progress: bool = False
    callback: Callback | None = None
    checkpoints: snapshot.Store | None = None
    began: float = field(default_factory=time.perf_counter)
    shares: np.ndarray | None = None  # a warm start's team weights
    warm: bool = False

    def __post_init__(self) -> None:
        self.iterations, self.history = 0, list[Record]()
        self._verdicts, self._replay = list[Verdict](), list[Verdict]()
        self._interrupted, self._step_seconds = False, 0.0
        self._resumed: snapshot.Snapshot | None = None
        arrays = None if self.checkpoints is None else self.checkpoints.load()
        if arrays is not None:
            self._resumed = saved = snapshot.unpack(arrays, self.problem.space)
            self.iterations, self.history = saved.iterations, saved.history
            self._replay, self.outcome = saved.verdicts, saved.best
            self.began -= saved.seconds
        # A resumed run gets its limits afresh.
        self._origin = (self.iterations, self.seconds)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def exact_values(self, goal: Goal) -> np.ndarray:
        """The outcomes of the policy that the next stage would start from."""
        certificate = Certificate(self.problem, goal, 0.0, self.outcome)
        certificate.settle()
        self.outcome = certificate.best
        return self.outcome.values

    def stage(self, name: str, goal: Goal, tol: float, enough: Enough | None = None) -> Verdict:
        """Maximise `goal` until the gap closes, `enough` holds, or something stops the run."""
        if self._replay:
            verdict = self._replay.pop(0)
        else:
            certificate = Certificate(self.problem, goal, tol, self.outcome)
            quiet = not self.progress or self.problem.space.ranks.index > 0
            try:
                with _Bar(name, tol, quiet) as bar:
                    verdict = self._run(name, certificate, enough, bar)
            finally:
                # What was saved belongs to this stage alone, even if the stage had no need of it.
                self.outcome, self._resumed = certificate.best, None
            self.warm, self.shares = False, None
        self._verdicts.append(verdict)
        return verdict

    def _run(
        self, name: str, certificate: Certificate, enough: Enough | None, bar: "_Bar"
    ) -> Verdict:
        def done() -> bool:
            if enough is not None and enough(certificate):
                certificate.settle()
                return enough(certificate) or certificate.closed
            return certificate.closed

        first, stepper, message = self.iterations, None, ""
        clock = self.problem.space.clock
        status: Status | None = Status.OPTIMAL
        try:
            if (enough is not None or self.warm) and self._resumed is None:
                certificate.settle()
            if not done():
                stepper = self._start(certificate)
                begun = self._interrupted or self.iterations > self._origin[0]
                status = self._limit(0) if begun else None
            while stepper is not None and status is None:
                worth_a_check = self._step(stepper)
                self.iterations += 1
                status = self._limit(self.iterations - first)
                if worth_a_check or status is not None:
                    certificate.update(stepper.propose())
                    status = Status.OPTIMAL if done() else status
                    self._record(name, certificate, bar)
                    if self.callback is not None:
                        self.callback(self.history[-1])
                if status is None and self.checkpoints and clock.agree(self.checkpoints.due()):
                    self._save(certificate, stepper)
        except KeyboardInterrupt:
            status, self._interrupted = Status.INTERRUPTED, True
        except OutOfTime:
            status = Status.TIME_LIMIT
            if certificate.best.error == math.inf and not self.warm:
                certificate.best = _quick_to_evaluate(self.problem)
        except Stalled as reason:
            status, message = Status.ITERATION_LIMIT, str(reason)
        except Diverged as reason:
            status, message = Status.DIVERGED, str(reason)
        assert status is not None
        if status != Status.OPTIMAL:
            self._save(certificate, None if message else stepper)
            certificate.conclude()
            status = Status.OPTIMAL if done() else status
            self._record(name, certificate, bar)
        if status == Status.TIME_LIMIT and self.iterations == self._origin[0]:
            message = NO_STEP
        values, prices = certificate.best.values, certificate.prices
        if status == Status.OPTIMAL and certificate.closed:
            prices = certificate.goal.complementary(prices, values, certificate.scale)
        return Verdict(status, message, values, certificate.upper, prices)

    def _start(self, certificate: Certificate) -> Stepper:
        prices = certificate.goal.first_prices(certificate.best.values, self.shares)
        watched = self.progress or self.callback is not None
        stepper = self.solver.start(Start(certificate, prices, self.warm, watched))
        saved, self._resumed = self._resumed, None
        if saved is not None:
            certificate.upper, certificate.prices = saved.upper, saved.prices
            if saved.stepper:
                stepper.restore(saved.stepper)
        return stepper

    def _step(self, stepper: Stepper) -> bool:
        clock, began = self.problem.space.clock, time.perf_counter()
        first = self.iterations == self._origin[0]
        clock.on_tick()
        with clock.limit(max(self._time_left, GRACE) if first else self._time_left):
            worth_a_check = stepper.step()
        # The first step includes the set-up, and says little about the next.
        self._step_seconds = 0.0 if first else time.perf_counter() - began
        return worth_a_check

    @property
    def _time_left(self) -> float:
        limit = math.inf if self.time_limit is None else self.time_limit
        return limit - (self.seconds - self._origin[1])

    def _limit(self, in_stage: int) -> Status | None:
        if self._interrupted:  # in an earlier stage, which turned out to be finished
            return Status.INTERRUPTED
        if self.max_iterations is None:
            if in_stage >= self.solver.default_iterations:
                return Status.ITERATION_LIMIT
        elif self.iterations - self._origin[0] >= self.max_iterations:
            return Status.ITERATION_LIMIT
        # A step that would not end in time is not begun.
        late = self._time_left <= self._step_seconds
        if self.time_limit is not None and self.problem.space.clock.agree(late):
            return Status.TIME_LIMIT
        return None

    def _record(self, name: str, certificate: Certificate, bar: "_Bar") -> None:
        value, gap = certificate.value, max(certificate.gap, 0.0)
        upper, last = max(certificate.upper, value), self.history[-1:]
        record = Record(self.iterations, self.seconds, value, upper, gap, name)
        if last and last[0].iteration == record.iteration and last[0].stage == name:
            self.history.pop()
        self.history.append(record)
        bar.show(record)

    def _save(self, certificate: Certificate, stepper: Stepper | None) -> None:
        if self.checkpoints is None or self._resumed is not None:
            return
        saved = snapshot.Snapshot(
            self.iterations,
            self.seconds,
            self.history,
            self._verdicts,
            certificate.best,
            certificate.upper,
            certificate.prices,
            {} if stepper is None else stepper.save(),
        )
        self.checkpoints.save(snapshot.pack(saved, self.problem.space))


def _quick_to_evaluate(problem: Problem) -> Outcome:
    """For a run with no time for one step: the greedy policy, whose chain is the sparsest."""
    pairs, rewards = problem.space.pairs, problem.space.rewards
    return unevaluated(
        problem, rewards.new_zeros(pairs.size).index_fill_(0, pairs.argmax(rewards), 1)
    )


class _Bar:
    """Fills as the gap falls from 1 to the tolerance, on a log scale."""

    def __init__(self, name: str, tol: float, quiet: bool) -> None:
        self._digits = max(-math.log10(tol), 1)
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        self._bar = None if quiet else tqdm(desc=name, total=1.0, bar_format=layout, leave=False)

    def __enter__(self) -> "_Bar":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, record: Record) -> None:
        if self._bar is not None:
            self._bar.n = min(abs(math.log10(min(max(record.gap, 1e-300), 1))) / self._digits, 1)
            self._bar.set_postfix_str(f"iteration {record.iteration}, gap {record.gap:.1e}")
