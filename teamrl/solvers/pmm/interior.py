"""Primal-dual interior-point steps on the occupancy, which use the utilities' curvature.

They follow the solutions of

    Σ yⱼ∇ρⱼ(μ) − AᵀV + z = 0,    Aμ = ξ,    μ∘z = τ

as τ falls, with Mehrotra's predictor and corrector. The `Equations` solve each Newton system and
find the weights y: `Bordered` on one factorisation, or `Repriced` without one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from teamrl.solvers.base import Stalled, Start, State
from teamrl.solvers.certificate import Proposal, estimate, evaluate_occupancy
from teamrl.solvers.pmm.point import Equations, Point, Step, Vector
from teamrl.solvers.pmm.progress import Progress

ERROR_KEPT = 0.02  # the barrier must not vanish before the errors of the linearisation do
EXHAUSTED = 1e-6  # of the tolerance: a smaller gap leaves only rounding to gain
NEAR = 3  # times the tolerance: from here on the certificate may close, and is checked at each step
CHECK_PERIOD = 4  # steps between two checks before that, if nobody is watching
RETREATS = 20  # the most times that a step which leaves a utility's domain is cut to a third


class Caution(NamedTuple):
    patience: int  # steps within which the error must fall to a third
    least_kept: float  # the share of the gap that a step aims to keep, at least


BOLD = Caution(25, 1e-3)  # on a large network, the first twenty steps can be short
BRIEF = Caution(6, 1e-3)  # for steps that have a more robust kind behind them
CAREFUL = Caution(30, 0.2)  # for a second try


class Interior:
    def __init__(self, start: Start, equations: Equations, caution: Caution) -> None:
        self._problem, self._tol = start.certificate.problem, start.certificate.tol
        self._equations, self._period = equations, 1 if start.watched else CHECK_PERIOD
        self._least_kept = caution.least_kept
        self._progress, self._steps = Progress(caution.patience), 0
        self._at = equations.at(equations.first(start))

    def step(self) -> bool:
        self._require_progress()
        predicted_gap = self._at.predict()
        self._move(self._at.correct(self._target(predicted_gap)))
        self._steps += 1
        self._progress.note(self._at.distance.error)
        return self._near or self._steps % self._period == 0

    def propose(self) -> Proposal:
        problem, at = self._problem, self._at
        tangent = problem.tangent(at.occupancy(polish=False))
        if self._near:
            outcome = evaluate_occupancy(problem, at.occupancy(polish=True))
        else:
            outcome = estimate(problem, tangent)
        return Proposal(outcome, at.prices, tangent, self._tensor(at.point.values))

    def save(self) -> State:
        point, pairs = self._at.point, self._problem.space.n_pairs
        primal, dual = self._tensor(point.primal), self._tensor(point.dual)
        state: State = {"pair.mu": primal[:pairs], "pair.slack": dual[:pairs]}
        state |= {"margins": primal[pairs:], "multipliers": dual[pairs:]}
        state |= {"state.values": self._tensor(point.values), "free": point.free}
        return state | {"steps": self._steps, "progress": self._progress.recent}

    def restore(self, state: State) -> None:
        primal = torch.cat([state["pair.mu"], state["margins"]])
        dual = torch.cat([state["pair.slack"], state["multipliers"]])
        primal, dual, values = map(self._equations.adopt, (primal, dual, state["state.values"]))
        self._at = self._equations.at(Point(primal, dual, values, state["free"]))
        self._steps, self._progress.recent = state["steps"], state["progress"]

    @property
    def _near(self) -> bool:
        gap, _, scale = self._at.distance
        return gap <= NEAR * self._tol * scale

    def _require_progress(self) -> None:
        self._progress.require()
        gap, error, scale = self._at.distance
        if gap < EXHAUSTED * self._tol * scale or not math.isfinite(error):
            raise Stalled

    def _target(self, predicted_gap: float) -> float:
        """Mehrotra's rule: the more the predictor would gain, the lower the aim."""
        gap, error, _ = self._at.distance
        target = gap * min(predicted_gap / gap, 1) ** 3
        return min(max(target, ERROR_KEPT * (error - gap), self._least_kept * gap), gap)

    def _move(self, step: Step) -> None:
        for _ in range(RETREATS):
            reached = self._equations.at(step.from_(self._at.point))
            if math.isfinite(reached.distance.error):
                self._at = reached
                return
            step = Step(step.direction, step.primal / 3, step.dual / 3)
        raise Stalled

    def _tensor(self, vector: Vector) -> Tensor:
        return torch.as_tensor(vector, device=self._problem.space.device)
