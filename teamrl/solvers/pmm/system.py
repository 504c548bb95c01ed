"""The Newton system at one bordered point: factorised once, and solved for several directions."""

from dataclasses import dataclass

import numpy as np

from teamrl.core.curvature import Curvature
from teamrl.core.linalg.krylov import EPSILON
from teamrl.core.linalg.sparse import host, tensor
from teamrl.solvers.pmm.barrier import Relation
from teamrl.solvers.pmm.factor import Factoriser
from teamrl.solvers.pmm.point import Iterate, PrimalDual
from teamrl.solvers.team_problem import TeamProblem

REFINEMENTS = 20  # the most for one direction; a leximin takes about one for each earlier level
CONJUGATE_STEPS = 30  # the most for one direction, where the Hessian's model is not exact
STRUGGLING = 3  # of those steps, after which later systems get a thorough model


@dataclass(slots=True)
class _Solution:
    move: np.ndarray  # Δμ
    p: np.ndarray  # the multipliers of C's rows, as in factor.py
    level: float  # Δt

    def add(self, other: "_Solution", length: float = 1.0) -> None:
        self.move += length * other.move
        self.p += length * other.p
        self.level += length * other.level


class BorderedSystem:
    """`relation` is the objective's side of the equations, and `weights` are the Hessian's.

    The *level* is the last t of `barrier.py`: for max-min, what every team reaches.
    """

    def __init__(
        self,
        problem: TeamProblem,
        factoriser: Factoriser,
        relation: Relation,
        at: Iterate,
        weights: np.ndarray,
    ) -> None:
        self._model, self._relation = problem.model, relation
        self._models = factoriser.models
        self._point, self._weights, self._advantage = at.point, weights, at.advantage
        self._pairs = problem.model.n_pairs
        self._mu, self._slack = at.mu, at.point.dual[: self._pairs]
        self._slack_over_mu = self._slack / self._mu
        self._curvature = (
            Curvature() if problem.linear else problem.curvature(at.tangent.point, weights)
        )
        self._factor = factor = factoriser.factorise(
            self._slack_over_mu, self._curvature, at.tangent, relation.compliance
        )
        # Rounding in V moves μ by Θ times as much, and that flow is worth V again.
        self._rounding = EPSILON * factor.theta.sum() * np.abs(at.point.values).max() ** 2
        # Near a sharp bend, an error in the Hessian's own rows is a large one in the slopes.
        self._bent = not problem.built_in
        # The last t has no pivot of its own, so it stays out of the factor and costs one solve.
        self._level_column = factor.zeros()
        self._level_column[factor.border] = relation.along
        self._level_p = (
            factor.solve(self._level_column) if relation.has_level else self._level_column
        )
        self._level_pivot = relation.stiffness + relation.along @ self._level_p[factor.border]

    def direction(
        self, products: np.ndarray | None, missing: np.ndarray, allowed: float
    ) -> PrimalDual:
        """Towards primal ∘ dual = `products`, or 0 for None, while adding the flow `missing`.

        The solve's own error is cut to `allowed`, in the objective's units, where that can be done.
        """
        factor, relation, pairs = self._factor, self._relation, self._pairs
        primal, dual = np.empty((2, len(self._point.primal)))
        # Δz = products/μ − z − (z/μ) Δμ, of which `slack_change` is the part known before Δμ.
        own_products: np.ndarray | float
        if products is None:
            own_products, gradient, slack_change = 0.0, self._advantage, -self._slack
        else:
            own_products, slack_change = products[pairs:], products[:pairs] / self._mu
            gradient = self._advantage + slack_change
            slack_change -= self._slack
        offsets, total, eliminated = relation.right_side(own_products)
        right = factor.zeros()
        right[factor.flow], right[factor.border] = missing, -offsets
        solution = self._solve(gradient, right, total, out=primal[:pairs])
        if self._rounding > allowed or (self._bent and products is not None):
            solution = self._refined(solution, right, allowed)
        if not factor.hessian.exact:
            self._add_true_curvature(solution, allowed)
        if not np.may_share_memory(solution.move, primal):
            primal[:pairs] = solution.move

        own = relation.changes(eliminated, offsets, solution.p[factor.border], solution.level)
        primal[pairs:], dual[pairs:] = own.margins, own.multipliers
        np.subtract(slack_change, self._slack_over_mu * solution.move, out=dual[:pairs])
        return PrimalDual(primal, dual, solution.p[factor.flow], own.free)

    def adding_flow(self, flow: np.ndarray) -> np.ndarray:
        """The least move, in this system's measure, that adds `flow`."""
        excess = self._factor.zeros()
        excess[self._factor.flow] = flow
        return self._factor.move_of(self._multipliers(excess, 0.0)[0])

    def _solve(
        self, gradient: np.ndarray, right: np.ndarray | float, total: float, out: np.ndarray | None
    ) -> _Solution:
        factor = self._factor
        move = np.multiply(factor.theta, gradient, out=out)
        excess = factor.rows @ move
        excess -= right
        p, level = self._multipliers(excess, total)
        move -= factor.move_of(p)
        return _Solution(move, p, level)

    def _multipliers(self, excess: np.ndarray, total: float) -> tuple[np.ndarray, float]:
        """The p and Δt that take `excess` off the rows, and give the last t's equation `total`."""
        p = self._factor.solve(excess)
        level = (total - self._relation.along @ p[self._factor.border]) / self._level_pivot
        p += level * self._level_p
        return p, level

    @np.errstate(over="ignore", invalid="ignore")  # where multipliers run off; the best is kept
    def _refined(self, solution: _Solution, right: np.ndarray | float, allowed: float) -> _Solution:
        """Near the optimum Θ spans many orders, and a solve loses flow to rounding.

        The normal matrix squares the conditioning. Where a constraint has almost no room, its row
        is all but a sum of the others, and the factor has no digit right along that sum. Solving
        again for the residual then gains nothing, but conjugate directions mend one each.
        """
        factor = self._factor
        # An error in one team's outcome lowers the welfare by as much, whatever its weight.
        worth = factor.worth(self._mu) if self._bent else factor.zeros()
        worth[factor.flow], worth[factor.border] = np.abs(self._point.values), self._weights.max()
        best, least = solution, np.inf
        earlier: list[tuple[_Solution, float]] = []
        while True:
            excess = factor.rows @ solution.move - factor.times_d(solution.p) - right
            excess += solution.level * self._level_column
            if (error := worth @ np.abs(excess)) < least:
                best, least = solution, error
            if not error > allowed or len(earlier) == REFINEMENTS:
                return best
            self._model.clock.tick()
            p, level = self._multipliers(excess, 0.0)
            step = _Solution(-factor.move_of(p), p, level)
            for other, size in earlier:
                step.add(other, -self._product(step, other) / size)
            if not abs(size := self._product(step, step)) > 0:
                return best
            earlier.append((step, size))
            solution = _Solution(solution.move.copy(), solution.p.copy(), solution.level)
            # Rounding puts error back along the earlier ones, and no new direction would mend it.
            for other, size in earlier:
                solution.add(other, other.p @ excess / size)

    def _product(self, a: _Solution, b: _Solution) -> float:
        """Of two corrections, in the normal matrix. From their moves, it loses no digits."""
        of_rows = a.move @ (b.move / self._factor.theta) + a.p @ self._factor.times_d(b.p)
        return float(of_rows + self._relation.stiffness * a.level * b.level)

    def _add_true_curvature(self, solution: _Solution, allowed: float) -> None:
        """Conjugate gradients, with the factor of the Hessian's model as their preconditioner."""
        residual = self._model_excess(solution.move)
        search, modelled, last_rho = None, np.zeros_like(residual), 1.0
        for number in range(CONJUGATE_STEPS):
            if self._mu @ np.abs(residual) <= allowed:
                return
            self._models.thorough |= number >= STRUGGLING
            self._model.clock.tick()
            step = self._refined(self._solve(residual, 0.0, 0.0, out=None), 0.0, allowed)
            rho = step.move @ residual
            if search is not None:
                step.add(search, rho / last_rho)
            modelled = residual + rho / last_rho * modelled  # the model's product with the step
            product = modelled - self._model_excess(step.move)
            if not (rho > 0 and (curved := step.move @ product) > 0):
                self._models.thorough = True
                return
            solution.add(step, rho / curved)
            residual = residual - rho / curved * product
            search, last_rho = step, rho

    def _model_excess(self, move: np.ndarray) -> np.ndarray:
        """(the Hessian's model − the Hessian) · move."""
        true = self._curvature.times(tensor(move, self._model.device)[:, None])
        return self._factor.hessian.times(move) - host(true[:, 0])
