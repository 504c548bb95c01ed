"""The balancing step: the prices whose proximal policy step is best for the goal.

For weights y, π_y(s) is the projection of π(s) + η Σ yⱼAⱼ(s,·) on the simplex, and it is predicted
to earn û(y) = u + Σₛ d(s)⟨A(s), π_y(s) − π(s)⟩. Newton's method minimises the convex function

    y·û(y) + offset − Σₛ d(s)‖π_y(s) − π(s)‖²/(2η) + κ‖y − y_old‖²/2,

whose gradient is û(y) + κ(y − y_old). None of this touches P.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from teamrl.certificate import Outcome
from teamrl.goal import Goal, Prices
from teamrl.space import Space


@dataclass(frozen=True)
class Step:
    prices: Prices
    policy: Tensor
    predicted: np.ndarray
    paid: float  # the proximal term of the policy
    slope: np.ndarray
    cost: float


class Balance:
    """The steps from one policy, given its (N, m) advantages."""

    def __init__(
        self, space: Space, goal: Goal, at: Outcome, advantage: Tensor, anchor: Prices, noise: float
    ) -> None:
        self._space, self._goal, self._at, self._advantage = space, goal, at, advantage
        self._anchor, self._noise = anchor, noise
        self._visits = space.pairs.spread(at.visits)
        self._eta = self._kappa = 1.0

    def solve(self, eta: float, kappa: float) -> Step:
        self._eta, self._kappa = eta, kappa
        step, damping = self._step(self._anchor), 0.0
        if self._goal.fixed:
            return step
        identity = np.eye(len(step.slope))
        for _ in range(30 + len(identity)):
            y = step.prices.weights
            hessian = self._hessian(step.policy) + kappa * identity
            target = self._goal.respond(step.slope, hessian + damping * identity, y)
            direction = target.weights - y
            trial, length = self._search(step, target)
            if length == 1:
                # The new prices are exactly right for outcomes that differ from û by this much.
                error = trial.slope - step.slope - hessian @ direction - damping * direction
                if np.abs(error).max() <= self._noise:
                    return trial
                damping /= 4
            elif length == 0:
                break
            else:
                # Few states mix actions at a large η, and they understate the curvature.
                bend = direction @ hessian @ direction / (direction @ direction) + damping
                damping += bend * (1 / length - 1) / 2
            step = trial
        return step

    def _step(self, prices: Prices) -> Step:
        space, old = self._space, self._at.policy
        y = space.tensor(prices.weights)
        policy = space.pairs.project(torch.addmv(old, self._advantage, y, alpha=self._eta))
        move = policy - old
        weighted = move * self._visits
        sums = torch.cat([weighted @ self._advantage, (weighted @ move)[None]])
        totals = space.total(sums).cpu().numpy()
        predicted, paid = self._at.values + totals[:-1], totals[-1] / (2 * self._eta)
        shift = prices.weights - self._anchor.weights
        cost = prices.bound(predicted) - paid + self._kappa / 2 * (shift @ shift)
        return Step(prices, policy, predicted, paid, predicted + self._kappa * shift, cost)

    def _hessian(self, policy: Tensor) -> np.ndarray:
        """Only the states that mix actions respond to a small change of y."""
        space = self._space
        mixed = ((policy > 0) & (policy < 1 - 1e-9)).nonzero()[:, 0]
        states = space.pairs.state.index_select(0, mixed)
        _, group, counts = torch.unique_consecutive(states, True, True)
        rows = self._advantage.index_select(0, mixed)
        means = rows.new_zeros(len(counts), rows.shape[1]).index_add_(0, group, rows)
        rows -= means.div_(counts[:, None]).index_select(0, group)
        hessian = rows.T @ (rows * self._visits.index_select(0, mixed)[:, None])
        return self._eta * space.total(hessian).cpu().numpy()

    def _search(self, start: Step, target: Prices) -> tuple[Step, float]:
        """A point on the way to `target` near the lowest, and how far along it lies."""
        direction = target.weights - start.prices.weights
        rise = target.offset - start.prices.offset
        first = direction @ start.slope + rise
        rounding = 1e-14 * (np.abs(target.weights) @ np.abs(start.slope))
        length = 1.0
        for _ in range(10):
            trial = self._step(start.prices.towards(target, length))
            slope = direction @ trial.slope + rise
            if trial.cost <= start.cost + 0.1 * length * first + rounding or slope <= 0:
                return trial, length
            # The function is piecewise quadratic, often nearly piecewise linear. Where its
            # tangents at the two ends cross is a good guess for either.
            crossing = (trial.cost - start.cost - slope * length) / min(first - slope, -1e-300)
            parabola = (
                -first * length**2 / (2 * max(trial.cost - start.cost - first * length, 1e-300))
            )
            length = float(np.clip(min(crossing, parabola), 0.01 * length, 0.5 * length))
        return start, 0.0
