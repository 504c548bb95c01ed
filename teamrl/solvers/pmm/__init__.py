"""`pmm`, the policy method of multipliers. docs/solver.md describes it.

It picks a kind of step from the model's structure, and moves to the next kind when that one stops
paying. Both choices rest on counted work and measured progress, never on a clock.
"""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from teamrl.solvers.base import Stalled, Start, State, Stepper
from teamrl.solvers.certificate import Proposal
from teamrl.solvers.pmm import costs
from teamrl.solvers.pmm.bordered import Bordered
from teamrl.solvers.pmm.interior import BOLD, BRIEF, CAREFUL, Interior
from teamrl.solvers.pmm.mixtures import has_barrier
from teamrl.solvers.pmm.planning import Planning
from teamrl.solvers.pmm.proximal import Proximal
from teamrl.solvers.pmm.repriced import Repriced


@dataclass(frozen=True)
class PMM:
    name: str = "pmm"
    default_iterations: int = 1000

    def accept(self, welfare: Any, constraints: Any) -> None:
        """It handles every welfare and every constraint."""

    def start(self, start: Start) -> Stepper:
        return Ladder(start)


class Kind(StrEnum):
    """The kinds of step, in the order in which they are tried. The last two then alternate."""

    PLANNING = "planning"
    PROXIMAL = "proximal"
    MATRIX_FREE = "matrix-free"
    FACTORED = "factored"
    PATIENT = "patient"  # proximal steps that go on even if the utility is curved
    CAREFUL = "careful"  # short interior steps


class Ladder:
    def __init__(self, start: Start) -> None:
        self._start, self._certificate = start, start.certificate
        self._problem, self._goal = start.certificate.problem, start.certificate.goal
        self._gap = math.inf  # after the last round of interior steps
        self._kind = self._first()
        self._steps: Stepper | None = None  # made within a step, where the time limit holds

    def step(self) -> bool:
        while True:
            try:
                self._steps = self._steps or self._stepper()
                return self._steps.step()
            except Stalled:
                self._climb()

    def propose(self) -> Proposal:
        assert self._steps is not None
        return self._steps.propose()

    def save(self) -> State:
        if self._steps is None:
            return {"kind": self._kind.value, "gap": self._gap, "begun": False}
        return self._steps.save() | {"kind": self._kind.value, "gap": self._gap, "begun": True}

    def restore(self, state: State) -> None:
        if "rung" in state:
            state = self._upgraded(state)
        self._kind, self._gap = Kind(state["kind"]), state["gap"]
        if state["begun"]:
            self._steps = self._stepper()
            self._steps.restore(state)

    def _upgraded(self, state: State) -> State:
        """Format version 1 numbers the kinds, and its interior points lack the multipliers."""
        rung = state["rung"]
        kind = {0: Kind.PLANNING, 1: Kind.PROXIMAL}.get(rung, Kind.PATIENT)
        if rung > 0 and costs.factor_first(self._problem):
            return state | {"kind": Kind.FACTORED, "begun": False}
        if rung > 0 and rung % 2 == 0:
            return state | {"kind": self._interior(), "begun": False}
        return state | {"kind": kind, "begun": True}

    def _first(self) -> Kind:
        problem = self._problem
        if problem.linear and self._goal.fixed:
            return Kind.PLANNING
        # With no rewards any policy may be optimal, which only a proximal step proves exactly.
        rewarded = problem.space.reward_size > 0
        return Kind.FACTORED if rewarded and costs.factor_first(problem) else Kind.PROXIMAL

    def _interior(self) -> Kind:
        return Kind.FACTORED if costs.factor_next(self._problem) else Kind.MATRIX_FREE

    def _climb(self) -> None:
        certificate, kind = self._certificate, self._kind
        if kind in (Kind.MATRIX_FREE, Kind.FACTORED, Kind.CAREFUL):
            gap = abs(certificate.gap)
            if kind == Kind.CAREFUL and not gap < self._gap / 2:
                raise Stalled(
                    "Stopped because further steps no longer close the gap; loosen the tolerance."
                )
            self._gap = gap
        # On a limit that leaves no room, the barrier's multiplier runs off and is no start.
        runaway = kind == Kind.FACTORED and len(self._goal.limits.bounds) > 0
        if math.isfinite(certificate.upper) and not runaway:
            self._start = replace(self._start, prices=certificate.prices, warm=False)
        self._kind, self._steps = self._after(kind), None

    def _after(self, kind: Kind) -> Kind:
        if kind == Kind.PLANNING:
            return Kind.FACTORED if costs.factor_first(self._problem) else Kind.PROXIMAL
        if kind == Kind.PROXIMAL:
            return self._interior()
        if kind == Kind.MATRIX_FREE and costs.factored_step(self._problem) < math.inf:
            return Kind.FACTORED
        return Kind.CAREFUL if kind == Kind.PATIENT else Kind.PATIENT

    def _stepper(self) -> Stepper:
        start, problem, goal, kind = self._start, self._problem, self._goal, self._kind
        if kind == Kind.PLANNING:
            return Planning(start)
        if kind in (Kind.PROXIMAL, Kind.PATIENT):
            return Proximal(start, patient=kind == Kind.PATIENT)
        factor_work = costs.factored_step(problem)
        if kind == Kind.MATRIX_FREE:
            equations = Repriced(problem, goal, most_work=factor_work / costs.PRODUCT_WORK)
            return Interior(start, equations, BRIEF if factor_work < math.inf else BOLD)
        factored = factor_work < math.inf
        # What is worth a factorisation here is worth one in evaluating its policies.
        problem.space.mixes_slowly |= factored and not costs.factorises_densely(
            problem, problem.space.n_states
        )
        if kind == Kind.CAREFUL:
            return Interior(start, Repriced(problem, goal, factored, careful=True), CAREFUL)
        if has_barrier(goal):
            return Interior(start, Bordered(problem, goal), BOLD)
        return Interior(start, Repriced(problem, goal, factored), BOLD)
