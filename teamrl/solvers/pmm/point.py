"""An interior point, how far it is from optimal, and what a step asks of its equations."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from teamrl.solvers.base import Stalled, Start
from teamrl.solvers.certificate import GAP_FLOOR
from teamrl.solvers.objective import Goal, Prices
from teamrl.solvers.team_problem import Problem

# A tensor or a NumPy array, whichever the equations work in. Others use only + − * on it.
Vector = Any

SPARE_WEIGHT = 0.1  # of the mean weight, at most
LEAST_SLACK = 1e-4  # of the largest reward, for a first point where the rewards are all near 0
LARGEST_PRICE = 1e100  # beyond it, products of prices overflow


class Point(NamedTuple):
    """A point, or a direction from one. The barrier keeps `primal` and `dual` positive.

    `primal` is μ and `dual` its slack z. The equations may append entries of their own to both,
    and keep their other unknowns in `free`.
    """

    primal: Vector
    dual: Vector
    values: Vector  # V
    free: np.ndarray


class Step(NamedTuple):
    """A direction, and how far along it the primal and the dual unknowns go."""

    direction: Point
    primal: float
    dual: float

    def from_(self, point: Point) -> Point:
        direction = self.direction
        return Point(
            point.primal + self.primal * direction.primal,
            point.dual + self.dual * direction.dual,
            point.values + self.dual * direction.values,
            point.free + self.primal * direction.free,
        )


class Distance(NamedTuple):
    """How far a point is from optimal, in the goal's units."""

    gap: float  # primal · dual
    error: float  # the gap and all the residuals together
    scale: float  # what the tolerance is relative to


def distance(
    goal: Goal, size: float, prices: Prices, outcomes: np.ndarray, gap: float, residuals: float
) -> Distance:
    """`residuals` is the worth of the errors in the flow and in the advantages."""
    bound, value = prices.bound(outcomes), goal.value(outcomes)
    value = value if np.isfinite(value) else 0.0
    unfair = abs(bound - value)
    if len(prices.shadow):
        unfair += goal.limits.shortfall(outcomes) @ prices.shadow
    scale = max(abs(value), min(abs(bound), size), GAP_FLOOR * size)
    return Distance(gap, gap + residuals + unfair, scale)


def first_slack(problem: Problem, prices: Prices, typical: float) -> float:
    """How far inside a first point lies, given the size of a `typical` pair's price."""
    if not typical < LARGEST_PRICE:
        raise Stalled
    return max(typical, LEAST_SLACK * problem.size / problem.space.horizon * prices.weights.mean())


def bending_weights(weights: np.ndarray, error: float) -> np.ndarray:
    """The Hessian's weights, at this relative error. With no weight a utility can fall unseen."""
    return weights + SPARE_WEIGHT * min(error, weights.mean())


class Iterate(Protocol):
    """A point with its residuals, and the Newton steps from it."""

    @property
    def point(self) -> Point: ...

    @property
    def prices(self) -> Prices:
        """They are valid, so the certificate can use them."""

    @property
    def distance(self) -> Distance: ...

    def predict(self) -> float:
        """Set up the Newton system. Returns the gap that a step aimed at gap 0 would leave."""

    def correct(self, target: float) -> Step:
        """After `predict`: the step aimed at the gap `target`."""

    def occupancy(self, polish: bool) -> Tensor:
        """μ; with `polish`, put right for its missing flow if that is cheap."""


class Equations(Protocol):
    """One way to set up and solve the Newton system."""

    def first(self, start: Start) -> Point: ...

    def adopt(self, vector: Tensor) -> Vector:
        """A saved vector, in the form that the equations work in."""

    def at(self, point: Point) -> Iterate: ...
