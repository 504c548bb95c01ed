"""The proof: what the best policy found earns, and a bound on what any policy can.

For any prices y, point μ̄ and state vector V, with g = Σ yⱼ∇ρⱼ(μ̄) and (TV)(s) = maxₐ g + γPV,
concavity bounds the goal of every policy by

    y·ρ(μ̄) + offset − ⟨g, μ̄⟩ + ξ·TV + γ/(1 − γ) · maxₛ (TV − V)(s).

So the bound trusts nothing that a solver says: a poor proposal only makes it loose.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from teamrl.core.chain import EPSILON, EXACT, Chain, squared_residual_goal
from teamrl.core.status import Status
from teamrl.solvers.objective import Goal, Prices
from teamrl.solvers.team_problem import Problem, Tangent

GAP_FLOOR = 1e-6  # of the largest possible reward, so that an optimum of 0 can be certified
SWEEPS = 30


@dataclass(frozen=True)
class Outcome:
    """A policy with its visits and its m outcomes; `error` estimates theirs, and 0 means exact."""

    policy: Tensor
    visits: Tensor
    values: np.ndarray
    error: float = 0.0
    chain: Chain | None = None


@dataclass(frozen=True)
class Proposal:
    """A solver's best policy so far, and the y, μ̄ and V of the bound. V suits `tangent`'s price.

    The bound is tightened by at least `sweeps` applications of T.
    """

    outcome: Outcome
    prices: Prices
    tangent: Tangent
    values: Tensor
    sweeps: int = 1


@dataclass(frozen=True)
class Verdict:
    """How a stage ended: its policy's exact outcomes, its bound, and that bound's prices."""

    status: Status
    message: str
    values: np.ndarray
    upper: float
    prices: Prices


def unevaluated(problem: Problem, policy: Tensor) -> Outcome:
    """A policy to start from, with a mere guess at its visits."""
    space = problem.space
    visits = space.initial * space.horizon
    return Outcome(policy, visits, np.zeros(problem.count), math.inf)


def evaluate(
    problem: Problem,
    policy: Tensor,
    guess: Tensor | None = None,
    accuracy: float = EXACT,
    chain: Chain | None = None,
) -> Outcome:
    """What `policy` earns; to full accuracy unless a larger relative residual is allowed."""
    space = problem.space
    chain = chain or Chain(space, policy)
    visits = chain.visits(guess, accuracy)
    values = problem.values(space.pairs.spread(visits) * policy)
    exact = accuracy <= EXACT or chain.direct
    return Outcome(policy, visits, values, 0.0 if exact else accuracy * problem.size, chain)


def evaluate_occupancy(problem: Problem, mu: Tensor) -> Outcome:
    """What the policy of `mu` earns, exactly. If `mu` keeps the flow, that takes no solve."""
    space = problem.space
    policy, visits = space.pairs.normalise(mu), space.pairs.sum(mu)
    occupancy = space.pairs.spread(visits) * policy
    missing = space.initial - space.flow(occupancy)
    sizes = (space.dot(x, x) for x in (space.initial, visits))
    if space.dot(missing, missing) <= squared_residual_goal(EXACT, *sizes):
        return Outcome(policy, visits, problem.values(occupancy))
    return evaluate(problem, policy, visits)


def estimate(problem: Problem, tangent: Tangent) -> Outcome:
    """What the policy of the tangent's point earns, to within the worth of its missing flow."""
    space, mu = problem.space, tangent.point
    missing = space.total((space.initial - space.flow(mu)).abs_().sum()).item()
    # A unit of flow makes a horizon of visits, and a curved utility can be steeper than any reward.
    error = max(missing, EXACT) * max(problem.size, space.largest(tangent.slope) * space.horizon)
    return Outcome(space.pairs.normalise(mu), space.pairs.sum(mu), tangent.values, error)


def relative_gap(value: float, upper: float, size: float) -> float:
    if not (math.isfinite(value) and math.isfinite(upper)):
        return math.inf
    return (upper - value) / max(abs(value), abs(upper), GAP_FLOOR * size)


class Certificate:
    """The best policy and the least bound seen for one goal."""

    def __init__(self, problem: Problem, goal: Goal, tol: float, start: Outcome) -> None:
        self.problem, self.goal, self.tol = problem, goal, tol
        self.best = start
        self.upper, self.prices = math.inf, goal.first_prices(start.values)

    @property
    def violation(self) -> float:
        return self.goal.limits.violation(self.best.values)

    @property
    def value(self) -> float:
        """What the best policy earns, less its error; −inf if it breaks a limit."""
        if self.violation > self.tol:
            return -math.inf
        error = self.best.error * float(self.prices.weights.sum())
        return self.goal.value(self.best.values) - error

    @property
    def gap(self) -> float:
        """Negative if a policy beats the bound by using the tolerance on a limit."""
        return relative_gap(self.value, self.upper, self.problem.size)

    @property
    def scale(self) -> float:
        """What the gap is relative to."""
        return max(abs(self.value), abs(self.upper), GAP_FLOOR * self.problem.size)

    @property
    def closed(self) -> bool:
        return self.best.error == 0 and abs(self.gap) <= self.tol

    def update(self, proposal: Proposal) -> None:
        outcome = proposal.outcome
        reached = max(self.goal.value(outcome.values), self.value)
        target = reached + 0.9 * self.tol * max(abs(reached), GAP_FLOOR * self.problem.size)
        if not self.upper <= target:
            upper = self._bound(proposal, target)
            if upper < self.upper:
                self.upper, self.prices = upper, proposal.prices
        if not outcome.error and self._merit(outcome) < self._merit(self.best):
            self.settle()  # an estimate must not keep out a policy that is known
        if self._merit(outcome) >= self._merit(self.best):
            self.best = outcome
        hoped = relative_gap(self.goal.value(self.best.values), self.upper, self.problem.size)
        if abs(hoped) <= self.tol and self.violation <= self.tol:
            self.settle()

    def settle(self) -> None:
        """Evaluate the best policy to full accuracy."""
        best = self.best
        if best.error:
            self.best = evaluate(self.problem, best.policy, best.visits, chain=best.chain)

    def conclude(self) -> None:
        """For a run that ends early: settle, and try the bound that the best policy gives."""
        self.settle()
        problem, best = self.problem, self.best
        space = problem.space
        tangent = problem.tangent(space.pairs.spread(best.visits) * best.policy)
        rewards = space.pairs.sum(problem.price(tangent, self.prices.weights) * best.policy)
        if space.largest(rewards) < 1e100:
            values = (best.chain or Chain(space, best.policy)).values(rewards, None, 1e-9)
            self.update(Proposal(best, self.prices, tangent, values, SWEEPS))

    def _merit(self, outcome: Outcome) -> tuple[float, float]:
        """Meeting the limits comes first. A shortfall within the tolerance pays its price."""
        limits, prices = self.goal.limits, self.prices
        if outcome.error == math.inf or np.isnan(outcome.values).any():
            return -math.inf, -math.inf
        if (violation := limits.violation(outcome.values)) > self.tol:
            return -violation, -math.inf
        charge = 2 * prices.shadow @ limits.shortfall(outcome.values)
        return 0, self.goal.value(outcome.values) - charge - outcome.error * prices.weights.sum()

    def _bound(self, proposal: Proposal, target: float) -> float:
        space, tangent, prices = self.problem.space, proposal.tangent, proposal.prices
        price = self.problem.price(tangent, prices.weights)
        # The sweeps run on the advantages, which are small, so the rounding of V counts once and
        # only in the states that are visited. Large multipliers leave no digits to spare.
        here = space.pairs.spread(proposal.values)
        advantage = space.ahead(price - here, proposal.values)
        advantage.add_(here.abs_().add_(price.abs()), alpha=4 * EPSILON)
        terms = price.mul_(tangent.point)
        sums = [space.initial @ proposal.values, terms.sum(), terms.abs_().sum()]
        start, used, mass = space.total(torch.stack(sums)).tolist()
        mass += abs(start) + np.abs(prices.weights) @ np.abs(tangent.values)
        constant = float(prices.bound(tangent.values) - used + start + 4 * EPSILON * mass)
        swept = rise = space.pairs.max(advantage)
        best = math.inf
        for sweep in range(1, max(proposal.sweeps, SWEEPS) + 1):
            sums = [space.initial @ swept, proposal.outcome.visits @ rise]
            start, typical = space.total(torch.stack(sums)).tolist()
            worst = space.peak(rise.max()).item()
            bound = constant + start + space.discount * space.horizon * worst
            if not math.isfinite(bound):
                break
            best = min(best, bound)
            # Sweeps bring the worst rise down towards the typical one, and no further.
            hopeless = constant + start + space.discount * typical > target
            if best <= target or (sweep >= proposal.sweeps and hopeless):
                break
            values, swept = swept, space.pairs.max(space.ahead(advantage, swept))
            rise = swept - values
        return best
