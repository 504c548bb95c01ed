"""The best policy for each of many sets of weights on the teams, each with a proven bound."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from teamrl.core import copies
from teamrl.core.clock import OutOfTime
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.solvers.choices import is_linear
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve
from teamrl.welfare import Utilitarian, Welfare

TOGETHER = 200_000  # transitions in one solve; on fewer, its fixed costs are most of its time
MOST_COPIES = 2000  # each one's gap is only known to be within that of them all
LEAST_COPIES = 8  # fewer do not repay the work of copying
FINEST = 1e-11  # a relative gap that float64 can still close


class Optima(NamedTuple):
    """For each set of weights: a bound on the optimum, and a policy with its teams' utilities."""

    bounds: np.ndarray
    points: np.ndarray
    policies: Sequence[Tensor]


@dataclass
class Weighted:
    """Solves raise `OutOfTime` after the `deadline`, which is on `time.perf_counter`'s clock."""

    mdp: TeamMDP
    utility: Any
    constraints: Any
    device: Any
    deadline: float | None

    @property
    def copies(self) -> int:
        """How many sets of weights one solve takes.

        With linear utilities and no constraint each set poses an ordinary MDP, and many small
        ones are solved far quicker side by side, as one model.
        """
        mdp, linear = self.mdp, is_linear(self.utility)
        count = min(TOGETHER // (mdp.transitions.nnz * (mdp.horizon or 1)), MOST_COPIES)
        return count if linear and not self.constraints and count >= LEAST_COPIES else 1

    def at(self, weights: np.ndarray, tol: float) -> Optima:
        """At most `copies` rows of weights, or else one solve each."""
        if (
            self.copies > 1
            and len(weights) >= LEAST_COPIES
            and (found := self._together(weights, tol))
        ):
            return found
        results = [self.under(Utilitarian(row), tol) for row in weights]
        return Optima(
            np.array([result.upper_bound for result in results]),
            np.array([_point(result) for result in results]),
            [result.policy for result in results],
        )

    def under(self, welfare: Welfare, tol: float) -> Result:
        result = self._solved(
            self.mdp, self.utility, welfare, constraints=self.constraints, tol=tol
        )
        if result.status == Status.INFEASIBLE:
            raise InputError(f"There is no front. {result.message}")
        return result

    def _together(self, weights: np.ndarray, tol: float) -> Optima | None:
        mdp, count, rewards = self.mdp, len(weights), self.mdp.membership.separated()
        stacked = np.tensordot(weights, rewards, 1).reshape(-1, mdp.n_actions)
        whole = copies.as_one_team(
            copies.side_by_side(mdp, np.tile(mdp.initial, count) / count, stacked)
        )
        try:
            result = self._solved(whole, tol=max(tol / count, FINEST))
        except InputError:  # in the names of the copies' states; a single solve has the user's
            return None
        if result.status != Status.OPTIMAL:
            return None
        occupancies = count * result.occupancy.cpu().numpy().reshape(count, -1)
        points = occupancies @ rewards.reshape(mdp.n_teams, -1).T
        # No copy beats its own optimum, so none falls short of it by more than all do together.
        bounds = (points * weights).sum(1) + count * (result.upper_bound - result.value)
        return Optima(bounds, points, result.policy.split(mdp.n_states, -2))

    def _solved(self, *arguments: Any, **options: Any) -> Result:
        left = None if self.deadline is None else self.deadline - time.perf_counter()
        if left is not None and left <= 0:
            raise OutOfTime
        result = solve(*arguments, **options, time_limit=left, device=self.device)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if result.status == Status.TIME_LIMIT:
            raise OutOfTime
        return result


def _point(result: Result) -> np.ndarray:
    """NaN if the policy breaks a constraint."""
    utilities = result.team_utilities.cpu().numpy()
    return utilities if result.value > -np.inf else np.full_like(utilities, np.nan)
