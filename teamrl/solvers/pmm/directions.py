"""The Newton directions from one interior point, with the prices chosen by the goal."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from teamrl.goal import Goal, Prices
from teamrl.problem import Problem, Tangent
from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.newton import Solve


@dataclass(frozen=True)
class Iterate:
    """A point; or a direction, whose `prices` are then the ones at its end."""

    mu: Tensor
    slack: Tensor  # z
    values: Tensor  # V
    prices: Prices


class Directions:
    """One solve gives the step at the present weights and its linear response to each of them.

    `residuals` are the advantages Σ yⱼ∇ρⱼ − AᵀV and the missing flow ξ − Aμ. `inertia` keeps the
    weights in place where nothing responds to them.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        at: Iterate,
        tangent: Tangent,
        solve: Solve,
        residuals: tuple[Tensor, Tensor],
        inertia: float,
    ) -> None:
        self._space, self._goal, self._at, self._solve = problem.space, goal, at, solve
        self._barrier, self._inertia = at.slack / at.mu, inertia
        advantage, self._missing = residuals
        columns = 0 if goal.fixed else problem.count
        right = at.mu.new_zeros(len(at.mu), 1 + columns)
        right[:, 0] = advantage
        if columns:
            problem.add_gradients(tangent, right[:, 1:])
        moves, shifts, shaped = solve(right, self._missing)
        self._moves, self._shifts, self._gradients = moves[:, 1:], shifts[:, 1:], shaped[:, 1:]
        self._outcomes = tangent.values
        if columns:
            response = self._space.total(self._gradients.T @ self._moves).cpu().numpy()
            self._response = _semidefinite(response) + inertia * np.eye(columns)
        slack = torch.addcmul(-at.slack, self._barrier, moves[:, 0], value=-1)
        self.predictor = self._reprice(Iterate(moves[:, 0], slack, shifts[:, 0], at.prices))

    def corrected(self, direction: Iterate, centre: Tensor | None) -> Iterate:
        """With z moved by `centre` as well, and rid of the flow that earlier solves got wrong."""
        space = self._space
        centre = torch.zeros_like(direction.mu) if centre is None else centre
        move, shift, _ = self._solve(centre[:, None], self._missing - space.flow(direction.mu))
        slack = torch.addcmul(direction.slack + centre, self._barrier, move[:, 0], value=-1)
        mu, values = direction.mu + move[:, 0], direction.values + shift[:, 0]
        return self._reprice(Iterate(mu, slack, values, direction.prices))

    def leak(self, direction: Iterate) -> float:
        """The most that the error in the direction's flow can be worth."""
        error = (self._missing - self._space.flow(direction.mu)).abs()
        return self._space.dot(error, self._at.values.abs())

    def _reprice(self, direction: Iterate) -> Iterate:
        if self._goal.fixed:
            return direction
        space, y = self._space, direction.prices.weights
        change = direction.mu @ self._gradients + self._missing @ self._shifts
        outcomes = self._outcomes + space.total(change).cpu().numpy()
        outcomes += self._inertia * (y - self._at.prices.weights)
        prices = self._goal.respond(outcomes, self._response, y)
        change = space.tensor(prices.weights - y)
        move = self._moves @ change
        slack = torch.addcmul(direction.slack, self._barrier, move, value=-1)
        values = torch.addmv(direction.values, self._shifts, change)
        return Iterate(direction.mu + move, slack, values, prices)


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix, in the scale of its diagonal, to one from inexact solves."""
    if not np.isfinite(matrix).all():
        raise Stalled
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    levels, axes = np.linalg.eigh((matrix + matrix.T) / (2 * scale) / scale[:, None])
    axes *= scale[:, None]
    return axes * np.abs(levels).clip(max=len(levels)) @ axes.T
