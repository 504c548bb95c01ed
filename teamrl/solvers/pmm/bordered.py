"""Interior steps on one factorisation each, in which teams and constraints are border rows.

They run in NumPy on the host, beside the factor: on all but large models the cost is the number of
calls, and NumPy's are cheaper than torch's. A point's `primal` is μ followed by the objective's
margins, and its `dual` is z followed by their multipliers (`barrier.py`).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from teamrl.core.chain import EXACT, Chain
from teamrl.core.linalg.krylov import EPSILON
from teamrl.core.linalg.sparse import host, tensor
from teamrl.solvers.base import Start
from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.pmm.barrier import Barrier, Unknowns
from teamrl.solvers.pmm.factor import Factoriser
from teamrl.solvers.pmm.lengths import Lengths
from teamrl.solvers.pmm.point import (
    Iterate,
    PrimalDual,
    Step,
    distance,
    first_slack,
    hessian_weights,
)
from teamrl.solvers.pmm.settings import Settings
from teamrl.solvers.pmm.system import BorderedSystem
from teamrl.solvers.team_problem import Tangent, TeamProblem


class Bordered:
    def __init__(self, problem: TeamProblem, objective: Objective, settings: Settings) -> None:
        self._problem, self._objective, self._settings = problem, objective, settings
        self._model = model = problem.model
        self._barrier = Barrier(objective, problem.scale)
        self._factoriser = Factoriser(problem, self._barrier.border, self._barrier.coupled)
        is_linear_program = problem.linear and not self._barrier.smooth
        self._lengths = Lengths(model.n_pairs, is_linear_program, settings.bordered)
        self._initial, self._flow = host(model.initial), model.host_flow.T
        # Each product primal ∘ dual aims at its share of the gap, and a margin's share is larger.
        self._margin_weight = (model.n_pairs / problem.n_outcomes) ** settings.bordered.margin_power
        shares = np.ones(model.n_pairs + self._barrier.count)
        shares[model.n_pairs :] = self._margin_weight
        self._gap_shares = shares / shares.sum()
        self._linear_tangent: Tangent | None = None
        self._system: BorderedSystem | None = None  # the last one, which the factor still holds

    def first(self, start: Start) -> PrimalDual:
        """A warm start is mixed with as much of the cold one as matches its own error."""
        if not self._model.transient:  # a policy has no values to start from
            return self._cold()
        if self._objective.follows and (point := self._following(start)) is not None:
            return point
        cold = self._cold()
        if not start.warm:
            return cold
        warm = self._warm(start, start.prices, self._settings.bordered.warm_accuracy)
        share = self.at(warm).distance.error / self.at(cold).distance.gap
        if not share < 1:
            return cold
        return _mixed(cold, warm, max(share, self._settings.bordered.least_cold))

    def adopt(self, vector: Tensor) -> np.ndarray:
        return host(vector)

    def prices(self, point: PrimalDual) -> Prices:
        return self._barrier.prices(self._unknowns(point))

    def at(self, point: PrimalDual) -> Iterate:
        model = self._model
        mu, slack = point.primal[: model.n_pairs], point.dual[: model.n_pairs]
        prices, tangent = self.prices(point), self._tangent(mu)
        advantage = self._weighted_gradient(tangent, prices.weights)
        advantage -= model.host_flow @ point.values
        missing = self._initial - self._flow @ mu
        gap = point.primal @ point.dual
        residuals = mu @ np.abs(advantage + slack) + abs(missing @ point.values)
        far = distance(self._problem, self._objective, prices, tangent.outcomes, gap, residuals)
        return Iterate(point, mu, prices, tangent, advantage, missing, far)

    def linearise(self, at: Iterate) -> "_BorderedNewton":
        self._system = None  # the factor is about to change under it
        relation = self._barrier.linearise(self._unknowns(at.point), at.tangent.outcomes)
        error = at.distance.error / at.distance.scale
        weights = hessian_weights(at.prices.weights, error, self._settings.interior)
        self._system = BorderedSystem(self._problem, self._factoriser, relation, at, weights)
        starts = self._initial if self._model.transient else None
        parts = (self._barrier, self._lengths, self._gap_shares, starts, self._settings)
        return _BorderedNewton(at, self._system, *parts)

    def polished(self, at: Iterate) -> Tensor:
        settings, mu, missing = self._settings.bordered, at.mu, at.missing_flow
        for _ in range(settings.polishes):
            if self._system is None or missing @ missing <= (2 * EPSILON) ** 2 * (mu @ mu):
                break
            moved = np.maximum(mu + self._system.adding_flow(missing), settings.least_polished * mu)
            left = self._initial - self._flow @ moved
            if not left @ left < missing @ missing:
                break
            mu, missing = moved, left
        return tensor(mu, self._model.device)

    def _following(self, start: Start) -> PrimalDual | None:
        """The last level's optimum, with its multipliers so large that the floors' room is the gap.

        That is near the new central path, and the multipliers have only to fall. From a cold
        start they must grow by many orders, in steps that stay short.
        """
        objective, settings = self._objective, self._settings.bordered
        outcomes, constraints = start.certificate.best.outcomes, objective.constraints
        slack = np.maximum(constraints.rows @ outcomes - constraints.bounds, 0)
        room = objective.shadow_guess @ slack
        gap = self._problem.gap_scale(np.abs(objective.rows @ outcomes).mean())
        if not EPSILON * gap < room < np.inf:
            return None
        shadow = settings.priced_room * gap / room * objective.shadow_guess
        prices = objective.first_prices(outcomes, shadow=shadow)
        cold, warm = self._cold(prices), self._warm(start, prices, EXACT)
        point = _mixed(cold, warm, min(gap / (cold.primal @ cold.dual), 1))
        # No product may start far below its aim. In rarely visited states the slack makes it up.
        aim, pairs = gap * self._gap_shares, self._model.n_pairs
        teams = slice(pairs, len(aim) - len(constraints))  # their multipliers must keep their sum
        np.maximum(point.primal[teams], aim[teams] / point.dual[teams], out=point.primal[teams])
        np.maximum(point.dual, aim / point.primal, out=point.dual)
        return point if np.isfinite(self.at(point).distance.error) else None

    def _warm(self, start: Start, prices: Prices, accuracy: float) -> PrimalDual:
        """The given policy's occupancy, and its own values at the given prices."""
        problem, model, best = self._problem, self._model, start.certificate.best
        tangent = problem.tangent(best.occupancy(model))
        gradient = problem.weighted_gradient(tangent, prices.weights)
        chain = best.chain or Chain(model, best.policy)
        values = chain.values(model.pairs.sum(gradient * best.policy), None, accuracy)
        slack = model.shaping(values).add_(gradient).neg_().clamp_min_(0)
        own = self._barrier.warm(prices, tangent.outcomes)
        return _joined(host(tangent.point), host(slack), host(values), own)

    def _cold(self, prices: Prices | None = None) -> PrimalDual:
        """Near the uniform policy from every state, with slacks of the size of a reward."""
        model, settings = self._model, self._settings.bordered
        state, counts = host(model.pairs.state).astype(np.intp), host(model.pairs.counts)
        mu = (model.spread_visits(settings.spreading_sweeps) / counts).take(state)

        tangent = self._tangent(mu)
        prices = prices or self._objective.first_prices(tangent.outcomes)
        gradient = self._weighted_gradient(tangent, prices.weights)
        sizes, power = np.abs(gradient), settings.peak_power
        typical = sizes.mean() ** (1 - power) * sizes.max() ** power
        least = first_slack(self._problem, prices, typical, self._settings.interior)
        best = host(model.pairs.max(tensor(gradient, model.device)))
        slack = (best + least).take(state) - gradient
        values = (best.mean() + least) * host(model.unit_values())
        product = mu @ slack / model.n_pairs * self._margin_weight
        return _joined(mu, slack, values, self._barrier.first(prices, tangent.outcomes, product))

    def _unknowns(self, point: PrimalDual) -> Unknowns:
        """The objective's part of a point."""
        pairs = self._model.n_pairs
        return Unknowns(point.primal[pairs:], point.dual[pairs:], point.free)

    def _tangent(self, mu: np.ndarray) -> Tangent:
        """Linear outcomes keep their gradients, and need no call of torch. `point` may be stale."""
        problem, model, known = self._problem, self._model, self._linear_tangent
        if known is None:
            tangent = problem.tangent(tensor(mu, model.device))
            self._linear_tangent = tangent if problem.linear else None
            return tangent
        outcomes = model.teams.host_pair_sums(host(known.slope) * mu, problem.n_outcomes)
        if problem.n_outcomes > problem.in_slope:
            outcomes[problem.in_slope :] = mu @ host(known.extra)
        return Tangent(known.point, outcomes, known.slope, known.extra)

    def _weighted_gradient(self, tangent: Tangent, weights: np.ndarray) -> np.ndarray:
        """`TeamProblem.weighted_gradient`, on the host."""
        gradient = host(tangent.slope) * self._model.teams.host_to_pairs(weights)
        if len(weights) > (teams := self._problem.in_slope):
            gradient += host(tangent.extra) @ weights[teams:]
        return gradient


@dataclass(slots=True)
class _BorderedNewton:
    at: Iterate
    system: BorderedSystem
    barrier: Barrier
    lengths: Lengths
    gap_shares: np.ndarray
    initial: np.ndarray | None  # None where rates circulate, and no flow can be added
    settings: Settings

    def predictor(self) -> Step:
        direction = self.system.direction(None, self.at.missing_flow, self.at.distance.error)
        return self._step(direction, 1.0)

    def gap_after(self, step: Step) -> float:
        return float(np.dot(*self._moved(step)))

    def corrector(self, predictor: Step, target: float) -> Step:
        settings, fraction = self.settings.bordered, self.settings.interior.to_boundary
        aim = target * self.gap_shares
        length = (predictor.primal_length * predictor.dual_length) ** 0.5
        trust = min(1.0, settings.trust * length**settings.trust_power)
        products = aim - trust * predictor.direction.primal * predictor.direction.dual
        missing, allowed = self._flow_to_add(target), settings.allowed_error * target
        step = self._step(self.system.direction(products, missing, allowed), fraction)
        for _ in range(settings.correctors):
            if min(step.primal_length, step.dual_length) > settings.long_enough:
                break
            products += self._centring(step, aim)
            other = self._step(self.system.direction(products, missing, allowed), fraction)
            if other.primal_length + other.dual_length <= step.primal_length + step.dual_length:
                break
            step = other
        return self.lengths.stretched(self.at, step, self._longest(step.direction))

    def _flow_to_add(self, target: float) -> np.ndarray:
        """The missing flow, if every state had a little start probability that is worth `target`.

        With one start, some states can be visited only 1e-30 of the time. The barrier would push
        their values without bound, and steps would stay short.
        """
        if self.initial is None:
            return self.at.missing_flow
        constrained = len(self.at.prices.shadow) > 0
        total = self.settings.bordered.constrained_added_start if constrained else 1.0
        most, worth = total / len(self.initial), np.abs(self.at.point.values).sum()
        least_start = target / worth if most * worth > target else most
        return self.at.missing_flow + np.maximum(least_start - self.initial, 0)

    def _centring(self, step: Step, aim: np.ndarray) -> np.ndarray:
        """Gondzio's corrector: what would keep the products near `aim` after a longer step."""
        settings, (direction, *lengths) = self.settings.bordered, step
        hoped = (min(1.0, settings.hoped_gain * length + settings.hoped_more) for length in lengths)
        ratio = np.multiply(*self._moved(Step(direction, *hoped)))
        ratio /= aim
        change = np.minimum(np.maximum(ratio, 1 / settings.well_centred), settings.well_centred)
        change -= ratio
        return aim * np.maximum(change, -settings.well_centred, out=change)

    def _step(self, direction: PrimalDual, fraction: float) -> Step:
        return self.lengths.step(self.at.point, direction, fraction, self._longest(direction))

    def _longest(self, direction: PrimalDual) -> float:
        return self.barrier.longest(self.at.point.free, direction.free)

    def _moved(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """`primal` and `dual` after the step."""
        primal = step.primal_length * step.direction.primal
        dual = step.dual_length * step.direction.dual
        primal += self.at.point.primal
        dual += self.at.point.dual
        return primal, dual


def _mixed(cold: PrimalDual, warm: PrimalDual, share: float) -> PrimalDual:
    return PrimalDual(*(share * a + (1 - share) * b for a, b in zip(cold, warm, strict=True)))


def _joined(mu: np.ndarray, slack: np.ndarray, values: np.ndarray, own: Unknowns) -> PrimalDual:
    return PrimalDual(
        np.append(mu, own.margins), np.append(slack, own.multipliers), values, own.free
    )
