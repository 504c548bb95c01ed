"""The concave functions of the occupancy that a run looks at, as one vector of *outcomes*."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.constraints import Budget, Floor
from teamrl.core import copies
from teamrl.core.curvature import Curvature, outer_products, summed, unfolded
from teamrl.core.errors import InputError, unknown
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.objective import LinearConstraints
from teamrl.utilities.checking import bind, bind_shared, examine
from teamrl.utilities.functions import Functions
from teamrl.utilities.rounded import RoundedFunctions

GAP_FLOOR = 1e-6  # of the largest possible return, so that an optimum of 0 can be certified
ZERO_LIMIT = 1e-4  # a limit of 0 is met relative to this share of a typical total
HUGE = 1e100  # products of a few numbers beyond this, or below its inverse, leave float64


@dataclass(frozen=True)
class Tangent:
    """The m outcomes at any `point` ≥ 0, feasible or not, and their gradients there.

    The gradients of the teams that own states share the pair vector `slope`, which is 0 if none
    does. The other outcomes' are the columns of `extra`.
    """

    point: Tensor
    outcomes: np.ndarray
    slope: Tensor
    extra: Tensor


class TeamProblem:
    """m outcomes ρⱼ(μ): the teams' utilities, the shared one if any, and minus each budget's cost.

    An `Objective` says what to make of them. Vectors of m numbers are NumPy arrays on the host.
    `scale` is the largest possible return, which tolerances on the outcomes are relative to.
    """

    def __init__(
        self,
        model: TensorMDP,
        utility: Any = None,
        shared: Any = None,
        constraints: Sequence[Any] = (),
    ) -> None:
        self.model, self.in_slope = model, model.teams.owners  # the outcomes in a tangent's slope
        with model.ranks.agreed():
            self.utility = bind(model.counted, utility)
        self.shared = None if shared is None else bind_shared(model.counted, shared)
        # Of a `rounded` problem: a square in each counted state that the steps add to the Hessian.
        self.damping: Tensor | None = None
        # Whether a bound has rested on rounded kinks, and whether any rank has had `doubts`.
        self.trusted = self.doubted = False
        self.linear = self.utility.linear and self.shared is None
        self.built_in = self.shared is None and not isinstance(self.utility, Functions)
        self.scale = (model.largest_reward or 1.0) * model.total_visits
        if not 1 / HUGE < self.scale < HUGE:
            raise InputError(
                f"The largest reward, {model.largest_reward:.3g} in size, would overflow or "
                "vanish in products. Rescale the rewards to between 1e-90 and 1e90."
            )
        self._first_budget = model.n_teams + (shared is not None)
        budgets = sum(isinstance(constraint, Budget) for constraint in constraints)
        self.n_outcomes = self._first_budget + budgets
        self._budget_gradients = model.rewards.new_empty(model.n_pairs, 0)
        self.constraints = LinearConstraints.none(self.n_outcomes)
        self.constraint_names: list[str] = []
        self.constraint_units: list[float] = []  # each one's unit here, over the user's
        self.budget_units: list[float] = []  # the same, of the budgets alone
        for constraint in constraints:
            if isinstance(constraint, Floor):
                self._add_floor(constraint)
            elif isinstance(constraint, Budget):
                self._add_budget(constraint)
            else:
                raise InputError(
                    f"A constraint must be a Budget or a Floor, not {constraint!r:.60}."
                )

    def examine(self) -> None:
        """Refuse users' functions that the certificate cannot rest on."""
        examine(self.utility)
        if self.shared is not None:
            examine(self.shared)

    def gap_scale(self, *figures: float) -> float:
        """What a gap between these figures, such as a value and its bound, is relative to."""
        return max(*map(abs, figures), GAP_FLOOR * self.scale)

    def relative_gap(self, value: float, upper: float) -> float:
        if not (math.isfinite(value) and math.isfinite(upper)):
            return math.inf
        return (upper - value) / self.gap_scale(value, upper)

    def outcomes(self, mu: Tensor) -> np.ndarray:
        counted = self.model.fold(mu)
        shared = [] if self.shared is None else [self.shared.values(counted)]
        return self._with_budgets([self.utility.values(counted), *shared], mu)

    def tangent(self, mu: Tensor) -> Tangent:
        counted, unfold = self.model.fold(mu), self.model.unfold
        utilities, slope = self.utility.tangent(counted)
        parts, columns, slope = [utilities], [], unfold(slope)
        if not self.in_slope:
            columns, slope = [slope], torch.zeros_like(mu)
        if self.shared is not None:
            value, gradient = self.shared.tangent(counted)
            parts, columns = [utilities, value], [*columns, unfold(gradient)]
        if self._budget_gradients.numel() or not columns:
            columns.append(self._budget_gradients)
        extra = columns[0] if len(columns) == 1 else torch.cat(columns, 1)
        return Tangent(mu, self._with_budgets(parts, mu), slope, extra)

    def is_linear(self, outcome: int) -> bool:
        return (
            self.utility.linear if outcome < self.model.n_teams else outcome >= self._first_budget
        )

    def along(self, tangent: Tangent, moves: Tensor) -> Tensor:
        """(m, k): this rank's part of each outcome's slope along the (N, k) `moves`."""
        own = self.model.teams.sums(self.model.pairs.sum(tangent.slope[:, None] * moves))
        return torch.cat([own[: self.in_slope], tangent.extra.T @ moves])

    def weighted_gradient(self, tangent: Tangent, weights: np.ndarray) -> Tensor:
        """g = Σ weightsⱼ ∇ρⱼ: the reward of the ordinary MDP that these weights pose."""
        y, n = self.model.tensor(weights), self.in_slope
        gradient = tangent.slope * self.model.teams.to_pairs(y)
        return gradient.addmv_(tangent.extra, y[n:]) if tangent.extra.numel() else gradient

    def add_gradients(self, tangent: Tangent, columns: Tensor) -> Tensor:
        """Add each outcome's gradient to its column of the (N, m) tensor."""
        columns[:, self.in_slope :] += tangent.extra
        return self.model.teams.add_pairs_to_columns(tangent.slope, columns)

    def policy_rewards(self, tangent: Tangent, policy: Tensor) -> Tensor:
        """(S, m): each outcome's gradient, averaged over the policy's actions."""
        model = self.model
        columns = policy.new_zeros(model.n_states, self.n_outcomes)
        if tangent.extra.numel():
            columns[:, self.in_slope :] = model.pairs.sum(tangent.extra * policy[:, None])
        return model.teams.add_states_to_columns(model.pairs.sum(tangent.slope * policy), columns)

    def curvature(self, mu: Tensor, weights: np.ndarray) -> Curvature:
        """Of Σ weightsⱼ ρⱼ, at a point with no zeros."""
        model, mu, pairs = self.model, self.model.fold(mu), self.model.counted.pairs
        y, n = model.tensor(weights), model.n_teams
        parts = [self.utility.curvature(mu, y[:n])]
        if self.shared is not None:
            parts.append(self.shared.curvature(mu, y[n : n + 1]))
        if self.damping is not None:
            parts.append(outer_products(self.damping, pairs))
        whole = parts[0] if len(parts) == 1 else summed(parts, pairs)
        return unfolded(whole, model.fold, model.unfold) if model.tally else whole

    @cached_property
    def rounded(self) -> "TeamProblem":
        """The problem as interior steps see it: the same values, and rounded slopes at kinks."""
        rounded = copy.copy(self)
        if isinstance(self.utility, Functions):
            rounded.utility = RoundedFunctions(self.utility)
        if self.shared is not None:
            rounded.shared = RoundedFunctions(self.shared)
        return rounded

    @property
    def own_functions(self) -> list[tuple[RoundedFunctions, slice]]:
        """Of a `rounded` problem: the utilities that may have kinks, each with its outcomes."""
        n = self.model.n_teams
        parts = [(self.utility, slice(n)), (self.shared, slice(n, n + 1))]
        return [(part, own) for part, own in parts if isinstance(part, RoundedFunctions)]

    @property
    def doubts(self) -> list[tuple[str, str]]:
        """This rank's functions with a kink that cannot be certified, each with its operation."""
        return [doubt for part, _ in self.rounded.own_functions for doubt in part.doubts]

    def refute_kinks(self) -> None:
        """A policy has beaten a bound that rested on them."""
        for part, _ in self.rounded.own_functions:
            part.refute()

    def _with_budgets(self, parts: list[Tensor], mu: Tensor) -> np.ndarray:
        budgets = [mu @ self._budget_gradients] if self._budget_gradients.numel() else []
        return self.model.total(torch.cat(parts + budgets)).cpu().numpy()

    def _add_floor(self, floor: Floor) -> None:
        names = [str(name) for name in self.model.mdp.team_names]
        if str(floor.team) not in names:
            raise unknown("team", floor.team, names)
        name = f"floor on team {floor.team} ({floor.at_least:g})"
        team, model = names.index(str(floor.team)), self.model
        rewards = model.rewards if self.in_slope else model.team_rewards[:, team]
        self._add(name, team, floor.at_least, 1.0, rewards)

    def _add_budget(self, budget: Budget) -> None:
        model, number = self.model, self._budget_gradients.shape[1]
        name = f"budget {budget.name or number + 1} ({budget.limit:g})"
        with model.ranks.agreed():
            cost = self._cost(budget, name)
        # Costs are rescaled to the rewards, so that one step size suits every multiplier.
        unit = self.scale / (model.largest(cost) * model.total_visits or self.scale)
        self._budget_gradients = torch.cat([self._budget_gradients, -unit * cost[:, None]], 1)
        self.budget_units.append(unit)
        self._add(name, self._first_budget + number, -unit * budget.limit, unit, cost)

    def _add(self, name: str, outcome: int, least: float, unit: float, amounts: Tensor) -> None:
        """Require the outcome with this index, a total of `amounts`, to be at `least` this."""
        scale = abs(least) or ZERO_LIMIT * unit * self._typical_total(amounts)
        self.constraints = self.constraints.plus(np.eye(1, self.n_outcomes, outcome), least, scale)
        self.constraint_names.append(name)
        self.constraint_units.append(unit)

    def _typical_total(self, amounts: Tensor) -> float:
        """The total at the geometric mean of the amounts, which one huge penalty hardly moves."""
        logs = amounts[amounts != 0].abs().log()
        total, count = self.model.total(torch.stack([logs.sum(), logs.new_tensor(len(logs))]))
        return self.model.total_visits * float((total / count.clamp_min(1)).exp())

    def _cost(self, budget: Budget, name: str) -> Tensor:
        ranks, shape = self.model.mdp.ranks, self.model.mdp.rewards.shape
        if callable(budget.cost):
            raise InputError(
                f"The cost of {name} is a function, which only teamrl.learn takes. Give a table of "
                f"shape (S, A) = {shape}."
            )
        cost = copies.for_all(self.model.mdp, ranks.own(budget.cost))
        whole = (ranks.states(shape[0]), shape[1])
        if cost.shape not in (shape, shape[:1]):
            raise InputError(
                f"The cost of {name} has shape {budget.cost.shape}; expected (S, A) = {whole} "
                f"or (S,) = {whole[:1]}."
            )
        return self.model.flatten(np.broadcast_to(cost.reshape(shape[0], -1), shape))
