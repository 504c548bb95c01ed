"""Primal-dual interior-point steps on the occupancy, which use the utilities' curvature.

They follow the solutions of

    Σ yⱼ∇ρⱼ(μ) − AᵀV + z = 0,    Aμ = ξ,    μ∘z = τ

as τ falls, with Mehrotra's predictor and corrector. The prices y have no barrier: one Newton system
gives the outcomes' linear response to them, and the goal then picks the best.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from teamrl.certificate import GAP_FLOOR, Proposal, evaluate
from teamrl.chain import DENSE_STATES, Chain
from teamrl.goal import Prices
from teamrl.solvers.base import Stalled, Start, State, part, tagged
from teamrl.solvers.pmm.newton import Newton
from teamrl.solvers.pmm.progress import Progress


@dataclass(frozen=True)
class Iterate:
    mu: Tensor
    slack: Tensor  # z
    values: Tensor  # V
    prices: Prices


class Interior:
    """`careful` takes shorter steps, for a second try."""

    def __init__(self, start: Start, careful: bool) -> None:
        self._certificate, self._careful = start.certificate, careful
        self._problem, self._goal = start.certificate.problem, start.certificate.goal
        self._space = space = self._problem.space
        self._size = space.total(space.tensor(space.n_pairs)).item()
        self._newton, self._progress = Newton.of(self._problem), Progress(30 if careful else 15)
        self._steps = 0
        self._begin()

    def step(self) -> bool:
        self._progress.require()
        space, at = self._space, self._at
        y, barrier = at.prices.weights, at.slack / at.mu
        # A team with no weight would have no curvature, and its utility could fall unseen.
        spare = min(self._error / self._scale, 1) * y.mean()
        solve = self._newton.system(
            at.mu, barrier, self._problem.curvature(at.mu, y + SPARE * spare)
        )
        columns = 0 if self._goal.fixed else len(y)
        right = at.mu.new_zeros(space.n_pairs, 1 + columns)
        right[:, 0] = self._advantage
        if columns:
            self._problem.add_gradients(self._tangent, right[:, 1:])
        moves, shifts, shaped = solve(right, self._missing)
        responses, values, gradients = moves[:, 1:], shifts[:, 1:], shaped[:, 1:]

        outcomes, response = self._tangent.values, np.zeros((len(y), len(y)))
        if columns:
            products = gradients.T @ moves
            products[:, 0] += self._missing @ values
            sums = space.total(products).cpu().numpy()
            outcomes, response = outcomes + sums[:, 0], _semidefinite(sums[:, 1:])
        response += np.eye(len(y)) * (KAPPA * self._error / y.sum() ** 2)

        def direction(move: Tensor, outcomes: np.ndarray, centre: Tensor | float) -> Iterate:
            prices = self._goal.respond(outcomes, response, y)
            change = space.tensor((prices.weights - y)[:columns])
            move = torch.addmv(move, responses, change)
            slack = torch.addcmul(centre - at.slack, barrier, move, value=-1)
            return Iterate(move, slack, values @ change + shifts[:, 0], prices)

        affine = direction(moves[:, 0], outcomes, 0.0)
        length = min(self._room(affine), 1.0)
        left = space.dot(at.mu + length * affine.mu, at.slack + length * affine.slack)
        # The barrier must not vanish before the errors of the linearisation do.
        target = max(self._gap * (left / self._gap) ** 3, LAG * (self._error - self._gap))
        target = min(max(target, self._gap * (0.2 if self._careful else 1e-3)), self._gap)
        centre = (target / self._size - affine.mu * affine.slack * length**CORR) / at.mu
        move, shift, _ = solve(centre[:, None], None)
        if columns:
            outcomes = outcomes + space.total(move[:, 0] @ gradients).cpu().numpy()
        shifts[:, 0] += shift[:, 0]
        final = direction(moves[:, 0] + move[:, 0], outcomes, centre)
        self._take(final, min(1.0, (0.9 if self._careful else FRAC) * self._room(final)))
        if TRACE:
            print(
                f"   ipm aff {length:.2f} len {self._room(final):.2f} gap {self._gap / self._scale:.1e} err {self._error / self._scale:.1e} cg {self._newton.spent} ysum {y.sum():.1e} miss {self._missing.abs().sum():.1e} viol {self._goal.limits.violation(self._tangent.values):.1e}"
            )

        self._steps += 1
        self._progress.note(self._error)
        if self._gap < 1e-6 * self._certificate.tol * self._scale:
            self._progress.recent = [0.0] * (self._progress.window + 1)
        near = self._gap <= 2 * self._certificate.tol * self._scale
        return near or self._steps % (8 if space.n_states <= DENSE_STATES else 3) == 0

    def propose(self) -> Proposal:
        at, pairs = self._at, self._space.pairs
        accuracy = min(1e-3 * self._gap / self._problem.size / at.prices.weights.sum(), 1e-4)
        outcome = evaluate(self._problem, pairs.normalise(at.mu), pairs.sum(at.mu), accuracy)
        return Proposal(outcome, at.prices, self._tangent, at.values)

    def save(self) -> State:
        at = self._at
        state = {"pair.mu": at.mu, "pair.slack": at.slack, "state.values": at.values}
        state |= {"steps": self._steps, "progress": self._progress.recent}
        return state | {"direct": self._newton.direct} | tagged("prices", vars(at.prices))

    def restore(self, state: State) -> None:
        prices = Prices(**part("prices", state))
        self._move_to(Iterate(state["pair.mu"], state["pair.slack"], state["state.values"], prices))
        self._steps, self._progress.recent = state["steps"], state["progress"]
        self._newton.direct = state["direct"] and self._newton.affordable

    def _begin(self) -> None:
        """Start well inside: half the best policy's occupancy, and half an even one."""
        problem, space, best = self._problem, self._space, self._certificate.best
        mu = (BLEND * space.pairs.spread(best.visits) * best.policy).add_(
            (1 - BLEND) * space.horizon / self._size
        )
        policy, tangent = space.pairs.normalise(mu), problem.tangent(mu)
        prices = self._goal.first_prices(tangent.values)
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
        self._scale = max(abs(bound), GAP_FLOOR * problem.size)
        unfair = min(abs(bound - goal.value(tangent.values)), self._scale)
        unfair += goal.limits.shortfall(tangent.values) @ at.prices.shadow
        self._at, self._tangent, self._advantage, self._missing = at, tangent, advantage, missing
        self._gap, self._error = gap, gap + dual + abs(primal) + unfair


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix, in the scale of its diagonal, to one from inexact solves."""
    if not np.isfinite(matrix).all():
        raise Stalled
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    levels, axes = np.linalg.eigh((matrix + matrix.T) / (2 * scale) / scale[:, None])
    axes *= scale[:, None]
    return axes * np.abs(levels).clip(max=len(levels)) @ axes.T


import os

TRACE = os.environ.get("TRACE")
SPARE, KAPPA, LAG, FRAC, BLEND, CORR = (
    float(os.environ.get(k, v))
    for k, v in dict(SPARE=1, KAPPA=0.01, LAG=0.02, FRAC=0.99, BLEND=0.5, CORR=1).items()
)
