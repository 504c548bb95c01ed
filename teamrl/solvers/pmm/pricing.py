"""The small problem in the weights, for the steps that have no barrier on them.

A step predicts that weights y would bring about the outcomes  o + response @ (y − anchor).  The
best prices then minimise

    y·o + offset + ½ (y − anchor)ᵀ response (y − anchor)

over all valid prices. Where the welfare has kinks, those are mixtures of its tangents, or *cuts*.
"""

from typing import NamedTuple

import numpy as np

from teamrl.core.linalg.quadratic import minimise
from teamrl.solvers.objective import Objective, Prices

CUTS_A_TEAM, EXTRA_CUTS = 40, 100  # the most that one call adds; Gini takes a few a team
LEAST_ARGUMENT = 1e-6  # of the largest: where a positive welfare's cut is taken, at the lowest
CUT_ROUNDING, COST_ROUNDING = 1e-13, 1e-14  # relative; a smaller gain is no gain

NEWTON_STEPS = 60  # far from the optimum a step only doubles a small argument
TO_BOUNDARY = 0.9  # the share of a positive argument that one step may take off
BACKTRACKS, BACKTRACK = 25, 3  # the most cuts of a step, and their factor
CONVERGED = 1e-9  # a relative move; after it, Newton's method is at rounding


class _Prediction(NamedTuple):
    outcomes: np.ndarray
    response: np.ndarray
    anchor: np.ndarray


class _Trial(NamedTuple):
    """A smooth welfare's prices at a point of tangency, their cost, and the outcomes they bring."""

    point: np.ndarray
    prices: Prices
    cost: float
    outcomes: np.ndarray


class Pricing:
    """Each call starts from the last one's answer, which is all the state that it keeps."""

    def __init__(self, objective: Objective, outcomes: np.ndarray, prices: Prices) -> None:
        """It starts from valid `prices`, and from the tangent near `outcomes`."""
        self.objective, self._shadow = objective, objective.shadow_guess
        self._point = objective.inner_arguments(outcomes)  # of tangency, for a smooth welfare
        # The cuts W(p) ≤ cut·p + intercept, and the mixture of them that was best last time.
        if objective.facets is None:
            cut, intercept = objective.tangent(self._point)
            self._cuts, self._intercepts = cut[None], np.array([intercept])
        else:
            self._cuts, self._intercepts = objective.facets, np.zeros(len(objective.facets))
        self._mixture = prices.shares if len(self._cuts) > 1 else np.ones(1)

    def best(
        self, outcomes: np.ndarray, response: np.ndarray, anchor: np.ndarray, tolerance: float
    ) -> tuple[Prices, np.ndarray]:
        """The best prices, within `tolerance`, and their y − anchor.

        The second has digits that y cannot hold, but that a large response feels.
        """
        objective, prediction = self.objective, _Prediction(outcomes, response, anchor)
        if objective.has_fixed_weights:
            return objective.prices(self._cuts[0], 0.0, self._shadow), np.zeros_like(anchor)
        if objective.facets is not None:
            return self._best_mixture(prediction)
        if objective.welfare.smooth:
            prices = self._by_newton(prediction)
            return prices, prices.weights - anchor
        for _ in range(CUTS_A_TEAM * len(objective.rows) + EXTRA_CUTS):
            prices, change = self._best_mixture(prediction)
            if not self._add_cut(outcomes + response @ change, tolerance):
                break
        return prices, change

    def _best_mixture(self, prediction: _Prediction) -> tuple[Prices, np.ndarray]:
        """Of the cuts at hand."""
        objective, (outcomes, response, anchor) = self.objective, prediction
        count, start = len(self._cuts), np.concatenate([self._mixture, self._shadow])
        directions = np.vstack([self._cuts @ objective.rows, objective.constraints.rows])
        offsets = [self._intercepts - self._cuts @ objective.shift, -objective.constraints.bounds]
        change = objective.base + start @ directions - anchor
        slope = directions @ (outcomes + response @ change) + np.concatenate(offsets)
        step = minimise(directions @ response @ directions.T, slope, start, count)
        if step is None:
            # The last prices are still valid. If they stay, this kind of step stalls and gives way.
            step = np.zeros(len(start))
        best = np.maximum(start + step, 0)
        self._mixture, self._shadow = best[:count] / best[:count].sum(), best[count:]
        shares, intercept = self._mixture @ self._cuts, self._mixture @ self._intercepts
        return objective.prices(shares, intercept, self._shadow), change + step @ directions

    def _add_cut(self, outcomes: np.ndarray, tolerance: float) -> bool:
        """Add the welfare's tangent at `outcomes`, if the cuts in use overrate it there."""
        objective, used = self.objective, self._mixture > 0
        point = objective.rows @ outcomes - objective.shift
        if objective.welfare.positive:
            point = np.maximum(point, LEAST_ARGUMENT * np.abs(point).max())
        cut, intercept = objective.tangent(point)
        rated = (self._cuts @ point + self._intercepts)[used].min()
        rounding = CUT_ROUNDING * (np.abs(cut) @ np.abs(point))
        if cut @ point + intercept >= rated - tolerance - rounding:
            return False
        self._cuts = np.vstack([self._cuts[used], cut])
        self._intercepts = np.append(self._intercepts[used], intercept)
        self._mixture = np.append(self._mixture[used], 0)
        return True

    def _by_newton(self, prediction: _Prediction) -> Prices:
        """For a smooth welfare: Newton's method on the point of tangency and the shadow prices."""
        at = self._try(prediction, self._point, self._shadow)
        for _ in range(NEWTON_STEPS):
            direction = self._newton_direction(prediction.response, at)
            reached = direction and self._backtrack(prediction, at, *direction)
            if reached is None:  # as above, the last prices are still valid
                break
            moved, at = np.abs(reached.point - at.point).max(), reached
            if moved <= CONVERGED * np.abs(at.point).max():
                break
        self._point, self._shadow = at.point, at.prices.shadow
        return at.prices

    def _newton_direction(
        self, response: np.ndarray, at: _Trial
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The changes of the point and of the shadow prices."""
        objective, constraints = self.objective, self.objective.constraints
        count, size = len(constraints), len(at.point)
        # The shares change by root @ w for free w, where root rootᵀ is minus the Hessian.
        with np.errstate(over="ignore", invalid="ignore"):
            curvature = -objective.form.hessian(at.point)
        if not np.isfinite(curvature).all():  # at a utility near underflow
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(curvature)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        directions = np.vstack([constraints.rows, root.T @ objective.rows])
        mismatch = objective.rows @ at.outcomes - objective.shift - at.point
        slope = np.append(constraints.rows @ at.outcomes - constraints.bounds, mismatch @ root)
        hessian = directions @ response @ directions.T
        hessian[count:, count:] += np.eye(size)
        step = minimise(hessian, slope, np.append(at.prices.shadow, np.zeros(size)), 0, size)
        if step is None:
            return None
        return mismatch + objective.rows @ (response @ (step @ directions)), step[:count]

    def _backtrack(
        self, prediction: _Prediction, at: _Trial, move: np.ndarray, shadow_move: np.ndarray
    ) -> _Trial | None:
        """The longest step that does not raise the cost."""
        length = 1.0
        if self.objective.welfare.positive:
            length = TO_BOUNDARY / max((-move / at.point).max(), TO_BOUNDARY)
        terms = np.abs(at.prices.weights) @ np.abs(prediction.outcomes) + abs(at.cost)
        for _ in range(BACKTRACKS):
            shadow = np.maximum(at.prices.shadow + length * shadow_move, 0)
            trial = self._try(prediction, at.point + length * move, shadow)
            if trial.cost <= at.cost + COST_ROUNDING * terms:
                return trial
            length /= BACKTRACK
        return None

    def _try(self, prediction: _Prediction, point: np.ndarray, shadow: np.ndarray) -> _Trial:
        objective, (outcomes, response, anchor) = self.objective, prediction
        prices = objective.prices(*objective.tangent(point), shadow)
        change = response @ (prices.weights - anchor)
        cost = prices.bound(outcomes) + (prices.weights - anchor) @ change / 2
        return _Trial(point, prices, cost, outcomes + change)
