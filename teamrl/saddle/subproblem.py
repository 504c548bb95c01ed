"""The step of one block: the w in its set with the least

    term(w) + smooth(w) + ⟨gradient, w − centre⟩ + ½‖w − centre‖²_Q.

It has a closed form if Q is a number and nothing is `smooth`. Else accelerated proximal gradient
steps solve it, after Newton steps on the free entries where the set is a small box.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from teamrl.errors import InputError, Notice
from teamrl.saddle import inputs
from teamrl.saddle.blocks import Part, Side
from teamrl.saddle.operators import Matrix
from teamrl.saddle.parameters import Grid, scalar
from teamrl.saddle.sets import Box

Slope = Callable[[Tensor], Tensor]
_NEWTON_SIZE, _NEWTON_STEPS, _GRADIENT_STEPS = 256, 12, 20_000


@dataclass
class Metric:
    """Q = Diag(diagonal) + full + penalty·AᵀA, where A is `columns` and AᵀA ≤ Diag(`ceiling`).

    Under a `Grid`, each number is a column with one entry for each run.
    """

    diagonal: Tensor
    full: Tensor | None = None
    penalty: Tensor | None = None
    columns: Matrix | None = None
    ceiling: Tensor | float = 0.0
    lasts: bool = True
    """Whether Q serves for many steps, so that factors of it are worth keeping."""

    @classmethod
    def read(
        cls, value: Any, name: str, size: int, device: torch.device, *, definite: bool
    ) -> Self:
        """The user's number, diagonal, matrix or `Grid`."""
        if isinstance(value, Grid):
            return cls(scalar(value, device))
        given = inputs.array(value, name).to(device)
        if given.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"{name} must be a number, a diagonal of length {size} or a {size} × {size} "
                f"matrix, but has shape {tuple(given.shape)}."
            )
        if given.ndim == 2:
            least, result = inputs.eigenvalues(given, name)[0], cls(given.new_zeros(()), given)
        else:
            least, result = given.min(), cls(given)
        if (least <= 0 and definite) or (least < 0 and given.ndim < 2):
            raise InputError(f"{name} must be positive, but has the eigenvalue {float(least):g}.")
        return result

    def plus_gram(self, penalty: Tensor, columns: Matrix, ceiling: Tensor | float) -> Self:
        if columns.gram_diagonal is not None:
            return self.plus(penalty * columns.gram_diagonal)
        return replace(self, penalty=penalty, columns=columns, ceiling=ceiling)

    def plus(self, diagonal: Tensor | float, *, lasts: bool = True) -> Self:
        return replace(self, diagonal=self.diagonal + diagonal, lasts=lasts)

    def apply(self, change: Tensor) -> Tensor:
        result = self.diagonal * change
        if self.full is not None:
            result = result + change @ self.full
        if self.columns is None or self.penalty is None:
            return result
        if change.shape[-1] <= _NEWTON_SIZE:
            return torch.addcmul(result, self.penalty, change @ self.columns.gram)
        return torch.addcmul(result, self.penalty, self.columns.adjoint(self.columns.apply(change)))

    @cached_property
    def majorant(self) -> Tensor:
        """A diagonal above Q."""
        result = self.diagonal
        if self.full is not None:
            result = result + torch.linalg.eigvalsh(self.full)[-1]
        return result if self.penalty is None else result + self.penalty * self.ceiling

    @cached_property
    def newton(self) -> "_Newton":
        return _Newton()

    def dense(self, rows: Tensor, like: Tensor) -> Tensor:
        """Q for the runs in `rows`, one matrix each."""
        size = like.shape[-1]
        if self.columns is not None and self.penalty is not None:
            result = self.penalty.expand(len(like), 1)[rows, :, None] * self.columns.gram
        else:
            result = like.new_zeros(len(rows), size, size)
        if self.full is not None:
            result += self.full
        result.diagonal(dim1=1, dim2=2).add_(self.diagonal.expand_as(like)[rows])
        return result


class _Newton:
    """Solves with Q on the free entries, and keeps each run's factor while those stay the same."""

    free: Tensor | None = None
    factors: Tensor

    def solve(self, metric: Metric, free: Tensor, right: Tensor, unsolved: Tensor) -> Tensor:
        shape, size = right.shape, right.shape[-1]
        free, right, unsolved = free.view(-1, size), right.view(-1, size), unsolved.view(-1)
        if self.free is None:
            self.free, self.factors = ~free, right.new_zeros(len(right), size, size).mT
        stale = ((free != self.free).any(-1) & unsolved).nonzero()[:, 0]
        # A few runs at a time, so that the matrices stay in the processor's cache.
        for rows in stale.split(max(1, 200_000 // size**2)) if len(stale) else ():
            mask = free[rows].to(right.dtype)
            reduced = metric.dense(rows, right).mul_(mask[:, :, None]).mul_(mask[:, None, :])
            reduced.diagonal(dim1=1, dim2=2).add_(1 - mask)
            self.factors[rows] = torch.linalg.cholesky_ex(reduced.mT).L
            self.free[rows] = free[rows]
        result = torch.zeros_like(right)
        right = (right * free)[..., None]
        for rows in _stretches(unsolved.tolist(), merge=size < 64):
            half = torch.linalg.solve_triangular(self.factors[rows], right[rows], upper=False)
            whole = torch.linalg.solve_triangular(self.factors[rows].mT, half, upper=True)
            result[rows] = whole[..., 0]
        # A singular Q gives no step, and the gradient steps take over.
        return result.nan_to_num_(0, 0, 0).view(shape)


def _stretches(flags: list[bool], merge: bool) -> list[slice]:
    """The stretches of true flags: slices of the factors are views, where indexing would copy."""
    if merge:
        return [slice(None)]
    edges = [
        i
        for i, pair in enumerate(zip([False, *flags], [*flags, False], strict=True))
        if pair[0] != pair[1]
    ]
    return [slice(*ends) for ends in zip(edges[::2], edges[1::2], strict=True)]


def minimise(
    block: Part | Side,
    centre: Tensor,
    gradient: Tensor,
    metric: Metric,
    tolerance: float,
    smooth: Slope | None = None,
) -> Tensor:
    """Solve the block's problem from `centre`; `smooth` gives the gradient of that function.

    It is solved once a proximal gradient step moves no entry by more than `tolerance` times as
    much as the first one did, or by more than rounding.
    """
    majorant = metric.majorant
    uneven = majorant.ndim > 0 and majorant.shape[-1] > 1 and not block.takes_diagonal
    if uneven:
        majorant = majorant.amax(-1, keepdim=True)
    if smooth is None and metric.full is None and metric.columns is None and not uneven:
        step = 1 / majorant.clamp(min=1e-100)
        return block.prox(torch.addcmul(centre, step, gradient, value=-1), step)

    def slope(w: Tensor) -> Tensor:
        result = gradient + metric.apply(w - centre)
        return result if smooth is None else result + smooth(w)

    majorant = majorant.clamp(min=1e-12)
    now = gradient if smooth is None else gradient + smooth(centre)
    rounding = 1e-14 * _largest(centre.abs() + (gradient / majorant).abs())
    first = block.prox(centre - now / majorant, 1 / majorant)
    goal = torch.maximum(tolerance * _largest(first - centre), rounding)
    point = centre
    if block.box is not None and metric.lasts and centre.shape[-1] <= _NEWTON_SIZE:
        point, now, solved = _active_set(block.box, metric, slope, centre, now, goal)
        if solved:
            return point
    if smooth is None:
        return _accelerated(block, slope, point, now, majorant, goal)
    # The smooth part's curvature is unknown, and the first step means nothing until it is found.
    majorant, first = _backtrack(block, slope, point, now, majorant, rounding)
    if point is centre:
        goal = torch.maximum(tolerance * _largest(first - centre), rounding)
    return _accelerated(block, slope, point, now, majorant, goal, backtracks=True)


def _largest(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1, keepdim=True)


def _active_set(
    box: Box,
    metric: Metric,
    slope: Slope,
    point: Tensor,
    now: Tensor,
    goal: Tensor,
) -> tuple[Tensor, Tensor, bool]:
    """The primal-dual active set method. It may cycle, so it is given only a few steps."""
    step = 1 / metric.majorant.clamp(min=1e-12)
    for _ in range(_NEWTON_STEPS):
        trial = torch.addcmul(point, step, now, value=-1)
        inside = box.project(trial)
        unsolved = _largest(inside - point) > goal
        if not unsolved.any():
            return box.project(point), now, True
        free = inside == trial
        pinned = torch.where(free, 0.0, inside - point)
        change = pinned - metric.newton.solve(metric, free, now + metric.apply(pinned), unsolved)
        point = torch.where(unsolved, point + change, point)
        now = slope(point)
    point = box.project(point)
    return point, slope(point), False


def _backtrack(
    block: Part | Side, slope: Slope, point: Tensor, now: Tensor, majorant: Tensor, small: Tensor
) -> tuple[Tensor, Tensor]:
    """Raise `majorant` until it bounds the curvature along its own step. Return it and the step."""
    for _ in range(100):
        after = block.prox(point - now / majorant, 1 / majorant)
        change = after - point
        excess = ((slope(after) - now - 1.01 * majorant * change) * change).sum(-1, keepdim=True)
        low = (excess > 0) & (_largest(change) > small)
        if not low.any():
            break
        majorant = majorant + torch.where(low, 1.5 * excess / (change**2).sum(-1, keepdim=True), 0)
    return majorant, after


def _accelerated(
    block: Part | Side,
    slope: Slope,
    point: Tensor,
    now: Tensor,
    majorant: Tensor,
    goal: Tensor,
    backtracks: bool = False,
) -> Tensor:
    """FISTA, whose momentum starts again whenever it points uphill."""
    ahead, age, step = point, torch.zeros_like(goal), 1 / majorant
    for _ in range(_GRADIENT_STEPS):
        if backtracks:
            majorant, after = _backtrack(block, slope, ahead, now, majorant, goal)
        else:
            after = block.prox(torch.addcmul(ahead, step, now, value=-1), step)
        change, moved = after - ahead, after - point
        if not (change.abs() > goal).any():
            return after
        age = (age + 1) * ((majorant * change * moved).sum(-1, keepdim=True) >= 0)
        ahead, point = torch.addcmul(after, age / (age + 3), moved), after
        now = slope(ahead)
    warnings.warn(
        "A block's subproblem did not reach its tolerance. Raise `proximal` or `tolerance`.",
        Notice,
        stacklevel=2,
    )
    return point
