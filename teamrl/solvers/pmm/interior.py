"""Primal-dual interior-point steps on the occupancy, which use the utilities' curvature.

They follow the solutions of

    Σ yⱼ∇ρⱼ(μ) − AᵀV + z = 0,    Aμ = ξ,    μ∘z = τ

as τ falls, with Mehrotra's predictor and corrector. The prices y have no barrier: one Newton system
gives the outcomes' linear response to them, and the goal then picks the best.
"""

import math

import numpy as np
import torch

from teamrl.certificate import GAP_FLOOR, Proposal, evaluate
from teamrl.chain import EPSILON, Chain
from teamrl.goal import Prices
from teamrl.solvers.base import Stalled, Start, State, part, tagged
from teamrl.solvers.pmm.directions import Directions, Iterate
from teamrl.solvers.pmm.newton import Newton
from teamrl.solvers.pmm.progress import Progress


class Interior:
    """`careful` takes shorter steps, for a second try."""

    def __init__(self, start: Start, careful: bool) -> None:
        self._certificate, self._careful = start.certificate, careful
        self._problem, self._goal = start.certificate.problem, start.certificate.goal
        self._space = space = self._problem.space
        self._size = space.total(space.tensor(space.n_pairs)).item()
        self._newton = Newton(space, self._problem.count, careful)
        self._progress = Progress(30 if careful else 15)
        self._steps = 0
        self._begin()

    def step(self) -> bool:
        self._progress.require()
        if self._gap < 1e-6 * self._certificate.tol * self._scale:
            raise Stalled
        space, at = self._space, self._at
        system = self._system()
        affine = system.predictor
        length = min(self._room(affine), 1.0)
        left = space.dot(at.mu + length * affine.mu, at.slack + length * affine.slack)
        # The barrier must not vanish before the errors of the linearisation do.
        target = max(self._gap * (left / self._gap) ** 3, 0.02 * (self._error - self._gap))
        target = min(max(target, self._gap * (0.2 if self._careful else 1e-3)), self._gap)
        centre = (target / self._size - affine.mu * affine.slack) / at.mu
        final = system.corrected(centre, max(0.1 * target, 0.02 * self._error))
        room = self._room(final)
        length = min(1.0, (0.9 if self._careful else 0.995) * room)
        expected = (1 - length) * self._missing
        self._take(final, length)
        if self._newton.affordable and not self._newton.direct:
            # Where visits are very uneven, rough solves lose more flow than the steps mend.
            leak = space.dot((self._missing - expected).abs(), self._at.values.abs())
            self._newton.direct = leak > 3 * self._gap and self._progress.slow(3)
        self._steps += 1
        self._progress.note(self._error)
        near = self._gap <= 2 * self._certificate.tol * self._scale
        return near or self._steps % 4 == 0

    def propose(self) -> Proposal:
        at, pairs = self._at, self._space.pairs
        accuracy = min(1e-3 * self._gap / self._problem.size / at.prices.weights.sum(), 1e-4)
        outcome = evaluate(self._problem, pairs.normalise(at.mu), pairs.sum(at.mu), accuracy)
        return Proposal(outcome, at.prices, self._tangent, at.values)

    def save(self) -> State:
        at = self._at
        state: State = {"pair.mu": at.mu, "pair.slack": at.slack, "state.values": at.values}
        state |= {"steps": self._steps, "progress": self._progress.recent}
        state |= {"direct": self._newton.prefers_direct}
        return state | tagged("prices", vars(at.prices))

    def restore(self, state: State) -> None:
        prices = Prices(**part("prices", state))
        self._move_to(Iterate(state["pair.mu"], state["pair.slack"], state["state.values"], prices))
        self._steps, self._progress.recent = state["steps"], state["progress"]
        self._newton.direct = state["direct"] and self._newton.affordable

    def _system(self) -> Directions:
        at, y = self._at, self._at.prices.weights
        # A team with no weight would have no curvature, and its utility could fall unseen.
        spare = 0.1 * min(self._error / self._problem.size / y.mean(), 1) * y.mean()
        curvature = self._problem.curvature(at.mu, y + spare)
        barrier = at.slack / at.mu
        # Rounding in V moves μ by μ/z times as much, and that flow is worth V again.
        moved = EPSILON * self._space.dot(at.mu, 1 / at.slack)
        rounding = moved * self._space.largest(at.values) ** 2
        solve = self._newton.system(at.mu, barrier, curvature, refine=rounding > self._gap)
        residuals = (self._advantage, self._missing)
        return Directions(
            self._problem, self._goal, at, self._tangent, solve, residuals, self._error
        )

    def _begin(self) -> None:
        """Start well inside: half the best policy's occupancy, and half an even one."""
        problem, space, best = self._problem, self._space, self._certificate.best
        mu = (space.pairs.spread(best.visits) * best.policy + space.horizon / self._size) / 2
        policy, tangent = space.pairs.normalise(mu), problem.tangent(mu)
        # Limits that leave little room need large multipliers, and the path to them runs from
        # above: a start that is too small jams against the boundary.
        limits, certificate = self._goal.limits, self._certificate
        room = np.maximum(limits.rows @ best.values - limits.bounds, 1e-9 * problem.size)
        stake = min(abs(self._goal.value(best.values)), problem.size)
        if not self._careful:
            stake = min(stake, abs(certificate.upper - certificate.value))
        shadow = np.maximum(0.1 * stake / room, certificate.prices.shadow)
        prices = self._goal.first_prices(tangent.values, shadow=shadow)
        price = problem.price(tangent, prices.weights)
        if not space.largest(price) < 1e100:
            raise Stalled
        values = Chain(space, policy).values(space.pairs.sum(price * policy), None, 1e-3)
        advantage = price + space.shaping(values)
        typical = space.dot(mu, advantage.abs() + 0.1 * price.abs()) / space.horizon
        typical = max(typical, 1e-4 * problem.size / space.horizon * prices.weights.mean())
        shift = space.peak(advantage.max()).item() + typical
        self._move_to(Iterate(mu, shift - advantage, values + shift * space.horizon, prices))

    def _room(self, direction: Iterate) -> float:
        """The longest step that keeps μ and z positive."""
        at = self._at
        fall = torch.minimum((direction.mu / at.mu).min(), (direction.slack / at.slack).min())
        steepest = self._space.peak(-fall).item()
        if not math.isfinite(steepest):
            raise Stalled
        return 1 / max(steepest, 1e-3)

    def _take(self, direction: Iterate, length: float) -> None:
        at = self._at
        for _ in range(20):
            mu = torch.add(at.mu, direction.mu, alpha=length)
            slack = torch.add(at.slack, direction.slack, alpha=length)
            values = torch.add(at.values, direction.values, alpha=length)
            self._move_to(Iterate(mu, slack, values, at.prices.towards(direction.prices, length)))
            if math.isfinite(self._error):
                return
            length /= 3  # it left the utility's domain
        raise Stalled

    def _move_to(self, at: Iterate) -> None:
        problem, space, goal = self._problem, self._space, self._goal
        tangent = problem.tangent(at.mu)
        advantage = problem.price(tangent, at.prices.weights).add_(space.shaping(at.values))
        missing = space.initial - space.flow(at.mu)
        sums = [at.mu @ at.slack, at.mu @ (advantage + at.slack).abs(), missing @ at.values]
        gap, dual, primal = space.total(torch.stack(sums)).tolist()
        bound = at.prices.bound(tangent.values)
        value = goal.value(tangent.values)
        value = value if math.isfinite(value) else 0.0
        self._scale = max(abs(value), min(abs(bound), problem.size), GAP_FLOOR * problem.size)
        unfair = abs(bound - value) + goal.limits.shortfall(tangent.values) @ at.prices.shadow
        self._at, self._tangent, self._advantage, self._missing = at, tangent, advantage, missing
        self._gap, self._error = gap, gap + dual + abs(primal) + unfair
