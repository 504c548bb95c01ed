"""Primal-dual interior-point steps on the occupancy, which use the utilities' curvature.

They follow the solutions of

    Σ yⱼ∇ρⱼ(μ) − AᵀV + z = 0,    Aμ = ξ,    μ∘z = τ

as τ falls, with Mehrotra's predictor and corrector. Here ρ are the outcomes and y their weights, V
the states' values, and z the slack by which an action falls short of the best. The `Equations`
solve each Newton system and find y: `Bordered` on one factorisation, or `Repriced` without one.
"""

import math

import torch
from torch import Tensor

from teamrl.solvers.base import Stalled, Start, State
from teamrl.solvers.certificate import Proposal
from teamrl.solvers.evaluation import estimate, evaluate_occupancy
from teamrl.solvers.pmm.bends import Bends
from teamrl.solvers.pmm.point import Equations, Iterate, PrimalDual, Step, Vector
from teamrl.solvers.pmm.progress import Progress
from teamrl.solvers.pmm.settings import Caution, Settings


class Interior:
    def __init__(
        self, start: Start, equations: Equations, settings: Settings, caution: Caution
    ) -> None:
        self._problem, self._tol = start.certificate.problem, start.certificate.tol
        self._equations, self._settings, self._caution = equations, settings.interior, caution
        self._bends = Bends(start, equations, settings, caution.careful)
        self._check_period = 1 if start.watched else settings.interior.check_period
        self._progress, self._steps = Progress(caution.patience), 0
        self._at = equations.at(equations.first(start))

    def step(self) -> bool:
        self._require_progress()
        at = self._bends.aimed(self._at)
        newton = self._equations.linearise(at)  # the step's one factorisation, if any
        predictor = newton.predictor()  # aimed at a gap of 0
        target = self._target_gap(newton.gap_after(predictor))
        step = newton.corrector(predictor, target)
        self._at = self._move(at, step)  # with its residuals
        self._steps += 1
        self._progress.note(self._at.distance.error)
        return self._near or self._steps % self._check_period == 0

    def propose(self) -> Proposal:
        problem, at = self._problem, self._at
        tangent, above = self._bends.tangents(self._tensor(at.mu))
        if self._near:
            evaluated = evaluate_occupancy(problem, self._equations.polished(at))
        else:
            evaluated = estimate(problem, tangent)
        return Proposal(evaluated, at.prices, above, self._tensor(at.point.values))

    def save(self) -> State:
        point, pairs = self._at.point, self._problem.model.n_pairs
        primal, dual = self._tensor(point.primal), self._tensor(point.dual)
        state: State = {"pair.mu": primal[:pairs], "pair.slack": dual[:pairs]}
        state |= {"margins": primal[pairs:], "multipliers": dual[pairs:]}
        state |= {"state.values": self._tensor(point.values), "free": point.free}
        state |= {"steps": self._steps, "progress": self._progress.recent}
        return state | self._bends.save()

    def restore(self, state: State) -> None:
        primal = torch.cat([state["pair.mu"], state["margins"]])
        dual = torch.cat([state["pair.slack"], state["multipliers"]])
        primal, dual, values = map(self._equations.adopt, (primal, dual, state["state.values"]))
        self._at = self._bends.restored(PrimalDual(primal, dual, values, state["free"]), state)
        self._steps, self._progress.recent = state["steps"], state["progress"]

    @property
    def _near(self) -> bool:
        gap, _, scale = self._at.distance
        return gap <= self._settings.near * self._tol * scale

    def _require_progress(self) -> None:
        self._progress.require()
        gap, error, scale = self._at.distance
        if gap < self._settings.exhausted * self._tol * scale or not math.isfinite(error):
            raise Stalled

    def _target_gap(self, predicted_gap: float) -> float:
        """Mehrotra's rule: the more the predictor would gain, the lower the aim."""
        gap, error, _ = self._at.distance
        target = gap * min(predicted_gap / gap, 1) ** 3
        least = max(self._settings.error_kept * (error - gap), self._caution.least_kept * gap)
        return min(max(target, least), gap)

    def _move(self, at: Iterate, step: Step) -> Iterate:
        """Take the step, or as much of it as stays in the utilities' domain and pays."""
        cut, step = self._settings.backtrack, self._bends.limited(step)
        for _ in range(self._settings.most_backtracks):
            reached = self._bends.after(at, step)
            if reached is not None and math.isfinite(reached.distance.error):
                return reached
            step = Step(step.direction, step.primal_length / cut, step.dual_length / cut)
        raise Stalled

    def _tensor(self, vector: Vector) -> Tensor:
        return torch.as_tensor(vector, device=self._problem.model.device)
