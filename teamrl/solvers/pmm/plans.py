"""Column generation for linear outcomes, where the best plan at any prices is cheap to find.

A step finds that plan, and then the best mixture of the plans so far, by a linear program with a
row for each outcome. The welfare enters it through its tangents, so any welfare will do.
"""

import math

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.solvers.base import Stalled, Start, State
from teamrl.solvers.certificate import Proposal
from teamrl.solvers.evaluation import evaluate_policy
from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.pmm.progress import Progress
from teamrl.solvers.pmm.settings import PlanSettings
from teamrl.solvers.team_problem import TeamProblem

_ACCURATE = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def suits(problem: TeamProblem, objective: Objective, settings: PlanSettings) -> bool:
    """One plan is enough under fixed weights. Over a horizon, many cost less than a factor."""
    model = problem.model
    if not (problem.linear and (model.acyclic or model.criterion.episodic)):
        return False
    return objective.has_fixed_weights or (model.acyclic and model.n_pairs > settings.least_pairs)


class Plans:
    def __init__(self, start: Start, settings: PlanSettings) -> None:
        self._certificate, self._settings = start.certificate, settings
        self._problem, self._objective = start.certificate.problem, start.certificate.objective
        self._model = model = self._problem.model
        self._tangent = self._problem.tangent(torch.zeros_like(model.rewards))
        self._period = 1 if self._objective.has_fixed_weights else settings.check_period
        patience = settings.patience + settings.patience_an_outcome * self._problem.n_outcomes
        self._progress, self._steps = Progress(patience), 0
        # A column is the policy that the stage began with, or a plan as each node's action.
        self._columns: list[Tensor] = []
        self._outcomes: list[np.ndarray] = []
        self._master = _Master(self._objective, self._problem)
        if self._objective.constraints or self._objective.welfare.positive:
            self._certificate.evaluate_best()
            self._columns.append(self._certificate.best.policy)
            self._outcomes.append(self._certificate.best.outcomes)
        self._next, self._shares = start.prices, np.ones(1)
        self._bound, self._prices = math.inf, start.prices  # the least so far
        self._values = torch.zeros_like(model.initial)

    def step(self) -> bool:
        self._progress.require()
        problem, model, objective = self._problem, self._model, self._objective
        if objective.has_fixed_weights and self._steps:
            raise Stalled
        plan = model.plan(problem.weighted_gradient(self._tangent, self._next.weights))
        if plan is None:
            raise Stalled
        self._steps += 1
        if (bound := float(model.initial @ plan.values) + self._next.offset) < self._bound:
            self._bound, self._prices, self._values = bound, self._next, plan.values
        self._last = plan.choice
        small = torch.uint8 if model.mdp.n_actions <= 256 else torch.int32
        self._columns.append((plan.choice - model.pairs.starts[:-1]).to(small))
        self._outcomes.append(self._earned(plan.choice))
        if objective.has_fixed_weights:
            return True
        self._shares, prices = self._master.solve(np.array(self._outcomes), self._settings.cuts)
        # The program's prices swing from corner to corner, so they are drawn to the best so far.
        self._next = self._prices.towards(prices, self._settings.boldness)
        gap = abs(self._bound - objective.value(self._shares @ np.array(self._outcomes)))
        self._progress.note(gap)
        near = gap <= self._certificate.tol * problem.gap_scale(self._bound) / 2
        return near or self._steps % self._period == 0

    def propose(self) -> Proposal:
        pairs, used = self._model.pairs, np.flatnonzero(self._shares > 0).tolist()
        if self._objective.has_fixed_weights:
            policy = pairs.deterministic(self._last)
        else:
            mu = torch.zeros_like(self._model.rewards)
            for k in used:
                mu.add_(self._occupancy(self._columns[k]), alpha=self._shares[k])
            visited = pairs.spread(pairs.sum(mu) > 0)
            policy = torch.where(visited, pairs.normalise(mu), pairs.deterministic(self._last))
        evaluated = evaluate_policy(self._problem, policy)
        return Proposal(evaluated, self._prices, self._tangent, self._values)

    def save(self) -> State:
        """A resumed run starts from the best policy and its prices, and finds the plans again."""
        return {}

    def restore(self, state: State) -> None:
        if not self._objective.has_fixed_weights:
            self._next = self._prices = self._certificate.prices

    def _earned(self, choice: Tensor) -> np.ndarray:
        """A plan's outcomes, from vectors that have an entry for each node and not each pair."""
        visits, tangent = Chain(self._model, choice).visits(), self._tangent
        teams = self._model.teams.sums(visits * tangent.slope[choice])[: self._problem.in_slope]
        return torch.cat([teams, visits @ tangent.extra[choice]]).cpu().numpy()

    def _occupancy(self, column: Tensor) -> Tensor:
        pairs = self._model.pairs
        policy = column
        if not column.is_floating_point():
            policy = pairs.deterministic(pairs.starts[:-1].long() + column)
        return pairs.spread(Chain(self._model, policy).visits()) * policy


class _Master:
    """Maximise the least of the welfare's tangents over the mixtures that meet the constraints."""

    def __init__(self, objective: Objective, problem: TeamProblem) -> None:
        self._objective, self._problem = objective, problem
        facets = np.zeros(0) if objective.facets is None else objective.facets
        self._tangents = [(facet, 0.0) for facet in facets]  # shares and intercept

    def solve(self, outcomes: np.ndarray, cuts: int) -> tuple[np.ndarray, Prices]:
        """`outcomes` has a row for each plan. Returns their shares, and the prices."""
        objective = self._objective
        if not self._tangents:
            self._cut(outcomes.mean(0))
        for _ in range(cuts):
            shares, prices = self._program(outcomes)
            if objective.facets is not None:
                break
            self._cut(shares @ outcomes)
        return shares, prices

    def _cut(self, outcomes: np.ndarray) -> None:
        self._tangents.append(self._objective.tangent(self._objective.inner_arguments(outcomes)))

    def _program(self, outcomes: np.ndarray) -> tuple[np.ndarray, Prices]:
        objective, limits = self._objective, self._objective.constraints
        slopes, intercepts = map(np.array, zip(*self._tangents, strict=True))
        unit = self._problem.gap_scale(np.abs(outcomes[-1] @ objective.rows.T).mean())
        arguments = objective.rows @ outcomes.T - objective.shift[:, None]
        earned = (slopes @ arguments + intercepts[:, None] + objective.base @ outcomes.T) / unit
        # The first column meets the constraints only to the tolerance, and must be allowed.
        least = np.minimum(limits.bounds, limits.rows @ outcomes[0])
        slack = (limits.rows @ outcomes.T - least[:, None]) / unit
        level = np.append(np.ones(len(earned)), np.zeros(len(slack)))
        solved = linprog(
            np.append(np.zeros(len(outcomes)), -1),
            np.column_stack([-np.vstack([earned, slack]), level]),
            np.zeros(len(level)),
            np.append(np.ones(len(outcomes)), 0)[None],
            [1],
            [(0, None)] * len(outcomes) + [(None, None)],
            method="highs-ds",
            options=_ACCURATE | {"presolve": False},
        )
        if solved.status != 0:
            raise Stalled
        mixture, shadow = np.split(np.maximum(-solved.ineqlin.marginals, 0), [len(earned)])
        mixture /= mixture.sum()
        shares = np.maximum(solved.x[:-1], 0)
        return shares / shares.sum(), objective.prices(
            mixture @ slopes, mixture @ intercepts, shadow
        )
