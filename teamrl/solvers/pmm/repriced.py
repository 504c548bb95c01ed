"""Newton directions in which the weights have no barrier, and the goal picks them.

One solve with a column for each outcome gives the outcomes' linear response to the weights. That
needs no factorisation and serves any welfare, but its cost grows with the number of teams.
"""

import math
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from teamrl.core.chain import EPSILON, Chain
from teamrl.solvers.base import Stalled, Start
from teamrl.solvers.objective import Goal, Prices
from teamrl.solvers.pmm.newton import Newton, System
from teamrl.solvers.pmm.point import (
    LARGEST_PRICE,
    Point,
    Step,
    bending_weights,
    distance,
    first_slack,
)
from teamrl.solvers.team_problem import Problem

# The relative errors allowed in the two solves. The second takes up what the first leaves.
LOOSE, TIGHT = 0.25, 0.15
FRACTION, CAREFUL_FRACTION = 0.995, 0.9  # of the way to the boundary that a step goes
INERTIA = 0.01  # of the error: it keeps the weights in place where nothing responds to them
PRICING_SLACK = 1e-3  # of the error: how far from the best the goal's prices may be
ALLOWED, ALLOWED_OF_ERROR = 0.1, 0.02  # of the target gap or of the error: what a solve may leave
FIRST_SHADOW = 0.1  # of what is at stake, over a limit's room
LEAST_ROOM = 1e-9  # of the outcomes' size
FIRST_VALUES = 1e-3  # the relative error of the first point's values
PRICE_SHARE = 0.1  # of the prices in the first slack, which must not vanish with the advantages


class Repriced:
    """A point's `free` holds its prices. `factored` preconditions by a factorisation.

    Without one, it gives up once a step's products with the chain come to `most_work` entries.
    """

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        factored: bool = False,
        careful: bool = False,
        most_work: float = math.inf,
    ) -> None:
        self.problem, self.goal, self.careful, self.most_work = problem, goal, careful, most_work
        self.newton, space = Newton(problem, factored, careful), problem.space
        self.directions: _Directions | None = None  # between `predict` and `correct`
        self.pairs = space.total(space.tensor(space.n_pairs)).item()

    def first(self, start: Start) -> Point:
        """Well inside: half the best policy's occupancy, and half an even one."""
        problem, goal, certificate = self.problem, self.goal, start.certificate
        space, best = problem.space, certificate.best
        mu = (space.pairs.spread(best.visits) * best.policy + space.horizon / self.pairs) / 2
        policy, tangent = space.pairs.normalise(mu), problem.tangent(mu)
        # Limits that leave little room need large multipliers, and the path to them runs from
        # above: a start that is too small jams against the boundary.
        room = goal.limits.rows @ best.values - goal.limits.bounds
        room = np.maximum(room, LEAST_ROOM * problem.size)
        stake = min(abs(goal.value(best.values)), problem.size)
        if not self.careful:
            stake = min(stake, abs(certificate.upper - certificate.value))
        shadow = np.maximum(FIRST_SHADOW * stake / room, certificate.prices.shadow)
        prices = goal.first_prices(tangent.values, shadow=shadow)
        price = problem.price(tangent, prices.weights)
        if not space.largest(price) < LARGEST_PRICE:
            raise Stalled
        values = Chain(space, policy).values(space.pairs.sum(price * policy), None, FIRST_VALUES)
        advantage = price + space.shaping(values)
        typical = space.dot(mu, advantage.abs() + PRICE_SHARE * price.abs()) / space.horizon
        shift = space.peak(advantage.max()).item() + first_slack(problem, prices, typical)
        return Point(mu, shift - advantage, values + shift * space.horizon, _flat(prices))

    def adopt(self, vector: Tensor) -> Tensor:
        return vector

    def at(self, point: Point) -> "_Iterate":
        return _Iterate(self, point)


class _Iterate:
    def __init__(self, equations: Repriced, point: Point) -> None:
        self._equations, self.point = equations, point
        problem, goal, space = equations.problem, equations.goal, equations.problem.space
        edges = np.cumsum([problem.count, 1, len(goal.rows)])
        weights, offset, shares, shadow = np.split(point.free, edges)
        self.prices = Prices(weights, offset.item(), shares, shadow)
        mu, slack, values = self.mu, self.slack, _ = point[:3]
        self.tangent = problem.tangent(mu)
        self.advantage = problem.price(self.tangent, weights).add_(space.shaping(values))
        self.missing = space.initial - space.flow(mu)
        sums = [mu @ slack, mu @ (self.advantage + slack).abs(), self.missing @ values]
        gap, dual, primal = space.total(torch.stack(sums)).tolist()
        outcomes, residuals = self.tangent.values, dual + abs(primal)
        self.distance = distance(goal, problem.size, self.prices, outcomes, gap, residuals)

    def predict(self) -> float:
        equations, mu, slack, y = self._equations, self.mu, self.slack, self.prices.weights
        problem, space = equations.problem, equations.problem.space
        if equations.newton.work > equations.most_work:
            raise Stalled
        curvature = problem.curvature(mu, bending_weights(y, self.distance.error / problem.size))
        # Rounding in V moves μ by μ/z times as much, and that flow is worth V again.
        rounding = EPSILON * space.dot(mu, 1 / slack) * space.largest(self.point.values) ** 2
        system = equations.newton.system(
            self.tangent, slack / mu, curvature, refine=rounding > self.distance.gap
        )
        # Handed on, not kept: it refers to this iterate, and a cycle would hold large arrays.
        equations.directions = _Directions(problem, equations.goal, self, system)
        reached = self._step(equations.directions.predictor, 1.0).from_(self.point)
        return space.dot(reached.primal, reached.dual)

    def correct(self, target: float) -> Step:
        equations = self._equations
        directions, equations.directions = equations.directions, None
        assert directions is not None
        products = (
            target / equations.pairs - directions.predictor.primal * directions.predictor.dual
        )
        allowed = max(ALLOWED * target, ALLOWED_OF_ERROR * self.distance.error)
        direction = directions.towards(products, allowed)
        return self._step(direction, CAREFUL_FRACTION if equations.careful else FRACTION)

    def occupancy(self, polish: bool) -> Tensor:
        return self.mu

    def _step(self, direction: Point, fraction: float) -> Step:
        fall = torch.minimum(
            (direction.primal / self.mu).min(), (direction.dual / self.slack).min()
        )
        steepest = self._equations.problem.space.peak(-fall).item()
        if not math.isfinite(steepest):
            raise Stalled
        length = fraction / max(steepest, fraction)
        return Step(direction, length, length)


class _Move(NamedTuple):
    mu: Tensor
    values: Tensor
    prices: Prices  # at its end


class _Directions:
    def __init__(self, problem: Problem, goal: Goal, at: _Iterate, system: System) -> None:
        self._space, self._goal, self._at, self._system = problem.space, goal, at, system
        self._barrier = at.slack / at.mu
        self._inertia = INERTIA * at.distance.error / at.prices.weights.sum() ** 2
        columns = 0 if goal.fixed else problem.count
        right = at.mu.new_zeros(len(at.mu), 1 + columns)
        right[:, 0] = at.advantage
        if columns:
            problem.add_gradients(at.tangent, right[:, 1:])
        moves, shifts, shaped = system.solve(right, at.missing, LOOSE, lambda _: True)
        self._moves, self._shifts, self._gradients = moves[:, 1:], shifts[:, 1:], shaped[:, 1:]
        if columns:
            response = self._space.total(self._gradients.T @ self._moves).cpu().numpy()
            self._response = _semidefinite(response) + self._inertia * np.eye(columns)
        self._shaped = shaped
        self._first = self._reprice(_Move(moves[:, 0], shifts[:, 0], at.prices))
        self.predictor = self._direction(self._first, 0.0)

    def towards(self, products: Tensor, allowed: float) -> Point:
        """It starts from the predictor, and also mends what that one's rough solve left."""
        space, first, centre = self._space, self._first, products / self._at.mu
        change = (first.prices.weights - self._at.prices.weights)[: self._gradients.shape[1]]
        right = (self._shaped @ space.tensor([1.0, *change])).add_(centre)[:, None]
        right -= self._system.product(first.mu[:, None])

        def settled(residual: Tensor) -> bool:  # it goes into the bound at first order
            return space.dot(self._at.mu, residual.abs()) <= allowed

        missing = self._at.missing - space.flow(first.mu)
        move, shift, _ = self._system.solve(right, missing, TIGHT, settled)
        final = _Move(first.mu + move[:, 0], first.values + shift[:, 0], first.prices)
        # Twice, since weights travel far where the dual is flat, and the response's errors too.
        return self._direction(self._reprice(self._reprice(final)), centre)

    def _reprice(self, move: _Move) -> _Move:
        """The move that ends at the best prices."""
        if self._goal.fixed:
            return move
        space, at, y = self._space, self._at, move.prices.weights
        gain = move.mu @ self._gradients + at.missing @ self._shifts
        outcomes = at.tangent.values + space.total(gain).cpu().numpy()
        outcomes += self._inertia * (y - at.prices.weights)
        prices, step = self._goal.respond(
            outcomes, self._response, y, PRICING_SLACK * at.distance.error
        )
        change = space.tensor(step)
        mu = torch.addmv(move.mu, self._moves, change)
        return _Move(mu, torch.addmv(move.values, self._shifts, change), prices)

    def _direction(self, move: _Move, centre: Tensor | float) -> Point:
        slack = torch.addcmul(centre - self._at.slack, self._barrier, move.mu, value=-1)
        return Point(move.mu, slack, move.values, _flat(move.prices) - self._at.point.free)


def _flat(prices: Prices) -> np.ndarray:
    return np.hstack(astuple(prices))


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix, in the scale of its diagonal, to one from inexact solves."""
    if not np.isfinite(matrix).all():
        raise Stalled
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    levels, axes = np.linalg.eigh((matrix + matrix.T) / (2 * scale) / scale[:, None])
    axes *= scale[:, None]
    return axes * np.abs(levels).clip(max=len(levels)) @ axes.T
