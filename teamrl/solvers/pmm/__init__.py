"""`pmm`, the policy method of multipliers. docs/solver.md describes it.

It is a ladder of three kinds of step, from the cheapest to the most robust, and moves on when the
present kind stops paying. The choice rests on measured progress, never on a clock.
"""

import math
from dataclasses import dataclass
from typing import Any

from teamrl.certificate import Proposal
from teamrl.solvers.base import Stalled, Start, State, Stepper
from teamrl.solvers.pmm.interior import Interior
from teamrl.solvers.pmm.planning import Planning
from teamrl.solvers.pmm.proximal import Proximal


@dataclass(frozen=True)
class PMM:
    name: str = "pmm"
    default_iterations: int = 1000

    def accept(self, welfare: Any, constraints: Any) -> None:
        """It handles every welfare and every constraint."""

    def start(self, start: Start) -> Stepper:
        return Ladder(start)


class Ladder:
    """Rung 0 is planning; then odd rungs take proximal steps, and even ones Newton steps."""

    def __init__(self, start: Start) -> None:
        self._start, self._certificate = start, start.certificate
        plain = self._certificate.problem.linear and self._certificate.goal.fixed
        self._gap = math.inf
        self._enter(0 if plain else 1)

    def step(self) -> bool:
        while True:
            try:
                return self._steps.step()
            except Stalled:
                self._climb()

    def propose(self) -> Proposal:
        return self._steps.propose()

    def save(self) -> State:
        return self._steps.save() | {"rung": self._rung, "gap": self._gap}

    def restore(self, state: State) -> None:
        self._enter(state["rung"])
        self._gap = state["gap"]
        self._steps.restore(state)

    def _climb(self) -> None:
        certificate = self._certificate
        if self._rung > 0 and self._rung % 2 == 0:
            gap = abs(certificate.gap)
            if not gap < self._gap / 2 and self._rung > 2:
                raise Stalled(
                    "Stopped because further steps no longer close the gap; loosen the tolerance."
                )
            self._gap = gap
        if math.isfinite(certificate.upper):
            self._start = Start(certificate, certificate.prices)
        try:
            self._enter(self._rung + 1)
        except Stalled:
            self._climb()

    def _enter(self, rung: int) -> None:
        self._rung = rung
        self._steps: Stepper
        if rung == 0:
            self._steps = Planning(self._start)
        elif rung % 2:
            self._steps = Proximal(self._start, patient=rung > 1)
        else:
            self._steps = Interior(self._start, careful=rung > 2)
