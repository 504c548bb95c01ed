"""The objective's side of a bordered interior step: its multipliers, kept positive by a barrier.

Constraints and piecewise-linear welfares are a linear program in the outcomes o. Its margins

    s = rows · o + constants − sumsᵀ t ≥ 0

have multipliers λ ≥ 0 with sums · λ = totals. For max-min, t is the level that every team reaches
and λ is a distribution. A smooth welfare has a point of tangency instead. With all these
eliminated but the last t, Newton's equations tie the change of the outcomes to that of their
weights y, in a `Relation`:

    Δo + compliance · Δy = offsets + along · Δt,      along · Δy + stiffness · Δt = total.

For max-min, sᵢ = uᵢ − t and y = λ, so these are

    Δuᵢ + (sᵢ/yᵢ) Δyᵢ = offsetᵢ + Δt,      Σ Δyᵢ = total.

Gini has many t, and all but the last are the *inner* ones, which are eliminated here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from teamrl.solvers.base import Stalled
from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.pmm.mixtures import mixtures_of
from teamrl.welfare import MaxMin

RIDGE = 1e-9  # of a full matrix's diagonal; it is singular where two outcomes are priced as one
INNER_RIDGE = 1e-15  # the same for the eliminated t, which are singular only to rounding
LEAST_SHARE = 1e-3  # of the mean: a smooth welfare's smaller shares do not limit a step


class Unknowns(NamedTuple):
    """The objective's unknowns, or their changes. `free` is t, or a point of tangency."""

    margins: np.ndarray
    multipliers: np.ndarray
    free: np.ndarray


class Barrier:
    """`count` margins: the welfare's, then the constraints'.

    `border` lists the outcomes whose weights can change; they are `coupled` if not one by one.
    """

    def __init__(self, objective: Objective, scale: float) -> None:
        self.objective, self.scale, self._mixtures = objective, scale, mixtures_of(objective)
        mixtures, constraints = self._mixtures, objective.constraints
        self.smooth = objective.facets is None and not len(mixtures.centre)
        self.totals = mixtures.totals
        self.constants = np.append(mixtures.constants, -constraints.bounds)
        self._mixed, self.count = len(mixtures.centre), len(self.constants)
        sums = np.zeros((len(constraints.bounds), len(self.totals)))
        blocks = [[mixtures.rows, -mixtures.sums.T], [constraints.rows, sums]]
        jacobian = sp.block_array(blocks, format="csr") if mixtures.sparse else np.block(blocks)
        used = jacobian[:, : constraints.rows.shape[1]] != 0
        self.border = np.flatnonzero((used.sum(0) > 0) | (self.smooth & objective.rows.any(0)))
        self.coupled = bool(self.smooth or len(self.totals) > 1 or (used.sum(1) > 1).any())
        # The margins' derivatives by the border's outcomes and by t.
        levels = np.arange(constraints.rows.shape[1], jacobian.shape[1])
        self.jacobian: Any = jacobian[:, np.append(self.border, levels)]
        self.transposed: Any = self.jacobian.T
        self.squares: Any = self.transposed**2

    def first(self, prices: Prices, outcomes: np.ndarray, product: float) -> Unknowns:
        """Well inside: each margin times its multiplier is `product` or more."""
        objective, mixed, free = self.objective, self._mixed, np.zeros(len(self.totals))
        shadow = np.maximum(prices.shadow, prices.shares.mean())
        multipliers = np.append(self._mixtures.centre, shadow)
        margins = self.margins(outcomes, free)
        margins[:mixed] -= margins[:mixed].min(initial=np.inf)
        margins = np.maximum(margins, 0) + product / multipliers
        if self.smooth:
            free = objective.inner_arguments(outcomes)
        return Unknowns(margins, multipliers, free)

    def warm(self, prices: Prices, outcomes: np.ndarray) -> Unknowns:
        """From these prices: the shadow ones, and for max-min the shares. Margins may be 0."""
        cold, mixed = self.first(prices, outcomes, 0.0), self._mixed
        mixture = (
            prices.shares
            if isinstance(self.objective.welfare, MaxMin) and mixed
            else cold.multipliers[:mixed]
        )
        return cold._replace(multipliers=np.append(mixture, prices.shadow))

    def margins(self, outcomes: np.ndarray, free: np.ndarray) -> np.ndarray:
        unknowns = np.concatenate([outcomes[self.border], free[: len(self.totals)]])
        return self.jacobian @ unknowns + self.constants

    def prices(self, at: Unknowns) -> Prices:
        mixture, shadow = at.multipliers[: self._mixed], at.multipliers[self._mixed :]
        if self.smooth:
            return self.objective.prices(*self.objective.tangent(at.free), shadow)
        return self.objective.prices(self._mixtures.shares(mixture), 0.0, shadow)

    def longest(self, point: np.ndarray, change: np.ndarray) -> float:
        """The step at which a smooth welfare's point reaches 0, or a share doubles or vanishes."""
        if not self.smooth:
            return np.inf
        welfare, shares = self.objective.welfare, self.objective.tangent(point)[0]
        hessian = self.objective.form.hessian(point)
        moved = hessian @ change / np.maximum(shares, LEAST_SHARE * shares.mean())
        steepest = max(np.abs(moved).max(), (-change / point).max() if welfare.positive else 0)
        return 1 / steepest if steepest > 0 else np.inf

    def linearise(self, at: Unknowns, outcomes: np.ndarray) -> "Relation":
        return Relation(self, at, outcomes)


class Relation:
    """The relation at one point, and the way back from its solution to all the unknowns."""

    def __init__(self, barrier: Barrier, at: Unknowns, outcomes: np.ndarray) -> None:
        self._barrier, self._at, self._ratio = barrier, at, at.multipliers / at.margins
        self._residual = barrier.margins(outcomes, at.free) - at.margins
        self._n_border = count = len(barrier.border)
        self._n_unknowns = barrier.jacobian.shape[1]  # the border's outcomes and all t
        # With inner t: a solve with their block, their links to the rest, and the solve of those.
        self._inner: Callable[[np.ndarray], np.ndarray] = np.copy
        self._links = self._solved_links = np.zeros(0)
        # With a smooth welfare: its arguments' rows, and their distance from the tangent's point.
        self._arguments = self._mismatch = np.zeros(0)
        self.has_level = barrier.smooth or self._n_unknowns > count
        # The right side, over the outcomes and t, is this plus what the margins' products add.
        # There is always a last t, even if nothing depends on it.
        self._right = np.zeros(max(self._n_unknowns, count + 1))
        self._right[: self._n_unknowns] = barrier.transposed @ (-self._ratio * self._residual)
        self._right[:count] -= (barrier.transposed @ at.multipliers)[:count]
        self._right[count : self._n_unknowns] += barrier.totals
        if barrier.coupled:
            matrix = self._eliminate(self._full_matrix(outcomes))
            inverse = _solver(matrix[:count, :count], RIDGE)(np.eye(count))
            column, self.compliance = matrix[count], (inverse + inverse.T) / 2
        else:
            column = np.append(np.zeros(count), 1.0)
            if self.has_level:
                column = barrier.transposed @ (self._ratio * barrier.jacobian[:, -1])
            self.compliance = 1 / (barrier.squares @ self._ratio)[:count]
        self.along = -self._comply(column[:count])
        self.stiffness = max(column[count] + column[:count] @ self.along, 0.0)

    def right_side(self, products: np.ndarray | float) -> tuple[np.ndarray, float, Any]:
        """`offsets`, `total` and what `changes` needs, for margins ∘ multipliers = `products`."""
        count, centre, right = self._n_border, products / self._at.margins, self._right.copy()
        right[: self._n_unknowns] += self._barrier.transposed @ centre
        outcomes, level, inner = right[:count], right[-1], right[count:-1]
        if len(inner):
            carried = inner @ self._solved_links
            outcomes, level = outcomes - carried[:count], level - carried[count]
        return self._comply(outcomes), level + self.along @ outcomes, (centre, inner)

    def changes(
        self, kept: Any, offsets: np.ndarray, weight_change: np.ndarray, level_change: float
    ) -> Unknowns:
        """The change of every unknown, given that of the border's weights and of the last t."""
        barrier, count, (centre, inner) = self._barrier, self._n_border, kept
        change = np.empty(len(self._right))
        change[:count] = offsets + level_change * self.along - self._comply(weight_change)
        change[-1] = level_change
        if len(inner):
            change[count:-1] = self._inner(
                inner - self._links @ np.append(change[:count], level_change)
            )
        margins = barrier.jacobian @ change[: self._n_unknowns] + self._residual
        multipliers = centre - self._at.multipliers - self._ratio * margins
        if barrier.smooth:
            return Unknowns(margins, multipliers, self._arguments @ change[:count] + self._mismatch)
        return Unknowns(margins, multipliers, change[count : self._n_unknowns])

    def _comply(self, x: np.ndarray) -> np.ndarray:
        return self.compliance @ x if self._barrier.coupled else self.compliance * x

    def _full_matrix(self, outcomes: np.ndarray) -> np.ndarray:
        """Minus the derivative of (y, −sums · λ) by (o, t)."""
        barrier, count, unknowns = self._barrier, self._n_border, self._n_unknowns
        matrix = np.zeros((len(self._right),) * 2)
        linear = barrier.transposed @ (barrier.jacobian * self._ratio[:, None])
        matrix[:unknowns, :unknowns] = linear.toarray() if sp.issparse(linear) else linear
        if not barrier.smooth:
            matrix[-1, -1] += not self.has_level
            return matrix
        objective, point = barrier.objective, self._at.free
        shares, curvature = objective.tangent(point)[0], -objective.form.hessian(point)
        curvature += RIDGE * shares.mean() / barrier.scale * np.eye(len(point))
        self._arguments = objective.rows[:, barrier.border]
        self._mismatch = objective.rows @ outcomes - objective.shift - point
        self._right[:count] -= curvature @ self._mismatch @ self._arguments
        matrix[:count, :count] += self._arguments.T @ curvature @ self._arguments
        # A welfare that scales with its arguments is flat along them. A square in the last t fills
        # that direction, and eliminating t takes it out again.
        square = np.append(shares @ self._arguments, 1)
        return matrix + curvature.trace() / (len(shares) * shares @ shares) * np.outer(
            square, square
        )

    def _eliminate(self, matrix: np.ndarray) -> np.ndarray:
        """The Schur complement that leaves the outcomes and the last t."""
        count = self._n_border
        if len(matrix) == count + 1:
            return matrix
        kept = np.append(np.arange(count), len(matrix) - 1)
        self._inner = _solver(matrix[count:-1, count:-1], INNER_RIDGE)
        self._links = matrix[count:-1, kept]
        self._solved_links = self._inner(self._links)
        return matrix[np.ix_(kept, kept)] - self._links.T @ self._solved_links


def _solver(matrix: np.ndarray, ridge: float) -> Callable[[np.ndarray], np.ndarray]:
    """By factors: a product with the inverse would leave the condition number in the residual."""
    if not (np.isfinite(matrix).all() and matrix.diagonal().all()):
        raise Stalled
    scale = np.abs(matrix.diagonal()) ** -0.5
    scaled = matrix * scale * scale[:, None] + ridge * np.eye(len(scale))
    factors, pivots, failure = lapack.dgetrf(scaled)
    if failure:
        raise Stalled
    return lambda right: (lapack.dgetrs(factors, pivots, (right.T * scale).T)[0].T * scale).T
