"""Proximal steps in policy space, where the flow constraint always holds.

While the linear prediction of a step holds, its size η grows and the multipliers' inertia κ falls,
so the method turns into policy iteration. It is fast on utilities that are nearly linear.
"""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from teamrl.certificate import GAP_FLOOR, Outcome, Proposal, evaluate
from teamrl.chain import EXACT, Chain
from teamrl.goal import Prices
from teamrl.problem import Tangent
from teamrl.solvers.base import Stalled, Start, State, part, tagged
from teamrl.solvers.pmm.balance import Balance, Step
from teamrl.solvers.pmm.progress import Progress

CURVED = 0.02  # a step that changes the gradient by this share calls for Newton steps


class Proximal:
    """`patient` keeps it going on a curved problem, for when Newton steps have had their turn."""

    def __init__(self, start: Start, patient: bool) -> None:
        self._certificate, self._patient = start.certificate, patient
        self._problem, self._goal = start.certificate.problem, start.certificate.goal
        self._prices, self._at = start.prices, start.certificate.best
        self._values: Tensor | None = None  # (S, m): each outcome's value function
        self._eta = self._first_eta = self._unit = math.nan
        self._noise = 1e-3 * self._problem.size  # the error allowed in an outcome
        self._progress = Progress(25 if patient else 5)
        self._tangent: Tangent | None = None

    def step(self) -> bool:
        self._progress.require()
        problem, space = self._problem, self._problem.space
        if self._at.error == math.inf:
            self._at = self._evaluate(self._at.policy)
        tangent = self._linearise()
        at = replace(self._at, values=tangent.values)
        chain = at.chain or Chain(space, at.policy)
        values = chain.values(problem.rewards(tangent, at.policy), self._values, self._accuracy)
        advantage = problem.add_gradients(tangent, space.shaping(values))
        if math.isnan(self._eta):
            self._calibrate(advantage, tangent.values)

        step, outcome = self._advance(at, advantage)
        y = space.tensor(step.prices.weights)
        self._proposal = Proposal(outcome, step.prices, tangent, values @ y)
        regret = space.dot(at.visits, space.pairs.max(advantage @ y))
        self._at, self._prices, self._values = outcome, step.prices, values
        self._tighten(step.prices.bound(tangent.values) + regret)
        return True

    def propose(self) -> Proposal:
        return self._proposal

    def save(self) -> State:
        at = self._at
        numbers = [self._eta, self._first_eta, self._unit, self._noise, at.error]
        state = {"pair.policy": at.policy, "state.visits": at.visits, "state.values": self._values}
        state |= {"numbers": numbers, "outcomes": at.values, "progress": self._progress.recent}
        return state | tagged("prices", vars(self._prices))

    def restore(self, state: State) -> None:
        self._eta, self._first_eta, self._unit, self._noise, error = state["numbers"]
        self._at = Outcome(state["pair.policy"], state["state.visits"], state["outcomes"], error)
        self._values, self._prices = state["state.values"], Prices(**part("prices", state))
        self._progress.recent = state["progress"]

    @property
    def _accuracy(self) -> float:
        return max(self._noise / self._problem.size, EXACT)

    def _evaluate(self, policy: Tensor) -> Outcome:
        return evaluate(self._problem, policy, self._at.visits, self._accuracy)

    def _linearise(self) -> Tangent:
        problem, space = self._problem, self._problem.space
        before = self._tangent
        tangent = problem.tangent(space.pairs.spread(self._at.visits) * self._at.policy)
        if not problem.linear:
            price = problem.price(tangent, self._prices.weights)
            steepest = space.largest(tangent.slope) + space.largest(price)
            if not (steepest < 1e50 and np.isfinite(tangent.values).all()):
                raise Stalled
            if before is not None and not self._patient:
                change = price - problem.price(before, self._prices.weights)
                if space.dot(change, change) > CURVED**2 * space.dot(price, price):
                    raise Stalled
            self._tangent = tangent
        return tangent

    def _calibrate(self, advantage: Tensor, outcomes: np.ndarray) -> None:
        """Scale η by the outcomes' own advantages: their weighted sum may well be 0."""
        space, weights = self._problem.space, self._prices.weights
        sizes = advantage.abs().sum(0) @ space.tensor(weights + 0.01 * weights.mean())
        total, count = space.total(space.tensor([sizes.item(), space.n_pairs])).tolist()
        least = 1e-9 * self._problem.size / space.horizon
        self._eta = self._first_eta = FIRST / max(total / count, least)
        self._unit = max(np.abs(outcomes).mean(), 1e-3 * self._problem.size / len(outcomes))
        self._noise = min(self._noise, 1e-3 * self._unit)

    def _advance(self, at: Outcome, advantage: Tensor) -> tuple[Step, Outcome]:
        """Shrink η until a step earns about what it promised."""
        space, anchor = self._problem.space, self._prices
        balance = Balance(space, self._goal, at, advantage, anchor, self._noise)
        noise = self._noise * anchor.weights.sum()
        for _ in range(25):
            kappa = INERTIA * len(at.values) * self._unit * min(1, self._first_eta / self._eta)
            kappa /= anchor.weights.sum()
            step = balance.solve(self._eta, kappa)
            outcome = self._evaluate(step.policy / space.pairs.spread(space.pairs.sum(step.policy)))
            promised = self._merit(step.predicted, kappa)
            miss = promised - self._merit(outcome.values, kappa)
            if (
                miss <= step.paid + noise
                or miss <= (promised - self._merit(at.values, kappa)) / 2 + noise
            ):
                growth = GROWTH if miss < step.paid / 4 + noise else 1.05
                self._eta = min(self._eta * growth, 1e7 * self._first_eta)
                return step, outcome
            self._eta /= 2.5
            if not (self._patient or self._problem.linear) and self._eta < self._first_eta / 5:
                break
        raise Stalled

    def _merit(self, outcomes: np.ndarray, kappa: float) -> float:
        """The augmented Lagrangian of the goal: smooth and concave in the outcomes."""
        if not np.isfinite(outcomes).all():
            return -math.inf
        anchor = self._prices.weights
        prices = self._goal.respond(outcomes, kappa * np.eye(len(anchor)), anchor)
        shift = prices.weights - anchor
        return prices.bound(outcomes) + kappa / 2 * (shift @ shift)

    def _tighten(self, hope: float) -> None:
        """Set the accuracy of the next solves from the gap that the bound would have at best."""
        goal, values, tol = self._goal, self._at.values, self._certificate.tol
        shortfall = goal.limits.shortfall(values) @ (self._prices.shadow + 1)
        gap = min(abs(hope - goal.value(values)), self._problem.size) + shortfall
        weight = self._prices.weights.sum()
        needed = tol * max(abs(hope), GAP_FLOOR * self._problem.size) / weight
        self._noise = min(
            self._noise, max(NOISE * gap / weight, min(self._noise / 10, needed / 30))
        )
        self._progress.note(max(gap, min(abs(self._certificate.gap), 1) * needed / tol * 1e-3))
        if TRACE:
            print(
                f"   prox eta {self._eta / self._first_eta:.1f} gap {gap / max(abs(hope), 1e-300):.1e} noise {self._noise:.1e}"
            )


import os

TRACE = os.environ.get("TRACE")
FIRST, INERTIA, GROWTH, NOISE = (
    float(os.environ.get(k, v)) for k, v in dict(FIRST=3, INERTIA=0.3, GROWTH=3, NOISE=0.02).items()
)
