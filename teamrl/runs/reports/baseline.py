"""What the teams would get if only the total reward counted: the price of fairness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teamrl.constraints import Budget
from teamrl.core import copies
from teamrl.core.errors import UnboundedError
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.solvers.choices import is_linear
from teamrl.solvers.policies import evaluate
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve
from teamrl.welfare import Utilitarian

_LEAST_SECONDS = 5.0
FREE = 1e-6  # a smaller price is within the solves' tolerance
_LARGE = 10**6


@dataclass(frozen=True)
class PriceOfFairness:
    """A policy beside the one with the most total reward, which keeps to the budgets alone.

    Attributes:
        total, trained_total: that most, and what the policy earns.
        team_utilities: what the teams would get at that most; None if the total has no limit, or
            if the utility did not come along in a pickle.
        certified: whether `total` is proven to be the most.
        budgeted, curved: whether there are budgets, and whether a utility is not the reward.
        team_rewards: the policy's and that one's, if a penalty makes one of `team_utilities`
            negative where no reward is. The rewards are then the telling comparison.
    """

    team_utilities: np.ndarray | None
    total: float
    trained_total: float
    certified: bool
    budgeted: bool = False
    team_rewards: tuple[np.ndarray, np.ndarray] | None = None
    curved: bool = False

    @property
    def share(self) -> float:
        """Of `total`, what the policy gives up. `float(price)` is the same."""
        lost = self.total - self.trained_total
        if lost and not 0 < abs(self.total) < np.inf:
            return np.inf
        return lost and lost / abs(self.total)

    def __float__(self) -> float:
        return self.share

    def __str__(self) -> str:
        if self.total == np.inf:
            return (
                f"Price of fairness: unbounded. The total reward is {_figure(self.trained_total)}, "
                "and a policy that puts off the end can earn any total"
            )
        best = "the most possible" if self.certified else "the most found, not certified"
        best += " within the budgets" * self.budgeted
        best += "; rewards count here before any cap or penalty" * self.curved
        lost = self.total - self.trained_total
        share = f"{self.share:.1%}" if self.total else f"{lost:.3g}"
        return (
            f"Price of fairness: {share} of the total reward "
            f"({_figure(self.trained_total)}, against {_figure(self.total)}, {best})"
        )


def _figure(value: float) -> str:
    """Four digits or more, with no exponent at the sizes that people write out."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def matters(
    mdp: TeamMDP, welfare: Any, constraints: Sequence[Any], result: Result, tol: float
) -> bool:
    """Whether anything was asked for in the name of fairness between teams, and was had."""
    floors = any(not isinstance(limit, Budget) for limit in constraints)
    fair = floors or not isinstance(welfare, Utilitarian)
    return mdp.n_teams > 1 and fair and result.violation <= tol


def plain_optimum(
    mdp: TeamMDP, utility: Any, constraints: Sequence[Any], result: Result, device: Any
) -> PriceOfFairness:
    """Solved as one team, whatever their number, and given about as long as the run took.

    It keeps to the budgets, whose cost is no price of fairness. Floors are a part of that.
    """
    budgets = [
        replace(limit, cost=copies.for_all(mdp, limit.cost))
        for limit in constraints
        if isinstance(limit, Budget)
    ]
    ranks = mdp.ranks
    ranks.tidy()
    # A team cannot span ranks, so there the teams stay, and are summed.
    together = mdp if ranks.count > 1 else copies.as_one_team(mdp)
    seconds = max(*ranks.everyone(result.seconds), _LEAST_SECONDS)
    large = sum(ranks.everyone(mdp.transitions.nnz)) >= _LARGE
    trained = sum(ranks.everyone(float(np.vdot(result.occupancy.cpu().numpy(), mdp.rewards))))
    try:
        plain = solve(
            together,
            welfare=Utilitarian(),
            constraints=budgets,
            tol=1e-4 if large else 1e-6,  # enough for the digits shown
            warm_start=result.policy,
            time_limit=seconds,
            device=device,
        )
    except UnboundedError:
        # A cycle that pays only some teams leaves a fair welfare bounded, but not the total.
        return PriceOfFairness(None, np.inf, trained, certified=True)
    if plain.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    # Where fairness is free, another policy with the same total would only suggest a conflict.
    free = trained >= plain.value - FREE * abs(plain.value)
    utilities = (result if free else evaluate(mdp, plain.policy, utility)).team_utilities
    certified, total, rewards = plain.status == Status.OPTIMAL, max(plain.value, trained), None
    if utilities.min() < 0 < result.team_utilities.min():
        fair, most = (evaluate(mdp, p.policy).team_utilities.cpu().numpy() for p in (result, plain))
        rewards = (fair, most) if most.min() >= 0 else None
    return PriceOfFairness(
        utilities.cpu().numpy(),
        total,
        trained,
        certified,
        bool(budgets),
        rewards,
        not is_linear(utility),
    )
