"""The Newton directions from one interior point, with the prices chosen by the goal."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from teamrl.goal import Goal, Prices
from teamrl.problem import Problem, Tangent
from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.newton import System

# The relative errors allowed in the two solves. The second takes up what the first leaves.
LOOSE, TIGHT = 0.25, 0.15


@dataclass(frozen=True)
class Iterate:
    """A point; or a direction, whose `prices` are then the ones at its end."""

    mu: Tensor
    slack: Tensor  # z
    values: Tensor  # V
    prices: Prices


class Directions:
    """One solve gives the step at the present weights and its linear response to each of them.

    `residuals` are the advantages Σ yⱼ∇ρⱼ − AᵀV and the missing flow ξ − Aμ. `error` is what the
    point is still short of optimal, in the goal's units.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        at: Iterate,
        tangent: Tangent,
        system: System,
        residuals: tuple[Tensor, Tensor],
        error: float,
    ) -> None:
        self._space, self._goal, self._at, self._system = problem.space, goal, at, system
        self._barrier, self._slack = at.slack / at.mu, 1e-3 * error
        # Some inertia keeps the weights in place where nothing responds to them.
        self._inertia = 0.01 * error / at.prices.weights.sum() ** 2
        advantage, self._missing = residuals
        columns = 0 if goal.fixed else problem.count
        right = at.mu.new_zeros(len(at.mu), 1 + columns)
        right[:, 0] = advantage
        if columns:
            problem.add_gradients(tangent, right[:, 1:])
        moves, shifts, shaped = system.solve(right, self._missing, LOOSE, lambda _: True)
        self._moves, self._shifts, self._gradients = moves[:, 1:], shifts[:, 1:], shaped[:, 1:]
        self._outcomes = tangent.values
        if columns:
            response = self._space.total(self._gradients.T @ self._moves).cpu().numpy()
            self._response = _semidefinite(response) + self._inertia * np.eye(columns)
        self._shaped = shaped
        self.predictor = self._reprice(moves[:, 0], shifts[:, 0], at.prices, 0.0)

    def corrected(self, centre: Tensor, allowed: float) -> Iterate:
        """The predictor with z moved by `centre` as well, and rid of what its rough solve left.

        The residual goes into the bound at first order, so Σ μ|residual| must be `allowed` at most.
        """
        space, first = self._space, self.predictor
        change = (first.prices.weights - self._at.prices.weights)[: self._gradients.shape[1]]
        right = (self._shaped @ space.tensor([1.0, *change])).add_(centre)[:, None]
        right -= self._system.product(first.mu[:, None])

        def settled(residual: Tensor) -> bool:
            return space.dot(self._at.mu, residual.abs()) <= allowed

        missing = self._missing - space.flow(first.mu)
        move, shift, _ = self._system.solve(right, missing, TIGHT, settled)
        final = self._reprice(
            first.mu + move[:, 0], first.values + shift[:, 0], first.prices, centre
        )
        # Weights travel far where the dual is flat, and the response's errors with them.
        return self._reprice(final.mu, final.values, final.prices, centre)

    def _reprice(
        self, move: Tensor, shift: Tensor, prices: Prices, centre: Tensor | float
    ) -> Iterate:
        """From a direction that ends at `prices`, the one that ends at the best prices."""
        space, at, y = self._space, self._at, prices.weights
        if not self._goal.fixed:
            gain = move @ self._gradients + self._missing @ self._shifts
            outcomes = self._outcomes + space.total(gain).cpu().numpy()
            outcomes += self._inertia * (y - at.prices.weights)
            prices, step = self._goal.respond(outcomes, self._response, y, self._slack)
            change = space.tensor(step)
            move, shift = (
                torch.addmv(move, self._moves, change),
                torch.addmv(shift, self._shifts, change),
            )
        slack = torch.addcmul(centre - at.slack, self._barrier, move, value=-1)
        return Iterate(move, slack, shift, prices)


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix, in the scale of its diagonal, to one from inexact solves."""
    if not np.isfinite(matrix).all():
        raise Stalled
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    levels, axes = np.linalg.eigh((matrix + matrix.T) / (2 * scale) / scale[:, None])
    axes *= scale[:, None]
    return axes * np.abs(levels).clip(max=len(levels)) @ axes.T
