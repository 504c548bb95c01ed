"""Column generation: mix a few occupancies as well as possible, then add the best at those prices.

A mixture only adds, and each occupancy comes from one policy's chain, so a state that is visited
1e-200 of the time keeps all its digits. It takes a few steps for each team.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from teamrl.core.chain import Chain
from teamrl.solvers.base import Stalled, Start, State
from teamrl.solvers.certificate import LEAST_UTILITY, Proposal
from teamrl.solvers.evaluation import ENTRYWISE, evaluate_occupancy
from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.refinement.mixing import Mixing
from teamrl.solvers.refinement.response import best_response
from teamrl.welfare import Nash

BARRIER = 0.1  # of the gap: what the barrier may cost. It keeps the prices from swinging.
ROOM = 1e-3  # of the tolerance: how far a constraint with no slack gives way, to have an inside
LIFT = 1e-3  # of its size: how far above 0 a negative utility is shifted, which sets its weight
COLUMNS_A_TEAM, EXTRA_COLUMNS = 3, 40  # beyond these, the two that are used least become one
PATIENCE, GAIN = 30, 0.8  # steps, beside one a team, within which the gap must fall to this share
LIFTED_PATIENCE = 3  # the same, beside one a lifted team: their weights make each step count
LIFTED = 1000  # a lifted team's part in the distance, which outweighs any logarithm in float64

NOT_POSITIVE = "Stopped because no policy was found that gives every team a positive utility."
UNDERFLOWS = (
    f"float64 cannot prove this policy optimal: a team's utility is below {LEAST_UTILITY:g}, or "
    "its weight overflows. Raise the discount, start nearer to that team, or use MaxMin or Gini."
)
UNPROVEN = (
    "float64 cannot prove this policy optimal: a utility is tiny beside the largest reward, and "
    "further steps no longer close the gap. Loosen the tolerance. If that reward is a penalty, "
    "make its action unavailable instead."
)


class ColumnGeneration:
    name = "refinement"
    default_iterations = 2000

    def accept(self, welfare: Any, constraints: Any) -> None:
        """It is given power means only."""

    def start(self, start: Start) -> "Columns":
        return Columns(start)


class Columns:
    def __init__(self, start: Start) -> None:
        self._certificate = certificate = start.certificate
        self._problem, self._objective = certificate.problem, certificate.objective
        certificate.evaluate_best()
        model, best = self._problem.model, certificate.best
        self._columns, self._shares = best.occupancy(model)[:, None], np.ones(1)
        self._choice = model.pairs.argmax(best.policy)
        self._record, self._waited = math.inf, 0  # the least distance so far, and steps since

    def step(self) -> bool:
        with np.errstate(all="ignore"):  # what overflows is not finite, and is looked for
            self._step()
        return True

    def _step(self) -> None:
        problem, model, objective = self._problem, self._problem.model, self._objective
        outcomes = problem.outcomes(self._mixture())
        posed = self._posed(outcomes)
        self._require_progress(posed, outcomes)
        self._shares, prices = self._remixed(posed)

        tangent = problem.tangent(self._mixture())
        rewards = problem.weighted_gradient(tangent, prices.weights)
        if not model.largest(rewards) * model.unit_return < math.inf:
            raise Stalled(UNDERFLOWS)
        self._choice, values = best_response(model, rewards, self._choice)

        # The bound must be the objective's own, with its own limits and no lift.
        if posed.welfare is objective.welfare:
            point = objective.rows @ tangent.outcomes - objective.shift
            prices = objective.prices(*objective.tangent(point), prices.shadow)
        else:
            prices = self._certificate.prices
        evaluated = evaluate_occupancy(problem, tangent.point)
        self._proposal = Proposal(evaluated, prices, tangent, values)
        self._add_column()

    def _remixed(self, posed: Objective) -> tuple[np.ndarray, Prices]:
        gap = min(max(abs(self._certificate.gap), self._certificate.tol), 1.0)
        count, shares = self._columns.shape[1], self._shares
        barrier = BARRIER * gap / (count + len(posed.constraints))
        mixing = Mixing(self._problem, posed, self._columns, barrier)
        return mixing.solve(mixing.entered(shares) if len(shares) < count else shares)

    def propose(self) -> Proposal:
        return self._proposal

    def save(self) -> State:
        state: State = {f"pair.column{i}": mu.clone() for i, mu in enumerate(self._columns.T)}
        state |= {"count": self._columns.shape[1], "shares": self._shares}
        state["state.action"] = (self._choice - self._first_pairs()).double()
        return state | {"record": self._record, "waited": self._waited}

    def restore(self, state: State) -> None:
        self._columns = torch.stack([state[f"pair.column{i}"] for i in range(state["count"])], 1)
        self._choice = self._first_pairs() + state["state.action"].long()
        self._shares, self._record, self._waited = state["shares"], state["record"], state["waited"]

    def _first_pairs(self) -> torch.Tensor:
        return self._problem.model.pairs.starts[:-1]

    def _mixture(self) -> torch.Tensor:
        """The occupancy. A column that has just been added has no share yet."""
        return self._columns[:, : len(self._shares)] @ self._problem.model.tensor(self._shares)

    def _posed(self, outcomes: np.ndarray) -> Objective:
        """The objective, moved just far enough for these outcomes to lie inside its domain.

        While a utility is not positive, it is Nash with that one shifted, and so heavily weighted.
        """
        objective, constraints = self._objective, self._objective.constraints
        room = ROOM * self._certificate.tol * constraints.scales
        bounds = np.minimum(constraints.bounds, constraints.rows @ outcomes - room)
        constraints = replace(constraints, bounds=bounds)
        arguments = objective.rows @ outcomes - objective.shift
        if (arguments >= LEAST_UTILITY).all():
            rows, base, shift = objective.rows, objective.base, objective.shift
            return Objective(objective.welfare, rows, constraints, base, shift)
        lift = np.where(arguments < LEAST_UTILITY, LEAST_UTILITY + (1 + LIFT) * abs(arguments), 0)
        return Objective(Nash(), objective.rows, constraints, shift=objective.shift - lift)

    def _require_progress(self, posed: Objective, outcomes: np.ndarray) -> None:
        """The gap must keep falling; or while utilities are lifted, the product of the lifts."""
        certificate, lifts = self._certificate, self._objective.shift - posed.shift
        if not np.isfinite(outcomes).all():
            raise Stalled(UNPROVEN)
        if lifts.any():
            distance = np.log(lifts[lifts > 0]).sum() + (lifts > 0).sum() * LIFTED
        else:
            ratio = np.float64(certificate.upper) / certificate.value
            distance = np.log(np.log1p(abs(ratio - 1)))
        self._waited += 1
        if distance < self._record + math.log(GAIN):
            self._record, self._waited = float(distance), 0
        if lifts.any() and self._waited > LIFTED_PATIENCE + (lifts > 0).sum():
            raise Stalled(self._why_lifted(lifts))
        if self._waited > PATIENCE + len(lifts):
            raise Stalled(UNPROVEN)

    def _why_lifted(self, lifts: np.ndarray) -> str:
        """A team with only gains, in states that can be reached, is positive but for underflow."""
        problem, model = self._problem, self._problem.model
        at, ones = problem.tangent(self._mixture()), torch.ones_like(self._columns[:, :1])

        def pairs_with(sign: int) -> np.ndarray:
            slope, extra = ((sign * x > 0).double() for x in (at.slope, at.extra))
            counts = model.total(problem.along(replace(at, slope=slope, extra=extra), ones))
            return counts[: model.n_teams, 0].cpu().numpy()

        gains, losses = pairs_with(1), pairs_with(-1)
        poor = (lifts > 0) @ (self._objective.rows[:, : model.n_teams] != 0)
        only_gains = ((gains > 0) & (losses == 0))[poor].all()
        return UNDERFLOWS if only_gains and not problem.constraints else NOT_POSITIVE

    def _add_column(self) -> None:
        model = self._problem.model
        chain = Chain(model, self._choice)
        visits, _ = chain.entrywise(model.initial, None, ENTRYWISE, transposed=True)
        column = model.pairs.spread(visits.clamp_min(0)) * model.pairs.deterministic(self._choice)
        columns, shares = self._columns, self._shares
        if len(shares) >= COLUMNS_A_TEAM * self._problem.n_outcomes + EXTRA_COLUMNS:
            least, rest = np.split(np.argsort(shares), [2])
            merged = columns[:, least] @ model.tensor(shares[least] / shares[least].sum())
            columns = torch.cat([columns[:, rest], merged[:, None]], 1)
            self._shares = np.append(shares[rest], shares[least].sum())
        self._columns = torch.cat([columns, column[:, None]], 1)
