"""The balancing step: the prices whose proximal policy step is best for the goal.

For weights y, π_y(s) is the projection of π(s) + η Σ yⱼAⱼ(s,·) on the simplex, and it is predicted
to earn û(y) = u + Σₛ d(s)⟨A(s), π_y(s) − π(s)⟩. Newton's method minimises the convex function

    y·û(y) + offset − Σₛ d(s)‖π_y(s) − π(s)‖²/(2η) + κ‖y − y_old‖²/2,

whose gradient is û(y) + κ(y − y_old). None of this touches P.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from teamrl.core.tensor_mdp import Space
from teamrl.solvers.certificate import Outcome
from teamrl.solvers.objective import Goal, Prices
from teamrl.solvers.pmm.response import Response


@dataclass(frozen=True)
class Step:
    eta: float
    prices: Prices
    target: Tensor  # π + η Σ yⱼAⱼ, before the projection
    policy: Tensor
    predicted: np.ndarray
    slope: np.ndarray


class Balance:
    """The steps from one policy, given its (N, m) advantages."""

    def __init__(
        self, space: Space, goal: Goal, at: Outcome, advantage: Tensor, anchor: Prices, noise: float
    ) -> None:
        self._space, self._goal, self._at, self._advantage = space, goal, at, advantage
        self._anchor, self._noise = anchor, noise
        self._visits = space.pairs.spread(at.visits)
        self._response = Response(space, advantage, at.visits)
        self._eta = self._kappa = 1.0

    def solve(self, eta: float, kappa: float) -> Step:
        self._eta, self._kappa = eta, kappa
        y = self._space.tensor(self._anchor.weights)
        old = self._at.policy
        step = self._step(self._anchor, torch.addmv(old, self._advantage, y, alpha=eta), old)
        if self._goal.fixed:
            return step
        damping, slack = 0.0, self._noise * self._anchor.weights.sum() / 2
        for _ in range(30 + min(3 * len(y), 120)):
            self._space.clock.tick()
            hessian = eta * self._response.at(step.policy) + (kappa + damping) * np.eye(len(y))
            prices, direction = self._goal.respond(step.slope, hessian, step.prices.weights, slack)
            push = self._advantage @ self._space.tensor(eta * direction)
            trial = self._step(prices, step.target + push, step.policy)
            # The new prices are exactly right for outcomes that differ from û by this much.
            if np.abs(trial.slope - step.slope - hessian @ direction).max() <= self._noise:
                return trial
            first = direction @ step.slope + prices.offset - step.prices.offset
            # The quadratic model's own decrease is a bound that rounding does not blur.
            first = min(first, -direction @ hessian @ direction)
            last = first + direction @ (trial.slope - step.slope)
            damping /= 10
            if last > -0.1 * first:
                length = self._search(step, trial, push, first, last)
                prices = step.prices.towards(prices, length)
                trial = self._step(prices, step.target + length * push, step.policy)
                # A team with no mixed state shows no curvature, and would be sent far again.
                damping = max(
                    damping, -0.03 * first / max(length * (direction @ direction), 1e-100)
                )
            step = trial
        return step

    def cost(self, step: Step) -> float:
        """The step's proximal term."""
        move = step.policy - self._at.policy
        return self._space.dot(move * self._visits, move) / (2 * self._eta)

    def _step(self, prices: Prices, target: Tensor, near: Tensor) -> Step:
        space = self._space
        policy = space.pairs.project(target, near)
        gain = (policy - self._at.policy).mul_(self._visits) @ self._advantage
        predicted = self._at.values + space.total(gain).cpu().numpy()
        slope = predicted + self._kappa * (prices.weights - self._anchor.weights)
        return Step(self._eta, prices, target, policy, predicted, slope)

    def _search(self, start: Step, end: Step, push: Tensor, first: float, last: float) -> float:
        """Where the slope along a Newton step, which runs from `first` to `last`, crosses 0.

        At a large η the function is nearly piecewise linear, and only a search that ends inside
        the bend shows it to the next Hessian. The slope is linear in the length but for the few
        states whose set of actions changes, so only they are looked at.
        """
        space = self._space
        changed = space.pairs.sum(((start.policy > 0) != (end.policy > 0)).to(push.dtype)) > 0
        few, index = space.pairs.select(changed)
        target, push, near = start.target[index], push[index], start.policy[index]
        weights = self._visits[index] * push / self._eta
        before = space.dot(weights, near)
        steady = last - first - (space.dot(weights, end.policy[index]) - before)

        def slope(length: float) -> float:
            if length in (0, 1):
                return last if length else first
            now = space.dot(weights, few.project(torch.add(target, push, alpha=length), near))
            value = first + length * steady + now - before
            return 0.0 if 0.2 * first <= value <= -0.1 * first else value

        return float(brentq(slope, 0, 1, xtol=1e-12, rtol=1e-6, maxiter=50, disp=False))
