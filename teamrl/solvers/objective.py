"""What one stage of a run maximises: a welfare of the outcomes, within limits on them."""

import math
from dataclasses import dataclass

import numpy as np

from teamrl.core.linalg.quadratic import minimise
from teamrl.welfare import MaxMin, Welfare


@dataclass(frozen=True)
class Limits:
    """rows @ outcomes ≥ bounds; a shortfall is measured relative to `scales`."""

    rows: np.ndarray
    bounds: np.ndarray
    scales: np.ndarray

    @staticmethod
    def none(outcomes: int) -> "Limits":
        return Limits(np.zeros((0, outcomes)), np.zeros(0), np.zeros(0))

    def plus(self, rows: np.ndarray, bounds: object, scales: object) -> "Limits":
        return Limits(
            np.vstack([self.rows, rows]),
            np.append(self.bounds, np.asarray(bounds)),
            np.append(self.scales, np.asarray(scales)),
        )

    def shortfall(self, outcomes: np.ndarray) -> np.ndarray:
        return np.maximum(self.bounds - combine(self.rows, outcomes), 0)

    def violation(self, outcomes: np.ndarray) -> float:
        return float((self.shortfall(outcomes) / self.scales).max(initial=0))


@dataclass(frozen=True)
class Prices:
    """Multipliers: wherever the limits hold, the goal is at most weights·outcomes + offset.

    `shares` is the part of the weights that the welfare puts on its arguments, and `shadow` the
    part that the limits put on theirs. Any mixture of valid prices is valid.
    """

    weights: np.ndarray
    offset: float
    shares: np.ndarray
    shadow: np.ndarray

    def towards(self, other: "Prices", length: float) -> "Prices":
        if length == 1:
            return other
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Prices(*((1 - length) * mine + length * theirs for mine, theirs in parts))

    def bound(self, outcomes: np.ndarray) -> float:
        return float(combine(self.weights, outcomes) + self.offset)


def combine(weights: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """weights @ outcomes, where an outcome of −inf with no weight counts for nothing."""
    if math.isfinite(outcomes.sum()):
        return weights @ outcomes
    return (weights * np.where(weights != 0, outcomes, 0)).sum(-1)


class Goal:
    """Maximise welfare(rows @ outcomes − shift) + base·outcomes subject to `limits`.

    `shadow` is a guess at the limits' multipliers.
    """

    def __init__(
        self,
        welfare: Welfare,
        rows: np.ndarray,
        limits: Limits,
        base: np.ndarray | None = None,
        shift: np.ndarray | None = None,
        shadow: np.ndarray | None = None,
    ) -> None:
        self.welfare, self.rows, self.limits = welfare, rows, limits
        self.base = np.zeros(rows.shape[1]) if base is None else base
        self.shift = np.zeros(len(rows)) if shift is None else shift
        self.facets = facets = welfare._facets(len(rows))
        self.fixed = facets is not None and len(facets) == 1 and not len(limits.bounds)
        # Tangents W(p) ≤ cut·p + intercept, and the mixture of them that was best last time.
        self._cuts = np.zeros((0, len(rows))) if facets is None else facets
        self._intercepts = np.zeros(len(self._cuts))
        self._mixture = np.zeros(len(self._cuts))
        self._shadow = self._guess = np.zeros(len(limits.bounds)) if shadow is None else shadow
        self._point = np.ones(len(rows))

    def value(self, outcomes: np.ndarray) -> float:
        """The objective, whether or not the limits hold."""
        arguments = combine(self.rows, outcomes) - self.shift
        least = arguments.min()
        if not least > -math.inf or (self.welfare.positive and least < 0):
            return -math.inf
        value = self.welfare._value(arguments) + float(combine(self.base, outcomes))
        return -math.inf if math.isnan(value) else value

    def first_prices(
        self,
        outcomes: np.ndarray,
        shares: np.ndarray | None = None,
        shadow: np.ndarray | None = None,
    ) -> Prices:
        """Valid prices to start from; near `shares` if the welfare allows them."""
        arguments = self.rows @ np.nan_to_num(outcomes, posinf=0, neginf=0) - self.shift
        shadow = self._guess if shadow is None else shadow
        if self.facets is not None:
            self._mixture = np.full(len(self._cuts), 1 / len(self._cuts))
            if shares is not None and len(self._cuts) == len(shares) > 1 and shares.sum() > 0:
                self._mixture = shares / shares.sum()
            return self.prices(self._mixture @ self._cuts, 0.0, shadow)
        self._point = arguments = self.inside(arguments)
        cut, intercept = self.tangent(arguments)
        self._cuts, self._intercepts, self._mixture = cut[None], np.array([intercept]), np.ones(1)
        return self.prices(cut, intercept, shadow)

    def prices(self, shares: np.ndarray, intercept: float, shadow: np.ndarray) -> Prices:
        """The prices of a bound W(p) ≤ shares·p + intercept and of multipliers `shadow` ≥ 0."""
        weights = self.base + shares @ self.rows + shadow @ self.limits.rows
        offset = intercept - shares @ self.shift - shadow @ self.limits.bounds
        return Prices(weights, float(offset), shares, shadow)

    def complementary(self, prices: Prices, outcomes: np.ndarray, scale: float) -> Prices:
        """An optimum's prices, with 0 for the limits that have room and the teams that are ahead.

        A barrier leaves both a margin and its price above 0. The relatively smaller one is noise.
        """
        limits, shares = self.limits, prices.shares
        room = (combine(limits.rows, outcomes) - limits.bounds) / limits.scales
        shadow = np.where(room > prices.shadow * limits.scales / scale, 0, prices.shadow)
        if not isinstance(self.welfare, MaxMin):
            offset = prices.offset + (prices.shadow - shadow) @ limits.bounds
            weights = prices.weights + (shadow - prices.shadow) @ limits.rows
            return Prices(weights, float(offset), shares, shadow)
        arguments = combine(self.rows, outcomes) - self.shift
        shares = np.where(arguments - arguments.min() > shares * scale, 0, shares)
        return self.prices(shares / shares.sum(), 0.0, shadow) if shares.any() else prices

    def respond(
        self, outcomes: np.ndarray, response: np.ndarray, anchor: np.ndarray, slack: float
    ) -> tuple[Prices, np.ndarray]:
        """The best prices, if weights y bring about outcomes + response @ (y − anchor).

        They minimise y·outcomes + offset + ½ (y − anchor)ᵀ response (y − anchor), within `slack`.
        Beside them comes y − anchor, with digits that y cannot hold but a large response feels.
        """
        if self.fixed:
            return self.prices(self._cuts[0], 0.0, self._shadow), np.zeros_like(anchor)
        if self.welfare.smooth and self.facets is None:
            prices = self._newton(outcomes, response, anchor)
            return prices, prices.weights - anchor
        for _ in range(40 * len(self.rows) + 100):
            prices, change = self._mix(outcomes, response, anchor)
            if self.facets is not None:
                break
            # If the cuts overrate the welfare at the outcomes they bring about, add its tangent.
            point = self.rows @ (outcomes + response @ change) - self.shift
            if self.welfare.positive:
                point = np.maximum(point, 1e-6 * np.abs(point).max())
            cut, intercept = self.tangent(point)
            used = self._mixture > 0
            model = (self._cuts @ point + self._intercepts)[used].min()
            if cut @ point + intercept >= model - slack - 1e-13 * (np.abs(cut) @ np.abs(point)):
                break
            self._cuts = np.vstack([self._cuts[used], cut])
            self._intercepts = np.append(self._intercepts[used], intercept)
            self._mixture = np.append(self._mixture[used], 0)
        return prices, change

    def inside(self, arguments: np.ndarray) -> np.ndarray:
        """The arguments, or a point near them well inside the welfare's domain."""
        if not self.welfare.positive:
            return arguments
        return np.maximum(arguments, 1e-3 * np.abs(arguments).max() or 1.0)

    def tangent(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The shares and the intercept of the welfare's tangent at `point`."""
        slope = np.maximum(self.welfare._slope(point), 0)
        return slope, self.welfare._value(point) - float(slope @ point)

    def _mix(
        self, outcomes: np.ndarray, response: np.ndarray, anchor: np.ndarray
    ) -> tuple[Prices, np.ndarray]:
        """The best mixture of the cuts at hand."""
        count, start = len(self._cuts), np.concatenate([self._mixture, self._shadow])
        directions = np.vstack([self._cuts @ self.rows, self.limits.rows])
        costs = np.concatenate([self._intercepts - self._cuts @ self.shift, -self.limits.bounds])
        change = self.base + start @ directions - anchor
        slope = directions @ (outcomes + response @ change) + costs
        step = minimise(directions @ response @ directions.T, slope, start, count)
        best = np.maximum(start + step, 0)
        self._mixture, self._shadow = best[:count] / best[:count].sum(), best[count:]
        shares, intercept = self._mixture @ self._cuts, self._mixture @ self._intercepts
        return self.prices(shares, intercept, self._shadow), change + step @ directions

    def _newton(self, outcomes: np.ndarray, response: np.ndarray, anchor: np.ndarray) -> Prices:
        """For a smooth welfare: Newton's method on the point of tangency."""

        def at(point: np.ndarray, shadow: np.ndarray) -> tuple[Prices, float, np.ndarray]:
            prices = self.prices(*self.tangent(point), shadow)
            change = response @ (prices.weights - anchor)
            cost = prices.bound(outcomes) + (prices.weights - anchor) @ change / 2
            return prices, cost, outcomes + change

        point, shadow, limits = self._point, self._shadow, self.limits
        prices, cost, reached = at(point, shadow)
        for _ in range(60):
            levels, axes = np.linalg.eigh(-self.welfare._hessian(point))
            root = axes * np.sqrt(np.maximum(levels, 0))
            directions = np.vstack([limits.rows, root.T @ self.rows])
            mismatch = self.rows @ reached - self.shift - point
            slope = np.concatenate([limits.rows @ reached - limits.bounds, mismatch @ root])
            hessian = directions @ response @ directions.T
            hessian[len(shadow) :, len(shadow) :] += np.eye(len(point))
            start = np.concatenate([shadow, np.zeros(len(point))])
            step = minimise(hessian, slope, start, 0, len(point))
            move = mismatch + self.rows @ (response @ (step @ directions))
            length = 1.0
            if self.welfare.positive:
                length = min(1.0, 0.9 / max((-move / point).max(), 1e-9))
            noise = 1e-14 * (np.abs(prices.weights) @ np.abs(outcomes) + abs(cost))
            for _ in range(25):
                moved = (
                    point + length * move,
                    np.maximum(shadow + length * step[: len(shadow)], 0),
                )
                trial = at(*moved)
                if trial[1] <= cost + noise:
                    break
                length /= 3
            else:
                break
            (point, shadow), (prices, cost, reached) = moved, trial
            if np.abs(length * move).max() <= 1e-9 * np.abs(point).max():
                break
        self._point, self._shadow = point, shadow
        return prices
