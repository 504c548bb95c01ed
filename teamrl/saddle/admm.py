"""Prox-ADMM, and SSG-ADMM and SEG-ADMM on top of it."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle import inputs
from teamrl.saddle.coupling import Blocks, Coupling
from teamrl.saddle.operators import Matrix
from teamrl.saddle.parameters import Grid, check_scalar, first_point, scalar
from teamrl.saddle.problem import Problem
from teamrl.saddle.restarts import restart_if_due
from teamrl.saddle.scaling import first_weights
from teamrl.saddle.state import State
from teamrl.saddle.subproblem import Metric, minimise

_MEASURED_FIRST, _MEASURE_PERIOD = 10, 5  # steps; a measure of curvature costs extra gradients
_SECANT_MARGIN, _JUMP_MARGIN = 1.2, 1.5  # a secant is only a lower bound on a Lipschitz constant
_FADE = 0.8  # at a restart: the curvature met so far may belong to a region that the run has left
_LEAST_CURVATURE = 1e-6  # keeps the steps finite where nothing is curved or constrained
# An exact step needs no H against the penalty, but this share of the linearised one's keeps its
# subproblem easy and steadies three blocks or more.
_EXACT_SHARE = 0.3


class PerBlock(tuple[Any, ...]):
    """One proximal matrix for each block of x, with the slack last if there is one.

    Example:
        >>> method = saddle.ProxADMM(proximal=saddle.PerBlock([1, [2, 3]]))
    """


class StepSizes(NamedTuple):
    """The parameters in force: γ, each block's whole quadratic H_i + γA_iᵀA_i, and G."""

    penalty: Tensor
    blocks: list[Metric]
    y_proximal: Metric


@dataclass(frozen=True, eq=False)
class ProxADMM:
    """Proximal ADMM, for a minimisation. Each block of x in turn minimises

        h_i + ⟨∇Ψ, x_i⟩ − ⟨λ, Ax − a⟩ + γ/2·‖Ax − a‖² + ½‖x_i − x_iᵏ‖²_H; then λ⁺ = λ − γ(Ax⁺ − a).

    `penalty` is γ. `proximal` is H_i: a number, a diagonal, a matrix, or `PerBlock` of those.
    Each subproblem is solved from the last iterate until its residual has fallen by `tolerance`.
    If `linearised` (the "-L" forms), `proximal` is the σ of H_i = σI − γA_iᵀA_i, local functions
    join Ψ, and the step has a closed form.

    A parameter that is given stays fixed. One left out follows the problem's scale and curvature.
    With `restarts=False` the method and its output are the paper's.

    For three blocks or more, either of these sets γ as the paper's appendix does:
    `strong_convexity`, the moduli of h_2, …, h_N, or `perturbation`, an ε that adds
    ε/2·‖x_i − x_i⁰‖² to each of them.

    Args:
        y_proximal: for the two methods that extend this one to a problem with y.

    Example:
        >>> method = saddle.ProxADMM(penalty=1, linearised=True)
    """

    penalty: float | Grid | None = None
    proximal: Any = None
    y_proximal: Any = None
    _: KW_ONLY
    linearised: bool = False
    restarts: bool = True
    tolerance: float = 1e-6
    strong_convexity: Any = None
    perturbation: float | None = None

    family: ClassVar[str] = "prox-admm"
    advice: ClassVar[str] = (
        "Raise `proximal` or lower `penalty`. With three blocks or more ADMM can diverge: "
        'set `perturbation`, or use "egmm".'
    )

    def __post_init__(self) -> None:
        check_scalar(self.penalty, "penalty")
        check_scalar(self.perturbation, "perturbation")
        inputs.positive(self.tolerance, "tolerance")
        if sum(v is not None for v in (self.penalty, self.strong_convexity, self.perturbation)) > 1:
            raise InputError("Give one of penalty, strong_convexity and perturbation: each sets γ.")

    @property
    def name(self) -> str:
        """As the command line spells it."""
        return self.family + ("-l" if self.linearised else "")

    @property
    def scaling(self) -> bool:
        """Whether γ and H_i are all ours to choose, and so may be diagonals that suit A."""
        given = self.penalty, self.proximal, self.strong_convexity, self.perturbation
        return self.restarts and all(value is None for value in given)

    def init(
        self, problem: Problem, start: Tensor | None = None, distances: Tensor | None = None
    ) -> State:
        """The state at `start`. `distances` guesses how far each entry has to move."""
        if problem.y.rows:
            raise InputError(f'{self.name} cannot have a constraint on y. Use "egmm".')
        if problem.y.size and type(self) is ProxADMM:
            raise InputError('prox-admm only minimises. With y, use "seg-admm" or "egmm".')
        given = [self.penalty, self.proximal, self.y_proximal if problem.y.size else 1.0]
        point = first_point(problem, start, given, self.restarts)
        if not problem.x.has_matrices:
            raise InputError(f'{self.name} needs the matrix of each block. Use "egmm".')
        state = State.at(problem, point, self.scaling)
        if point.ndim == 1:
            state.weights = first_weights(problem, point, state.scale, distances)
        self.settings(problem, state)
        return state

    def step(self, problem: Problem, state: State) -> None:
        """Take one iteration, in `state`."""
        before = state.point
        self.iterate(problem, state)
        adapts = self.proximal is None or (self.y_proximal is None and problem.y.size > 0)
        if adapts and (
            state.iteration <= _MEASURED_FIRST or state.iteration % _MEASURE_PERIOD == 0
        ):
            self._measure(problem, state, before)
        if self.restarts and restart_if_due(problem, state):
            for name in ("lipschitz_xx", "lipschitz_xy", "lipschitz_yy", "supergradient_bound"):
                setattr(state, name, _FADE * getattr(state, name))

    def iterate(self, problem: Problem, state: State) -> None:
        """The paper's iteration, with no restart."""
        x, multiplier, y, _ = problem.split(state.point)
        x, multiplier = self.prox_admm(problem, self.settings(problem, state), x, multiplier, y)
        point = torch.cat([x, multiplier], -1)
        state.advance(point, point)

    def prox_admm(
        self, problem: Problem, settings: StepSizes, x: Tensor, multiplier: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The paper's module: (x⁺, λ⁺) from (x, λ), with y held."""
        side, penalty = problem.x, settings.penalty
        (gradient,) = problem.gradients(x, y, "x", local=self.linearised)
        curvature = problem.curvature(x, y)
        residual, blocks = side.residual(x), list[Tensor]()
        for part, at, columns, metric in zip(
            side.parts, side.slices, side.matrices, settings.blocks, strict=True
        ):
            old = x[..., at]
            slope = gradient[..., at] + columns.adjoint(penalty * residual - multiplier)
            if self.perturbation is not None and blocks:
                slope = slope + self.perturbation * (old - side.start[at])
            if curvature is not None:
                metric = metric.plus(curvature[..., at], lasts=False)
            smooth = None
            if part.local is not None and not self.linearised:
                smooth = partial(_local_gradient, part.local, problem.y.blocks(y))
            blocks.append(minimise(part, old, slope, metric, self.tolerance, smooth))
            residual = residual + columns.apply(blocks[-1] - old)
        return torch.cat(blocks, -1), multiplier - penalty * residual

    def ascend(self, problem: Problem, y: Tensor, gradient: Tensor, metric: Metric) -> Tensor:
        """The point of Y nearest to y + G⁻¹·gradient, in the norm of G."""
        return minimise(problem.y, y, -gradient, metric, self.tolerance) if problem.y.size else y

    def settings(self, problem: Problem, state: State) -> StepSizes:
        """γ, the H_i and G, as given or as chosen for this state."""
        if "settings" not in state.cache:
            state.cache["settings"] = self._choose(problem, state)
        return state.cache["settings"]

    def _choose(self, problem: Problem, state: State) -> StepSizes:
        """Fill in what was left out, so that σ ≥ γ‖A‖² + Lₓₓ + 2Lₓᵧ²/(G − Lᵧᵧ)."""
        side, device = problem.x, problem.device
        on_x, on_multiplier, on_y, _ = state.weights.tolist()
        columns, rows = problem.split(state.scale)[:2]
        norm = min(side.rows, 1.0) if self.scaling else side.norm
        crossed = 2 * state.lipschitz_xy**2
        state.step = (
            norm**2 / (on_x * on_multiplier) + crossed / (on_x * on_y) + _LEAST_CURVATURE
        ) ** -0.5
        y_proximal = Metric(scalar(on_y / state.step + state.lipschitz_yy, device))
        if self.y_proximal is not None and problem.y.size:
            size = problem.y.size
            y_proximal = Metric.read(self.y_proximal, "y_proximal", size, device, definite=True)

        given = self._given_proximals(problem)
        penalty = scalar(self._fixed_penalty(problem) or state.step / on_multiplier, device)
        if self.linearised and given and self._fixed_penalty(problem) is None and norm:
            least = min(float(metric.majorant.min()) for metric in given)
            penalty = penalty.clamp(max=least / (2 * norm**2))
        share = 1.0 if self.linearised else _EXACT_SHARE
        sigma = (
            share * penalty * norm**2 + state.lipschitz_xx + _LEAST_CURVATURE * on_x / state.step
        )
        sigma = sigma + crossed / self._least_y_proximal(state, y_proximal)
        blocks = given or [
            Metric(sigma * (columns[at] if part.takes_diagonal else columns[at.start]))
            for part, at in zip(side.parts, side.slices, strict=True)
        ]
        if not self.linearised:
            if "columns" not in state.constants:
                state.constants["columns"] = self._scaled_columns(problem, rows)
            for i, (matrix, at) in enumerate(
                zip(state.constants["columns"], side.slices, strict=True)
            ):
                ceiling = columns[at] if self.scaling else matrix.norm**2
                blocks[i] = blocks[i].plus_gram(penalty, matrix, ceiling)
        if self.perturbation is not None:
            blocks[1:] = [metric.plus(self.perturbation) for metric in blocks[1:]]
        return StepSizes(penalty / rows if self.scaling else penalty, blocks, y_proximal)

    def _scaled_columns(self, problem: Problem, rows: Tensor) -> list[Matrix]:
        if not self.scaling:
            return problem.x.matrices
        factors = sp.diags_array(rows.rsqrt().cpu().numpy(), shape=(len(rows), len(rows)))
        return [Matrix(sp.csr_array(factors @ a), problem.device) for a in problem.x.columns]

    def _least_y_proximal(self, state: State, metric: Metric) -> float:
        if self.y_proximal is None:
            return float(metric.diagonal) - state.lipschitz_yy or math.inf
        if metric.full is not None:
            return float(torch.linalg.eigvalsh(metric.full)[0])
        return float(metric.diagonal.min())

    def _given_proximals(self, problem: Problem) -> list[Metric]:
        if self.proximal is None:
            return []
        parts = problem.x.parts
        given = (
            self.proximal if isinstance(self.proximal, PerBlock) else [self.proximal] * len(parts)
        )
        if len(given) != len(parts):
            raise InputError(f"proximal has {len(given)} entries for {len(parts)} blocks of x.")
        return [
            Metric.read(
                value,
                f"proximal, for {part.name},",
                part.size,
                problem.device,
                definite=self.linearised,
            )
            for value, part in zip(given, parts, strict=True)
        ]

    def _fixed_penalty(self, problem: Problem) -> float | Grid | None:
        """γ if it is given, or set by the appendix's min μ_i/(N(N − 1)‖A_i‖²)."""
        moduli = self.perturbation or self.strong_convexity
        if moduli is None:
            return self.penalty
        n = len(problem.x.parts)
        moduli = inputs.vector(moduli, "strong_convexity, for blocks 2 to N,", n - 1).tolist()
        ratios = [
            inputs.positive(modulus, "strong_convexity") / columns.norm**2
            for modulus, columns in zip(moduli, problem.x.matrices[1:], strict=True)
            if columns.norm
        ]
        if not ratios:
            raise InputError("strong_convexity and perturbation need a second block with a matrix.")
        return min(ratios) / (n * (n - 1))

    def _measure(self, problem: Problem, state: State, before: Tensor) -> None:
        """Raise the Lipschitz estimates to the secants of the last step."""
        old, new = problem.split(before), problem.split(state.point)
        root = problem.split(state.scale).x.sqrt()
        secants = {}
        if (moved := _distance(root * old.x, root * new.x)) > 0:
            ends = [problem.gradients(x, new.y, "y")[0] for x in (old.x, new.x)]
            secants["lipschitz_xy"] = _distance(*ends) / moved
            ends = [problem.gradients(x, new.y, "x", self.linearised)[0] for x in (old.x, new.x)]
            if (curvature := problem.curvature(old.x, new.y)) is None:
                secants["lipschitz_xx"] = _distance(ends[0] / root, ends[1] / root) / moved
            else:
                # The coupling's own diagonal already answers for part of the change.
                rise = (ends[1] - ends[0] - curvature * (new.x - old.x)) @ (new.x - old.x)
                secants["lipschitz_xx"] = float(rise) / moved**2
        if (moved := _distance(old.y, new.y)) > 0:
            jump = _distance(*(problem.gradients(new.x, y, "y")[0] for y in (old.y, new.y)))
            if self.family == "seg-admm":
                secants["lipschitz_yy"] = _JUMP_MARGIN * jump / moved
            elif self.restarts:
                secants["supergradient_bound"] = jump
        for name, secant in secants.items():
            if getattr(state, name) < secant < math.inf:
                setattr(state, name, _SECANT_MARGIN * secant)
                state.cache.clear()


@dataclass(frozen=True, eq=False)
class SSGADMM(ProxADMM):
    """SSG-ADMM: Prox-ADMM on x, then one supergradient step on y. Φ need not be smooth in y.

        (x⁺, λ⁺) = Prox-ADMM(x, λ; y),   y⁺ = prox(y + G⁻¹u) with u ∈ ∂ᵧΦ(x⁺, y)

    The output is the mean of x⁺ and of y. `y_proximal` is G: a number, a diagonal or a matrix.
    Left out, it is √k·ℓ/D_Y at step k, where ℓ is the longest u so far, or √T·ℓ/D_Y for a
    `horizon` T. With restarts, ℓ is the largest jump of u in y, and G is at least what keeps y
    in step with x. See `ProxADMM` for the other parameters.

    Example:
        >>> method = saddle.SSGADMM(horizon=1000, restarts=False)
    """

    _: KW_ONLY
    horizon: int | None = None

    family: ClassVar[str] = "ssg-admm"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None:
            inputs.count(self.horizon, "horizon")

    def iterate(self, problem: Problem, state: State) -> None:
        settings = self.settings(problem, state)
        x, multiplier, y, _ = problem.split(state.point)
        x, multiplier = self.prox_admm(problem, settings, x, multiplier, y)
        (supergradient,) = problem.gradients(x, y, "y")
        metric = settings.y_proximal
        if self.y_proximal is None and problem.y.diameter:
            if not self.restarts:
                length = float(supergradient.norm())
                state.supergradient_bound = max(state.supergradient_bound, length)
            root = math.sqrt(self.horizon or state.iteration + 1)
            grown = scalar(root * state.supergradient_bound / problem.y.diameter, y.device)
            metric = Metric(torch.maximum(grown, metric.diagonal) if self.restarts else grown)
        after = self.ascend(problem, y, supergradient, metric)
        state.advance(torch.cat([x, multiplier, after], -1), torch.cat([x, multiplier, y], -1))


@dataclass(frozen=True, eq=False)
class SEGADMM(ProxADMM):
    """SEG-ADMM: Prox-ADMM on x between the two halves of an extragradient step on y.

        ŷ = prox(y + G⁻¹∇ᵧΦ(x, y)),   (x⁺, λ⁺) = Prox-ADMM(x, λ; ŷ),   y⁺ = prox(y + G⁻¹∇ᵧΦ(x⁺, ŷ))

    The output is the mean of x⁺ and of ŷ. `y_proximal` is G: a number, a diagonal or a matrix.
    See `ProxADMM` for the other parameters.

    Example:
        >>> method = saddle.SEGADMM(linearised=True)
    """

    family: ClassVar[str] = "seg-admm"

    def iterate(self, problem: Problem, state: State) -> None:
        settings = self.settings(problem, state)
        x, multiplier, y, _ = problem.split(state.point)
        ahead = self.ascend(problem, y, problem.gradients(x, y, "y")[0], settings.y_proximal)
        x, multiplier = self.prox_admm(problem, settings, x, multiplier, ahead)
        after = self.ascend(problem, y, problem.gradients(x, ahead, "y")[0], settings.y_proximal)
        state.advance(torch.cat([x, multiplier, after], -1), torch.cat([x, multiplier, ahead], -1))


def _local_gradient(local: Coupling, y: Blocks, block: Tensor) -> Tensor:
    return local.gradients([block], y, "x")[0]


def _distance(first: Tensor, second: Tensor) -> float:
    """‖first − second‖, or 0 where that is mostly rounding."""
    distance = float((first - second).norm())
    return distance if distance > 1e-12 * float(first.norm()) else 0.0
