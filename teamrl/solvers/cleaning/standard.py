"""What a policy must earn for a finished run's bounds to certify it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from teamrl.solvers.certificate import gap_scale, relative_gap, underflows
from teamrl.solvers.evaluation import EvaluatedPolicy, sharpened
from teamrl.solvers.objective import combine
from teamrl.solvers.reporting import blurred
from teamrl.solvers.result import Level
from teamrl.solvers.stages import RunResult
from teamrl.solvers.team_problem import TeamProblem

SPENT = 0.5  # of what the run left of the tolerance; the rest is for the errors of a repair
INSIDE = 1e-10  # of a constraint's limit, so that rounding leaves it met


class Aims(NamedTuple):
    """rows @ outcomes ≥ least is enough. `lift` is the tolerance on each row, or 0."""

    rows: np.ndarray
    least: np.ndarray
    lift: np.ndarray


class Standard:
    """`reached` are the outcomes of the run's own policy."""

    def __init__(
        self, problem: TeamProblem, end: RunResult, tol: float, reached: np.ndarray
    ) -> None:
        self._reached = reached
        self._problem, self._end, self._objective, self._tol = problem, end, end.objective, tol
        names = problem.model.mdp.team_names
        self._left = [np.array([name not in lv.floors for name in names]) for lv in end.levels]

    def exact(self, found: EvaluatedPolicy) -> EvaluatedPolicy:
        """A welfare of positive utilities needs every digit of a tiny one."""
        return sharpened(self._problem, found) if self._objective.welfare.positive else found

    def certifies(self, found: EvaluatedPolicy) -> bool:
        """Whether the result would call this policy optimal."""
        if found.error or not self.met_by(found.outcomes):
            return False
        return not blurred(self._problem, self._end, found, self._tol)

    def met_by(self, outcomes: np.ndarray) -> bool:
        """Whether the constraints, the gap and every level's gap are within the tolerance."""
        objective, tol = self._objective, self._tol
        if underflows(objective, outcomes):  # at α < 1 the value hardly shows a team left with 0
            return False
        gap = relative_gap(self._problem, objective, objective.value(outcomes), self._end.upper)
        if not (abs(gap) <= tol and objective.constraints.violation(outcomes) <= tol):
            return False
        return all(level.gap <= tol for level in self.levels(outcomes))

    def levels(self, outcomes: np.ndarray) -> list[Level]:
        """A leximin's levels, as a policy with these outcomes bears them out."""
        objective, unit, levels = self._objective, self._objective.unit, []
        reached = combine(objective.rows + objective.base, outcomes) if self._left else outcomes
        for level, left in zip(self._end.levels, self._left, strict=True):
            value = min(unit * float(reached[left].min()), level.upper_bound)
            gap = self._problem.relative_gap(value / unit, level.upper_bound / unit)
            levels.append(replace(level, value=value, gap=gap))
        return levels

    def bracket(self, outcomes: np.ndarray) -> tuple[float, float, float]:
        """The last stage's value, bound and gap, for a policy with these outcomes."""
        for level in self.levels(outcomes)[-1:]:
            return level.value, level.upper_bound, level.gap
        value = self._objective.value(outcomes)
        upper = max(self._end.upper, value)
        unit = self._objective.unit
        return (
            unit * value,
            unit * upper,
            relative_gap(self._problem, self._objective, value, upper),
        )

    @cached_property
    def aims(self) -> Aims:
        """Linear conditions for meeting the standard, which the run's own policy meets."""
        outcomes = self._reached
        own, limits = self._welfare_aims(outcomes), self._objective.constraints
        kept = np.minimum(limits.bounds + INSIDE * limits.scales, combine(limits.rows, outcomes))
        return Aims(
            np.vstack([own.rows, limits.rows]),
            np.append(own.least, kept),
            np.append(own.lift, np.zeros(len(limits))),
        )

    def _welfare_aims(self, outcomes: np.ndarray) -> Aims:
        objective, upper = self._objective, self._end.upper
        if self._left:
            least, lift = np.zeros((2, len(objective.rows)))
            for level, left in zip(self.levels(outcomes), self._left, strict=True):
                value, bound = level.value / objective.unit, level.upper_bound / objective.unit
                lift[left] = self._tol * self._problem.gap_scale(value)
                least[left] = value - self._room(value, bound)
            return Aims(objective.rows + objective.base, least, lift)
        value = objective.value(outcomes)
        room, whole = self._room(value, upper), self._tol * self._scale(value)
        if objective.facets is not None:
            rows = objective.facets @ objective.rows + objective.base
            return Aims(rows, np.full(len(rows), value - room), np.full(len(rows), whole))
        # Any other welfare rises with each outcome, so it is enough that none falls by much.
        rows = np.vstack([objective.rows, *[objective.base] * bool(objective.base.any())])
        now = combine(rows, outcomes)
        worth = np.abs(self._end.prices.weights) @ np.abs(outcomes)
        shares = np.abs(now) / self._scale(worth)
        return Aims(rows, now - room * shares, whole * shares)

    def _room(self, value: float, upper: float) -> float:
        """What a value may lose."""
        return SPENT * (self._tol * self._scale(value, upper) - max(upper - value, 0))

    def _scale(self, *figures: float) -> float:
        return gap_scale(self._problem, self._objective, *figures)
