"""The extra-gradient method of multipliers."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from teamrl.saddle import inputs
from teamrl.saddle.parameters import Grid, check_scalar, first_point, scalar
from teamrl.saddle.problem import Problem
from teamrl.saddle.restarts import quicken_multipliers, restart_if_due, steps
from teamrl.saddle.scaling import first_weights
from teamrl.saddle.state import State

Sigma = float | Grid | None
_SAFETY = 0.9  # of the longest step that the last one showed to be safe
_GROWTH = 1.05  # the most that the step grows at once; with more, more steps are refused
_LONGEST, _LONGEST_FIRST = 1e12, 1e3  # where the field is constant, any step is safe
_DEEPEST_CUT, _CUT_IF_NOT_FINITE = 1e-3, 0.25  # of a step that is refused
_POWER_STEPS, _PROBE = 20, 1e-4  # in the first estimate of F's norm, and the relative step of each


@dataclass(frozen=True)
class EGMM:
    """EGMM, for any number of blocks and constraints on both sides.

        ẑ = prox(z − H⁻¹F(z)),   z⁺ = prox(z − H⁻¹F(ẑ)),   output: the mean of ẑ

    The sigmas are the diagonal of H on x, y, λ and μ: a larger one takes shorter steps. Those
    left out are chosen from the problem. Three additions to the paper are on unless turned off:
    `restarts` of the average, a diagonal `scaling`, and an `adaptive` step. With the last, the
    sigmas are only where H starts. `EGMM.plain` has none of the three.

    Args:
        sigma_x, sigma_y, sigma_lambda, sigma_mu: the sigmas, each a number or a `Grid`.

    Example:
        >>> method = saddle.EGMM(restarts=False)
    """

    sigma_x: Sigma = None
    sigma_y: Sigma = None
    sigma_lambda: Sigma = None
    sigma_mu: Sigma = None
    _: KW_ONLY
    restarts: bool = True
    scaling: bool = True
    adaptive: bool = True

    name: ClassVar[str] = "egmm"
    advice: ClassVar[str] = "Raise the sigmas, or use EGMM(), which finds its own steps."

    def __post_init__(self) -> None:
        for name in ("sigma_x", "sigma_y", "sigma_lambda", "sigma_mu"):
            check_scalar(getattr(self, name), name)

    @classmethod
    def plain(
        cls,
        sigma_x: Sigma = None,
        sigma_y: Sigma = None,
        sigma_lambda: Sigma = None,
        sigma_mu: Sigma = None,
    ) -> Self:
        """The method as the paper states it."""
        sigmas = sigma_x, sigma_y, sigma_lambda, sigma_mu
        return cls(*sigmas, restarts=False, scaling=False, adaptive=False)

    @classmethod
    def from_theorem(cls, problem: Problem, lipschitz: float) -> Self:
        """The plain method with twice the paper's constants, for a ∇Ψ that is L-Lipschitz."""
        lipschitz = inputs.positive(lipschitz, "lipschitz", or_zero=True)
        a, b = problem.x.norm, problem.y.norm
        return cls.plain(*(sigma or 1.0 for sigma in (lipschitz + a, lipschitz + b, a, b)))

    def init(
        self, problem: Problem, start: Tensor | None = None, distances: Tensor | None = None
    ) -> State:
        """The state at `start`. `distances` guesses how far each entry has to move."""
        sigmas = self.sigma_x, self.sigma_lambda, self.sigma_y, self.sigma_mu
        pairs = zip(sigmas, problem.sizes, strict=True)
        given = [sigma if size else 1.0 for sigma, size in pairs]
        point = first_point(problem, start, given, self.restarts or self.scaling or self.adaptive)
        state = State.at(problem, point, self.scaling)
        if None in given:
            state.weights = first_weights(problem, point, state.scale, distances)
            state.weights = state.weights / _safe_step(problem, state)
            quicken_multipliers(problem, state)
            state.weights = state.weights / min(_safe_step(problem, state), 1.0)
            state.cache.clear()
        state.weights = torch.stack(
            torch.broadcast_tensors(
                *(
                    weight if sigma is None else scalar(sigma, problem.device)
                    for sigma, weight in zip(given, state.weights, strict=True)
                )
            )
        )
        return state

    def step(self, problem: Problem, state: State) -> None:
        """Take one iteration, in `state`."""
        z = state.point
        field = problem.field(z)
        while True:
            length = state.step
            step = steps(problem, state, z, field)
            ahead = problem.descend(z, field, step)
            field_ahead = problem.field(ahead)
            after = problem.descend(z, field_ahead, step)
            if not self.adaptive:
                break
            # The one inequality that the paper's proof takes from the Lipschitz constant.
            first, second = ahead - z, ahead - after
            terms = torch.stack([(first**2 + second**2) / step, (field_ahead - field) * second])
            room, needed = problem.total(terms).tolist()
            if room > 0 or math.isnan(room):
                ratio = room / (2 * needed) if needed > 0 else math.inf
                ratio = (
                    max(ratio, _DEEPEST_CUT) if math.isfinite(room + needed) else _CUT_IF_NOT_FINITE
                )
                state.step = min(length * min(_SAFETY * ratio, _GROWTH), _LONGEST)
                if ratio < 1 and length > 1 / _LONGEST**2:
                    continue
            break
        state.advance(after, ahead, weight=length)
        if self.restarts:
            restart_if_due(problem, state, rebalance=self.adaptive)


def _safe_step(problem: Problem, state: State) -> float:
    """A step below 1/L, where L is the norm of F's Jacobian near the start, by power iteration."""
    root = state.metric(problem).rsqrt()
    signs = torch.ones_like(root)
    # With these signs the Jacobian is the Lagrangian's Hessian, which is symmetric.
    problem.split(signs).x_multiplier.neg_()
    problem.split(signs).y.neg_()
    field = problem.field(state.point)
    force = float(problem.total((field * root) ** 2).sqrt()) or 1.0
    direction, reach, norm = field * root + force, _PROBE * force, 0.0
    for _ in range(_POWER_STEPS):
        size = float(problem.total(direction**2).sqrt())
        if not 0 < size < math.inf:
            break
        change = problem.field(state.point + reach / size * root * direction) - field
        direction = (signs * root * change / reach).nan_to_num(0, 0, 0)
        norm = max(norm, float(problem.total(direction**2).sqrt()))
    return min(_SAFETY / norm, _LONGEST_FIRST) if norm > 0 else 1.0
