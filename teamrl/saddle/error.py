"""A bound on the paper's ε-saddle error, from the multipliers and the sets' support functions."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from teamrl.saddle.blocks import Side
from teamrl.saddle.coupling import join
from teamrl.saddle.problem import Problem

_FAR = 1e4  # diameters: the projection of so distant a point is the set's corner in that direction
_NEAR_ENOUGH = 1.05  # times what one point shows the gap to be at least; more planes gain little
_ROUNDING = 1e-9  # of its terms: a separation must be larger to prove infeasibility
_TINY = 1e-300


class Bound(NamedTuple):
    """What is known of a point (x̄, ȳ)."""

    x_gap: float
    """Proven: no feasible x makes Φ(x, ȳ) lower than Φ(x̄, ȳ) by more."""
    y_gap: float
    """Proven: no feasible y makes Φ(x̄, y) higher than Φ(x̄, ȳ) by more."""
    violation: float
    """The larger of ‖Ax̄ − a‖ and ‖Bȳ − b‖; with a cone, of the distances to it."""
    undershoot: float
    """How far below 0 the violation can bring the gap, if the optimal multipliers are at most
    twice those found."""

    @property
    def error(self) -> float:
        """The ε for which the point is an ε-saddle point."""
        parts = self.x_gap + self.y_gap, self.violation, self.undershoot
        return math.inf if math.isnan(sum(parts)) else max(parts)


def bound(problem: Problem, z: Tensor, cuts: int = 0) -> Bound:
    """Bound the error at z by tangent planes of Φ.

    At a kink in y no one plane is tight; `cuts` more of them are then found and mixed.
    """
    point = problem.split(z)
    along_x, along_y = problem.gradients(point.x, point.y, "xy")
    x = _Model(problem.x, point.x, point.x_multiplier, along_x)
    y = _Model(problem.y, point.y, point.y_multiplier, -along_y)
    y_gap = y.gap(-along_y)
    if cuts and 0 < y_gap < math.inf:
        y_gap = _bundle_gap(problem, point.x, y, -along_y, cuts)
    violation = torch.maximum(x.residual.norm(), y.residual.norm())
    undershoot = sum(2 * float(side.multiplier.abs() @ side.residual.abs()) for side in (x, y))
    return Bound(x.gap(along_x), y_gap, float(violation), undershoot)


class _Model:
    """One side's Lagrangian around its point, as a minimisation, with the terms linearised."""

    def __init__(self, side: Side, point: Tensor, multiplier: Tensor, gradient: Tensor) -> None:
        self.side, self.point = side, side.fill_slack(point)
        # With the multiplier in the dual cone the slack's large radius does not enter the bound.
        self.multiplier = multiplier if side.cone is None else -side.cone.onto_cone(-multiplier)
        self.residual = side.residual(self.point)
        pull = -side.operator.adjoint(self.multiplier) if side.rows else torch.zeros_like(point)
        planes = [
            part.minorant(self.point[at], (gradient + pull)[at])
            for part, at in zip(side.parts, side.slices, strict=True)
        ]
        self.slope = pull + join([slope for slope, _ in planes], point)
        self.offset = float(self.multiplier @ self.residual + sum(below for _, below in planes))

    def gap(self, gradient: Tensor) -> float:
        """How far the objective can fall on the feasible set, if it lies above this plane."""
        slope = gradient + self.slope
        return float(slope @ self.point) + self.side.support(-slope) + self.offset


def _bundle_gap(problem: Problem, x: Tensor, model: _Model, gradient: Tensor, cuts: int) -> float:
    """Kelley's cutting planes for −Φ(x̄, ·), played as a matrix game against points of Y."""
    centre, side = model.point, model.side
    value = problem.smooth_value(x, centre)
    slopes, drops, points = [gradient], [0.0], [centre]
    mixed, best = gradient, model.gap(gradient)
    for _ in range(cuts):
        slope = mixed + model.slope
        points.append(side.project(centre - _FAR * side.diameter * slope / (slope.norm() + _TINY)))
        planes, corners = torch.stack(slopes), torch.stack(points)
        payoff = (centre - corners) @ (planes + model.slope).T + centre.new_tensor(drops)
        if not payoff.isfinite().all() or (game := _play(payoff.cpu().numpy())) is None:
            break
        mix, where = (centre.new_tensor(strategy) for strategy in game)
        mixed = mix @ planes
        best = min(best, model.gap(mixed) + float(mix @ centre.new_tensor(drops)))
        trial = side.project(where @ corners)
        slopes.append(-problem.gradients(x, trial, "y")[0])
        rise = problem.smooth_value(x, trial) - value
        # No mixture of planes can bound the gap below what a point of Y really gains.
        if best <= _NEAR_ENOUGH * (rise - float(model.slope @ (trial - centre)) + model.offset):
            break
        drops.append(max(rise + float(slopes[-1] @ (trial - centre)), 0.0))
    return best


def _play(payoff: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The mixed strategies of the column player, who minimises, and of the row player."""
    rows, columns = payoff.shape
    result = linprog(
        np.append(np.zeros(columns), 1),
        A_ub=np.hstack([payoff / (np.abs(payoff).max() or 1), -np.ones((rows, 1))]),
        b_ub=np.zeros(rows),
        A_eq=[np.append(np.ones(columns), 0)],
        b_eq=[1],
        bounds=[(0, None)] * columns + [(None, None)],
    )
    if not result.success:
        return None
    mix, where = result.x[:-1].clip(0), (-result.ineqlin.marginals).clip(0)
    return mix / mix.sum(), where / where.sum()


def proves_infeasible(side: Side, point: Tensor, row_scale: Tensor) -> bool:
    """Whether the scaled residual separates the right side from all that the sets can reach."""
    residual = side.residual(point) / row_scale
    if side.cone is not None:
        residual = side.cone.onto_cone(residual)
    if not residual.any():
        return False
    nearest = -side.support(-side.operator.adjoint(residual))
    wanted = float(residual @ side.target)
    size = float(residual.abs() @ (side.operator.row_sums(point.abs()) + side.target.abs()))
    return nearest - wanted > _ROUNDING * (size + abs(nearest))
