"""The concave functions of the occupancy that a run looks at, as one vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.constraints import Budget, Floor
from teamrl.core.curvature import Curvature, probe
from teamrl.core.errors import InputError, unknown
from teamrl.core.ranks import ranks_of
from teamrl.core.tensor_mdp import Space
from teamrl.solvers.objective import Limits
from teamrl.utilities.checking import bind, bind_shared, examine

ZERO_LIMIT = 1e-4  # a limit of 0 is met relative to this share of a typical total


@dataclass(frozen=True)
class Tangent:
    """The m outcomes at any `point` ≥ 0, feasible or not, and their gradients there.

    The teams' gradients share the pair vector `slope`; the others' are the columns of `extra`.
    """

    point: Tensor
    values: np.ndarray
    slope: Tensor
    extra: Tensor


class Problem:
    """m *outcomes*: each team's utility, the shared utility if any, and minus each budget's cost.

    A `Goal` says what to make of them. Vectors of m numbers are NumPy arrays on the host.
    """

    def __init__(
        self, space: Space, utility: Any = None, shared: Any = None, constraints: Sequence[Any] = ()
    ) -> None:
        self.space = space
        with space.ranks.agreed():
            self.utility = bind(space, utility)
        self.shared = None if shared is None else bind_shared(space, shared)
        self.linear = self.utility.linear and self.shared is None
        self.size = space.reward_size or space.horizon  # the scale of a utility
        if not 1e-100 < self.size < 1e100:
            raise InputError(
                f"The largest reward, {self.size / space.horizon:.3g} in size, would overflow or "
                "vanish in products. Rescale the rewards to between 1e-90 and 1e90."
            )
        self._first_budget = space.n_teams + (shared is not None)
        budgets = sum(isinstance(constraint, Budget) for constraint in constraints)
        self.count = self._first_budget + budgets
        self._costs = space.rewards.new_empty(space.n_pairs, 0)
        self.limits, self.constraint_names = Limits.none(self.count), list[str]()
        self.price_units = np.array([self._add(constraint) for constraint in constraints])

    def examine(self) -> None:
        """Refuse users' functions that the certificate cannot rest on."""
        examine(self.utility)
        if self.shared is not None:
            examine(self.shared)

    def values(self, mu: Tensor) -> np.ndarray:
        shared = [] if self.shared is None else [self.shared.values(mu)]
        return self._join([self.utility.values(mu), *shared], mu)

    def tangent(self, mu: Tensor) -> Tangent:
        values, slope = self.utility.tangent(mu)
        parts, extra = [values], self._costs
        if self.shared is not None:
            value, gradient = self.shared.tangent(mu)
            parts, extra = [values, value], torch.cat([gradient[:, None], extra], 1)
        return Tangent(mu, self._join(parts, mu), slope, extra)

    def price(self, tangent: Tangent, weights: np.ndarray) -> Tensor:
        """The gradient of Σ weightsⱼ · outcomeⱼ: the reward of the planning problem."""
        space = self.space
        y = space.tensor(weights)
        price = tangent.slope * y.index_select(0, space.pair_team)
        return price.addmv_(tangent.extra, y[space.n_teams :]) if tangent.extra.numel() else price

    def add_gradients(self, tangent: Tangent, columns: Tensor) -> Tensor:
        """Add each outcome's gradient to its column of the (N, m) tensor."""
        space = self.space
        columns[:, space.n_teams :] += tangent.extra
        return columns.scatter_add_(1, space.pair_team[:, None], tangent.slope[:, None])

    def rewards(self, tangent: Tangent, policy: Tensor) -> Tensor:
        """(S, m): each outcome's gradient, averaged over the policy's actions."""
        space = self.space
        columns = policy.new_zeros(space.n_states, self.count)
        if tangent.extra.numel():
            columns[:, space.n_teams :] = space.pairs.sum(tangent.extra * policy[:, None])
        own = space.pairs.sum(tangent.slope * policy)
        return columns.scatter_(1, space.team[:, None], own[:, None])

    def curvature(self, mu: Tensor, weights: np.ndarray) -> Curvature:
        """Of Σ weightsⱼ · outcomeⱼ, at a point with no zeros."""
        space, n = self.space, self.space.n_teams
        y = space.tensor(weights)
        own = self.utility.curvature(mu, y[:n])
        if self.shared is None:
            return own
        common = self.shared.curvature(mu, y[n : n + 1])
        return probe(lambda x: own.times(x) + common.times(x), space.pairs)

    def _join(self, parts: list[Tensor], mu: Tensor) -> np.ndarray:
        spent = [mu @ self._costs] if self._costs.numel() else []
        return self.space.total(torch.cat(parts + spent)).cpu().numpy()

    def _add(self, constraint: Any) -> float:
        """Make the constraint a floor on an outcome; returns its unit over the user's."""
        mdp, row = self.space.mdp, np.zeros(self.count)
        if isinstance(constraint, Floor):
            names = [str(name) for name in mdp.team_names]
            if str(constraint.team) not in names:
                raise unknown("team", constraint.team, names)
            row[names.index(str(constraint.team))], bound, unit = 1, constraint.at_least, 1.0
            cost = self.space.rewards
            name = f"floor on team {constraint.team} ({bound:g})"
        elif isinstance(constraint, Budget):
            number = self._costs.shape[1]
            name = f"budget {constraint.name or number + 1} ({constraint.limit:g})"
            with self.space.ranks.agreed():
                cost = self._cost(constraint, name)
            # Costs are rescaled to the rewards, so that one step size suits every multiplier.
            unit = self.size / (self.space.largest(cost) * self.space.horizon or self.size)
            self._costs = torch.cat([self._costs, -unit * cost[:, None]], 1)
            row[self._first_budget + number], bound = 1, -unit * constraint.limit
        else:
            raise InputError(f"A constraint must be a Budget or a Floor, not {constraint!r:.60}.")
        self.limits = self.limits.plus(
            row, bound, abs(bound) or ZERO_LIMIT * unit * self._typical(cost)
        )
        self.constraint_names.append(name)
        return unit

    def _typical(self, amounts: Tensor) -> float:
        """The total at the geometric mean of the amounts, which one huge penalty hardly moves."""
        logs = amounts[amounts != 0].abs().log()
        total, count = self.space.total(torch.stack([logs.sum(), logs.new_tensor(len(logs))]))
        return self.space.horizon * float((total / count.clamp_min(1)).exp())

    def _cost(self, budget: Budget, name: str) -> Tensor:
        ranks, shape = ranks_of(self.space.mdp), self.space.mdp.rewards.shape
        cost, whole = ranks.own(budget.cost), (ranks.states(shape[0]), shape[1])
        if cost.shape not in (shape, shape[:1]):
            raise InputError(
                f"The cost of {name} has shape {budget.cost.shape}; expected (S, A) = {whole} "
                f"or (S,) = {whole[:1]}."
            )
        return self.space.flatten(np.broadcast_to(cost.reshape(shape[0], -1), shape))
