"""Proximal steps in policy space, where the flow constraint always holds.

While the linear prediction of a step holds, its size η grows and the multipliers' inertia κ falls,
so the method turns into policy iteration. It is fast on utilities that are nearly linear.
"""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
from torch import Tensor

from teamrl.core.chain import EXACT, Chain
from teamrl.solvers.base import Stalled, Start, State, part, tagged
from teamrl.solvers.certificate import GAP_FLOOR, Outcome, Proposal, evaluate
from teamrl.solvers.objective import Prices
from teamrl.solvers.pmm.balance import Balance, Step
from teamrl.solvers.pmm.progress import Progress
from teamrl.solvers.team_problem import Tangent

CURVED = 0.02  # a step that changes the gradient by this share calls for Newton steps
FIRST = 3.0  # the first step moves this much probability for a typical advantage
GROWTH = 6.0  # of η, after a step that kept its promise
INERTIA = 0.1  # κ at the first step, in units of the sum of the outcomes
NOISE = 0.03  # the share of the gap that inexact solves may blur
ROUGH = 5e-3  # the relative residual of each outcome's own value function


@dataclass
class Schedule:
    """The step size, and the errors that set the accuracy of the next step, in outcomes' units."""

    noise: float
    gap: float
    eta: float = math.nan
    first_eta: float = math.nan
    unit: float = math.nan


class Proximal:
    """`patient` keeps it going on a curved problem, for when Newton steps have had their turn."""

    def __init__(self, start: Start, patient: bool) -> None:
        self._certificate, self._patient, self._warm = start.certificate, patient, start.warm
        self._problem, self._goal = start.certificate.problem, start.certificate.goal
        self._prices, self._at = start.prices, start.certificate.best
        self._values: Tensor | None = None  # (S, m): each outcome's value function
        self._slope: Tensor | None = None  # the gradients at the last policy
        self._schedule = Schedule(1e-3 * self._problem.size, self._problem.size)
        self._progress = Progress(25 if patient else 4)

    def step(self) -> bool:
        self._progress.require()
        problem, space = self._problem, self._problem.space
        if self._at.error == math.inf:
            self._at = self._evaluate(self._at.policy)
        tangent = self._linearise()
        at = replace(self._at, values=tangent.values)
        values = self._value_functions(at, tangent)
        advantage = problem.add_gradients(tangent, space.shaping(values))
        if math.isnan(self._schedule.eta):
            self._calibrate(advantage, tangent.values)

        step, outcome = self._advance(at, advantage)
        combined = values @ space.tensor(step.prices.weights)
        self._proposal = Proposal(outcome, step.prices, tangent, combined)
        self._at, self._prices, self._values = outcome, step.prices, values
        # What a greedy step would still gain, to first order.
        regret = space.dot(at.visits, space.pairs.max(step.target - at.policy)) / step.eta
        self._tighten(step.prices.bound(tangent.values) + regret)
        return True

    def propose(self) -> Proposal:
        return self._proposal

    def save(self) -> State:
        at = self._at
        state: State = {"pair.policy": at.policy, "state.visits": at.visits, "error": at.error}
        state |= {"state.values": self._values, "pair.slope": self._slope, "outcomes": at.values}
        state |= {"schedule": asdict(self._schedule), "progress": self._progress.recent}
        return state | tagged("prices", vars(self._prices))

    def restore(self, state: State) -> None:
        vectors = state["pair.policy"], state["state.visits"], state["outcomes"]
        self._at, self._prices = Outcome(*vectors, state["error"]), Prices(**part("prices", state))
        self._values, self._slope = state["state.values"], state["pair.slope"]
        self._schedule, self._progress.recent = Schedule(**state["schedule"]), state["progress"]

    @property
    def _accuracy(self) -> float:
        return max(self._schedule.noise / self._problem.size, EXACT)

    def _evaluate(self, policy: Tensor) -> Outcome:
        return evaluate(self._problem, policy, self._at.visits, self._accuracy)

    def _linearise(self) -> Tangent:
        problem, space = self._problem, self._problem.space
        tangent = problem.tangent(space.pairs.spread(self._at.visits) * self._at.policy)
        if not problem.linear:
            slope = problem.price(tangent, np.ones(problem.count))
            if not (space.largest(slope) < 1e50 and np.isfinite(tangent.values).all()):
                raise Stalled
            if self._slope is not None and not self._patient:
                change = slope - self._slope
                if space.dot(change, change) > CURVED**2 * space.dot(slope, slope):
                    raise Stalled
            self._slope = slope
        return tangent

    def _value_functions(self, at: Outcome, tangent: Tangent) -> Tensor:
        """Only their weighted sum must be accurate: each alone just predicts a small change."""
        space, accuracy = self._problem.space, self._accuracy
        chain = at.chain or Chain(space, at.policy)
        rewards = self._problem.rewards(tangent, at.policy)
        rough = accuracy if self._patient or rewards.shape[1] == 1 else max(accuracy, ROUGH)
        values = chain.values(rewards, self._values, rough)
        if chain.direct or rough == accuracy:
            return values
        y = space.tensor(self._prices.weights)
        guess = values @ y
        return values.addr_(chain.values(rewards @ y, guess, accuracy) - guess, y / (y @ y))

    def _calibrate(self, advantage: Tensor, outcomes: np.ndarray) -> None:
        """Scale η by the outcomes' own advantages: their weighted sum may well be 0."""
        space, size, weights = self._problem.space, self._problem.size, self._prices.weights
        sizes = advantage.abs().sum(0) @ space.tensor(weights + 0.01 * weights.mean())
        total, count = space.total(space.tensor([sizes.item(), space.n_pairs])).tolist()
        eta = FIRST / max(total / count, 1e-9 * size / space.horizon)
        unit = float(max(np.abs(outcomes).mean(), 1e-3 * size / len(outcomes)))
        # A warm start is near the optimum, and can skip the cautious steps.
        skip = GROWTH**2 if self._warm else 1
        self._schedule = Schedule(0.01 * unit / skip**2, size, eta * skip, eta, unit)

    def _advance(self, at: Outcome, advantage: Tensor) -> tuple[Step, Outcome]:
        """Shrink η until a step earns about what it promised."""
        space, anchor, plan = self._problem.space, self._prices, self._schedule
        balance = Balance(space, self._goal, at, advantage, anchor, plan.noise)
        weight = anchor.weights.sum()
        noise = plan.noise * weight
        for _ in range(25):
            # The inertia also falls with the gap, or weights would creep where the dual is flat.
            scale = min(INERTIA * plan.unit * min(1, plan.first_eta / plan.eta), plan.gap / weight)
            kappa = len(at.values) * scale / weight
            step = balance.solve(plan.eta, kappa)
            sums = space.pairs.sum(step.policy)
            if not space.largest(sums - 1) < 1e-3:  # the weights outran float64
                break
            outcome = self._evaluate(step.policy / space.pairs.spread(sums))
            paid = balance.cost(step)
            promised = self._merit(step.predicted, kappa, step.prices)
            miss = promised - self._merit(outcome.values, kappa)
            if miss <= paid + noise or 2 * (miss - noise) <= promised - self._merit(
                at.values, kappa
            ):
                growth = GROWTH if miss < paid / 4 + noise else 1.05
                plan.eta = min(plan.eta * growth, 1e7 * plan.first_eta)
                return step, outcome
            plan.eta /= 2.5
            if not (self._patient or self._problem.linear) and plan.eta < plan.first_eta / 5:
                break
        raise Stalled

    def _merit(self, outcomes: np.ndarray, kappa: float, prices: Prices | None = None) -> float:
        """The augmented Lagrangian of the goal: smooth and concave in the outcomes."""
        if not np.isfinite(outcomes).all():
            return -math.inf
        anchor = self._prices.weights
        slack = self._schedule.noise * anchor.sum() / 2
        prices = (
            prices or self._goal.respond(outcomes, kappa * np.eye(len(anchor)), anchor, slack)[0]
        )
        shift = prices.weights - anchor
        return prices.bound(outcomes) + kappa / 2 * (shift @ shift)

    def _tighten(self, hope: float) -> None:
        """Set the accuracy of the next solves from the gap that the bound would have at best."""
        goal, values, plan = self._goal, self._at.values, self._schedule
        shortfall = goal.limits.shortfall(values) @ (self._prices.shadow + 1)
        gap = float(min(abs(hope - goal.value(values)), self._problem.size) + shortfall)
        weight = float(self._prices.weights.sum())
        scale = max(abs(hope), GAP_FLOOR * self._problem.size)
        # The noise falls past what the tolerance needs only if the bound then still does not close.
        needed = min(plan.noise / 10, self._certificate.tol * scale / weight / 30)
        plan.noise = min(plan.noise, max(NOISE * gap / weight, needed))
        plan.gap = max(gap, 1e-15 * plan.unit)
        self._progress.note(max(gap, 1e-3 * min(abs(self._certificate.gap), 1) * scale))
