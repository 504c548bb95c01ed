"""The best mixture of a few occupancies, by Newton's method with a barrier on their shares.

Shares and utilities enter only by their relative changes, so their sizes do not matter.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.team_problem import Tangent, TeamProblem
from teamrl.utilities.functions import TINY
from teamrl.welfare import AlphaFair

TRIALS = 200  # points in one solve. A few are enough, except at a large α or for a noisy utility.
CENTRED = 0.1  # of the barrier's weight: with a smaller gradient, no column looks underused
TO_BOUNDARY = 0.9  # the most of a share that one step takes off
SUFFICIENT_GAIN = 0.1  # the share of its promise that a step must earn
ROUNDING = 1e-14  # of the merit, which is about 1
RIDGE = 1e-14  # of the Hessian's diagonal, since two columns can be the same
ENTRY_CUT = 4  # a new column's share is divided by this for as long as that helps


class _Point(NamedTuple):
    shares: np.ndarray
    outcomes: np.ndarray
    arguments: np.ndarray
    slacks: np.ndarray
    value: float  # −inf outside the barrier's domain


class Mixing:
    """Maximises `objective`, a power mean, over mixtures of the (N, k) `columns`.

    `barrier` is the weight of each share's and each slack's logarithm, relative to the value.
    """

    def __init__(
        self, problem: TeamProblem, objective: Objective, columns: Tensor, barrier: float
    ) -> None:
        assert isinstance(objective.welfare, AlphaFair)
        self._problem, self._objective, self._alpha = problem, objective, objective.welfare.alpha
        self._columns, self._barrier, self._trials = columns, barrier, 0
        self._linear: np.ndarray | None = None
        if problem.linear:
            self._linear = self._jacobian(problem.tangent(columns[:, 0]))

    def entered(self, shares: np.ndarray) -> np.ndarray:
        """The `shares` of all but the last column, with about the best share for that one."""
        best, share, merit = np.append(shares, 0), 1 / 2, -math.inf
        unit = self._unit(self._at(best))
        while share > TINY:
            trial = self._at(np.append((1 - share) * shares, share))
            if (reached := self._merit(trial, unit)) <= merit > -math.inf:
                break
            best, share, merit = trial.shares, share / ENTRY_CUT, reached
        return best

    def solve(self, shares: np.ndarray) -> tuple[np.ndarray, Prices]:
        """The best shares, from positive ones inside the domain, and the prices there."""
        at = self._at(shares)
        while self._trials < TRIALS:
            self._problem.model.clock.tick()
            gradient, hessian = self._derivatives(at)
            if not np.isfinite(hessian).all() or np.abs(gradient).max() <= CENTRED * self._barrier:
                break
            scale = hessian.diagonal() ** -0.5
            right = np.stack([gradient, at.shares], 1) * scale[:, None]
            scaled = hessian * scale * scale[:, None] + RIDGE * np.eye(len(scale))
            free, along = np.linalg.solve(scaled, right).T * scale
            change = free - along * (at.shares @ free) / (at.shares @ along)
            if (reached := self._search(at, change, gradient @ change)) is None:
                break
            at = reached
        return at.shares, self._prices(at)

    def _at(self, shares: np.ndarray) -> _Point:
        objective, constraints = self._objective, self._objective.constraints
        if self._linear is None:
            outcomes = self._problem.outcomes(self._occupancy(shares))
        else:
            outcomes = self._linear @ shares
        arguments = objective.rows @ outcomes - objective.shift
        slacks = constraints.rows @ outcomes - constraints.bounds
        inside = (arguments > 0).all() and (slacks > 0).all()
        value = objective.value(outcomes) if inside else -math.inf
        return _Point(shares, outcomes, arguments, slacks, value)

    def _occupancy(self, shares: np.ndarray) -> Tensor:
        return self._columns @ self._problem.model.tensor(shares)

    def _unit(self, at: _Point) -> float:
        return max(abs(at.value), self._objective.form.value(at.arguments))

    def _merit(self, at: _Point, unit: float) -> float:
        if at.value == -math.inf:
            return -math.inf
        return at.value / unit + self._barrier * np.log(np.append(at.shares, at.slacks)).sum()

    def _prices(self, at: _Point) -> Prices:
        shadow = self._barrier * self._unit(at) / at.slacks
        return self._objective.prices(*self._objective.tangent(at.arguments), shadow)

    def _jacobian(self, tangent: Tangent) -> np.ndarray:
        """(m, k): each outcome's slope along each column."""
        return self._problem.model.total(self._problem.along(tangent, self._columns)).cpu().numpy()

    def _derivatives(self, at: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The merit's gradient along the simplex, and minus its Hessian, by relative changes."""
        problem, objective, barrier = self._problem, self._objective, self._barrier
        prices, unit, jacobian = self._prices(at), self._unit(at), self._linear
        hessian = barrier * np.eye(len(at.shares))
        if jacobian is None:
            model, mu = problem.model, self._occupancy(at.shares)
            jacobian, parts = (
                self._jacobian(problem.tangent(mu)),
                self._columns * mu.new_tensor(at.shares),
            )
            bent = problem.curvature(mu.clamp_min(TINY), prices.weights).times(parts)
            bends = model.total(parts.T @ bent.nan_to_num(0, 0, 0)).cpu().numpy()
            hessian += bends / unit
        moves = jacobian * at.shares
        gradient = prices.weights @ moves / unit + barrier

        # A power mean's Hessian is α times a variance of the arguments' relative changes.
        stakes = prices.shares * at.arguments
        changes = objective.rows @ moves / at.arguments[:, None]
        changes -= stakes @ changes / stakes.sum()
        hessian += self._alpha * (changes.T * (stakes / unit)) @ changes
        tightening = objective.constraints.rows @ moves / at.slacks[:, None]
        hessian += barrier * tightening.T @ tightening
        return gradient - gradient.sum() * at.shares, hessian

    def _search(self, at: _Point, change: np.ndarray, promise: float) -> _Point | None:
        unit, length = self._unit(at), TO_BOUNDARY / max(-change.min(), TO_BOUNDARY)
        least = self._merit(at, unit) - ROUNDING
        while self._trials < TRIALS:
            self._trials += 1
            shares = at.shares * (1 + length * change)
            trial = self._at(shares / shares.sum())
            if self._merit(trial, unit) >= least + SUFFICIENT_GAIN * length * promise:
                return trial
            length /= 2
        return None
