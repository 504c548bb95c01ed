"""Interior steps on one factorisation each, in which teams and constraints are border rows.

They run in NumPy on the host, beside the factor: on all but large models the cost is the number of
calls, and NumPy's are cheaper than torch's. A point's `primal` is μ followed by the goal's margins,
and its `dual` is z followed by their multipliers.
"""

import numpy as np
from torch import Tensor

from teamrl.core.chain import EPSILON, Chain
from teamrl.core.linalg.sparse import host, tensor
from teamrl.solvers.base import Start
from teamrl.solvers.objective import Goal
from teamrl.solvers.pmm.barrier import Barrier, Unknowns
from teamrl.solvers.pmm.factor import Factor
from teamrl.solvers.pmm.lengths import Lengths
from teamrl.solvers.pmm.point import Point, Step, bending_weights, distance, first_slack
from teamrl.solvers.pmm.system import BorderedSystem
from teamrl.solvers.team_problem import Problem, Tangent

SPREADING_SWEEPS = 10  # of the uniform policy, which bring the first visits to the hubs
MARGIN_WEIGHT = 0.5  # a margin's barrier counts as this power of the pairs that an outcome has
# The share of the predictor's second-order term that is used: this times its length to this power.
TRUST, TRUST_POWER = 1.3, 0.5
LONG_ENOUGH = 0.9  # a step of this length is not worth one more solve
CORRECTORS = 1  # solves that try to lengthen a short step; a second gains less than it costs
WELL_CENTRED = 10  # a product within this factor of its aim is left alone by them
ALLOWED = 0.05  # of the target gap: the error that a solve may leave
POLISHES = 8  # the most solves that put the last point's flow right
LEAST_POLISHED = 0.1  # the share of its value that each of them leaves an entry
HOPED_GAIN, HOPED_MORE = 1.5, 0.2  # a corrector aims at a step this many times as long, plus this
PEAK_SHARE = 0.25  # the largest reward's power in the first slack; a rare goal's mean is too small
LIFT_UNDER_LIMITS = 0.03  # the most start probability that is added where it would use up a budget
LEAST_COLD = 1e-3  # of the cold point in a warm start, which must not lie on the boundary


class Bordered:
    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal, space = problem, goal, problem.space
        self.barrier = Barrier(goal, problem.size)
        self.factor = Factor(problem, self.barrier.border, self.barrier.coupled)
        self.lengths = Lengths(space.n_pairs, apart=problem.linear and not self.barrier.smooth)
        self.initial, self.team = host(space.initial), host(space.pair_team)
        self.flow_rows = space.host_flow.T
        self._margin_weight = (space.n_pairs / problem.count) ** MARGIN_WEIGHT
        shares = np.ones(space.n_pairs + self.barrier.count)
        shares[space.n_pairs :] = self._margin_weight
        self.gap_shares = shares / shares.sum()
        self._linear: Tangent | None = None
        self.system: BorderedSystem | None = None  # the last one, which the factor holds

    def first(self, start: Start) -> Point:
        """A warm start is mixed with as much of the cold one as matches its own error."""
        cold = self._cold()
        if not start.warm:
            return cold
        warm = self._warm(start)
        share = self.at(warm).distance.error / self.at(cold).distance.gap
        if not share < 1:
            return cold
        share = max(share, LEAST_COLD)
        return Point(*(share * a + (1 - share) * b for a, b in zip(cold, warm, strict=True)))

    def _warm(self, start: Start) -> Point:
        """The given policy's occupancy, and its own values at the given prices."""
        problem, space, best = self.problem, self.problem.space, start.certificate.best
        tangent = problem.tangent(space.pairs.spread(best.visits) * best.policy)
        price = problem.price(tangent, start.prices.weights)
        chain = best.chain or Chain(space, best.policy)
        values = chain.values(space.pairs.sum(price * best.policy), None, LEAST_COLD**2)
        slack = host(space.shaping(values).add_(price).neg_().clamp_min_(0))
        own = self.barrier.warm(start.prices, tangent.values)
        primal, dual = (
            np.append(host(tangent.point), own.margins),
            np.append(slack, own.multipliers),
        )
        return Point(primal, dual, host(values), own.free)

    def _cold(self) -> Point:
        """Near the uniform policy from every state, with slacks of the size of a reward."""
        problem, space = self.problem, self.problem.space
        state, counts = host(space.pairs.state).astype(np.intp), host(space.pairs.counts)
        visits = np.full(space.n_states, space.horizon / space.n_states)
        source = (self.initial + 1 / space.n_states) / 2
        for _ in range(SPREADING_SWEEPS):
            visits += source - self.flow_rows @ (visits / counts).take(state)
        mu = (visits / counts).take(state)
        tangent = self.tangent(mu)
        prices = self.goal.first_prices(tangent.values)
        price = self.price(tangent, prices.weights)
        sizes = np.abs(price)
        typical = first_slack(
            problem, prices, sizes.mean() ** (1 - PEAK_SHARE) * sizes.max() ** PEAK_SHARE
        )
        best = host(space.pairs.max(tensor(price, space.device)))
        slack = (best + typical).take(state) - price
        values = np.full(space.n_states, (best.mean() + typical) * space.horizon)
        product = mu @ slack / space.n_pairs * self._margin_weight
        own = self.barrier.first(prices, tangent.values, product)
        return Point(
            np.append(mu, own.margins), np.append(slack, own.multipliers), values, own.free
        )

    def adopt(self, vector: Tensor) -> np.ndarray:
        return host(vector)

    def at(self, point: Point) -> "_Iterate":
        return _Iterate(self, point)

    def tangent(self, mu: np.ndarray) -> Tangent:
        """Linear outcomes keep their gradients, and need no call of torch. `point` may be stale."""
        if (known := self._linear) is None:
            tangent = self.problem.tangent(tensor(mu, self.problem.space.device))
            self._linear = tangent if self.problem.linear else None
            return tangent
        values = np.bincount(self.team, host(known.slope) * mu, self.problem.count)
        if self.problem.count > (teams := self.problem.space.n_teams):
            values[teams:] = mu @ host(known.extra)
        return Tangent(known.point, values, known.slope, known.extra)

    def price(self, tangent: Tangent, weights: np.ndarray) -> np.ndarray:
        """`Problem.price`, on the host."""
        price = host(tangent.slope) * weights.take(self.team)
        if len(weights) > (teams := self.problem.space.n_teams):
            price += host(tangent.extra) @ weights[teams:]
        return price


class _Iterate:
    def __init__(self, equations: Bordered, point: Point) -> None:
        self._equations, self.point = equations, point
        problem, pairs = equations.problem, equations.problem.space.n_pairs
        self._mu, slack = point.primal[:pairs], point.dual[:pairs]
        self._own = Unknowns(point.primal[pairs:], point.dual[pairs:], point.free)
        self.prices, self._tangent = (
            equations.barrier.prices(self._own),
            equations.tangent(self._mu),
        )
        self._advantage = equations.price(self._tangent, self.prices.weights)
        self._advantage -= problem.space.host_flow @ point.values
        self._missing = equations.initial - equations.flow_rows @ self._mu
        residuals = self._mu @ np.abs(self._advantage + slack) + abs(self._missing @ point.values)
        gap, outcomes = point.primal @ point.dual, self._tangent.values
        self.distance = distance(
            equations.goal, problem.size, self.prices, outcomes, gap, residuals
        )
        self._predictor: Step | None = None

    def predict(self) -> float:
        equations, point = self._equations, self.point
        equations.system = None
        equations.system = system = BorderedSystem(
            equations.problem,
            equations.factor,
            equations.barrier.linearise(self._own, self._tangent.values),
            point,
            self._tangent,
            bending_weights(self.prices.weights, self.distance.error / self.distance.scale),
            self._advantage,
        )
        step = self._step(system.direction(None, self._missing, self.distance.error), 1.0)
        self._predictor = step
        return float(np.dot(*_moved(point, step)))

    def correct(self, target: float) -> Step:
        system = self._equations.system
        assert system is not None and self._predictor is not None
        predictor, primal, dual = self._predictor
        lengths, aim = self._equations.lengths, target * self._equations.gap_shares
        # A predictor that is blocked early overstates its own second-order error.
        trust = min(1.0, TRUST * (primal * dual) ** (TRUST_POWER / 2))
        products = aim - trust * predictor.primal * predictor.dual
        missing, allowed = self._lifted(target), ALLOWED * target
        step = self._step(system.direction(products, missing, allowed), lengths.fraction)
        for _ in range(CORRECTORS):
            if min(step.primal, step.dual) > LONG_ENOUGH:
                break
            products += self._centring(step, aim)
            other = self._step(system.direction(products, missing, allowed), lengths.fraction)
            if other.primal + other.dual <= step.primal + step.dual:
                break
            step = other
        return lengths.stretched(self.point, step, self.distance, self._longest(step.direction))

    def occupancy(self, polish: bool) -> Tensor:
        equations, mu, missing = self._equations, self._mu, self._missing
        for _ in range(POLISHES if polish else 0):
            if equations.system is None or missing @ missing <= (2 * EPSILON) ** 2 * (mu @ mu):
                break
            moved = np.maximum(mu + equations.system.adding_flow(missing), LEAST_POLISHED * mu)
            left = equations.initial - equations.flow_rows @ moved
            if not left @ left < missing @ missing:
                break
            mu, missing = moved, left
        return tensor(mu, equations.problem.space.device)

    def _lifted(self, target: float) -> np.ndarray:
        """The missing flow, if every state had a little start probability that is worth `target`.

        With one start, some states can be visited only 1e-30 of the time. The barrier would push
        their values without bound, and steps would stay short.
        """
        initial = self._equations.initial
        most = (LIFT_UNDER_LIMITS if len(self.prices.shadow) else 1.0) / len(initial)
        worth = np.abs(self.point.values).sum()
        floor = target / worth if most * worth > target else most
        return self._missing + np.maximum(floor - initial, 0)

    def _centring(self, step: Step, aim: np.ndarray) -> np.ndarray:
        """Gondzio's corrector: what would keep the products near `aim` after a longer step."""
        hoped = Step(
            step.direction, *(min(1.0, HOPED_GAIN * length + HOPED_MORE) for length in step[1:])
        )
        ratio = np.multiply(*_moved(self.point, hoped))
        ratio /= aim
        change = np.minimum(np.maximum(ratio, 1 / WELL_CENTRED), WELL_CENTRED)
        change -= ratio
        return aim * np.maximum(change, -WELL_CENTRED, out=change)

    def _step(self, direction: Point, fraction: float) -> Step:
        return self._equations.lengths.step(
            self.point, direction, fraction, self._longest(direction)
        )

    def _longest(self, direction: Point) -> float:
        return self._equations.barrier.longest(self.point.free, direction.free)


def _moved(point: Point, step: Step) -> tuple[np.ndarray, np.ndarray]:
    primal, dual = step.primal * step.direction.primal, step.dual * step.direction.dual
    primal += point.primal
    dual += point.dual
    return primal, dual
