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

from teamrl.core.errors import InputError, Notice
from teamrl.saddle import inputs
from teamrl.saddle.blocks import Part, Side
from teamrl.saddle.operators import Matrix
from teamrl.saddle.parameters import Grid, scalar
from teamrl.saddle.sets import Box

Slope = Callable[[Tensor], Tensor]
_NEWTON_SIZE = 256  # entries, up to which a dense solve costs less than gradient steps
_NEWTON_STEPS, _GRADIENT_STEPS, _BACKTRACKS = 60, 20_000, 100  # far more than a sound case takes
_BOLD_STEPS = 7  # Newton steps that need not descend; one that has not ended by then may be cycling
_LENGTHS = (1, 0.5, 0.2, 0.05)  # of the Newton step, tried together after those
_MAJORANT_SLACK = 1.01  # a curvature this near the majorant counts as under it
_MAJORANT_GROWTH = 1.5  # times the excess, so that one raise is usually enough
_FLAT, _FLAT_CLOSED_FORM = 1e-12, 1e-100  # the least curvature, which keeps a step finite
_ROUNDING = 1e-14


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
    def _factors(self) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """For each run: the last mask of free entries, their indices, and Q's factor on them."""
        return {}

    def solve(self, free: Tensor, right: Tensor, runs: list[int]) -> Tensor:
        """Q⁻¹·right on the free entries of these runs, and 0 elsewhere."""
        result = torch.zeros_like(right)
        masks, rights, results = (rows.view(-1, right.shape[-1]) for rows in (free, right, result))
        for run in runs:
            mask = masks[run]
            if run not in self._factors or not torch.equal(self._factors[run][0], mask):
                index = mask.nonzero()[:, 0]
                factor = torch.linalg.cholesky_ex(self._dense(run, index, rights).T).L
                self._factors[run] = mask, index, factor
            _, index, factor = self._factors[run]
            solution = torch.cholesky_solve(rights[run].index_select(0, index)[:, None], factor)
            results[run].index_copy_(0, index, solution[:, 0])
        # A singular Q gives no step, and the gradient steps take over.
        return result.nan_to_num_(0, 0, 0)

    def _dense(self, run: int, index: Tensor, like: Tensor) -> Tensor:
        result = self.diagonal.expand_as(like)[run].index_select(0, index).diag()
        if self.columns is not None and self.penalty is not None:
            gram = self.columns.gram.index_select(0, index).gather(1, index.expand_as(result))
            result.addcmul_(gram, self.penalty.expand_as(like)[run, 0])
        return result if self.full is None else result + self.full[index[:, None], index]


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
        step = 1 / majorant.clamp(min=_FLAT_CLOSED_FORM)
        return block.prox(torch.addcmul(centre, step, gradient, value=-1), step)

    def slope(w: Tensor) -> Tensor:
        result = gradient + metric.apply(w - centre)
        return result if smooth is None else result + smooth(w)

    majorant = majorant.clamp(min=_FLAT)
    now = gradient if smooth is None else gradient + smooth(centre)
    rounding = _ROUNDING * _largest(centre.abs() + (gradient / majorant).abs())
    first = block.prox(centre - now / majorant, 1 / majorant)
    target = torch.maximum(tolerance * _largest(first - centre), rounding)
    point = centre
    if block.box is not None and metric.lasts and centre.shape[-1] <= _NEWTON_SIZE:
        point, now, solved = _active_set(block.box, metric, slope, centre, now, target)
        if solved:
            return point
    if smooth is None:
        return _accelerated(block, slope, point, now, majorant, target)
    # The smooth part's curvature is unknown, and the first step means nothing until it is found.
    majorant, first = _backtrack(block, slope, point, now, majorant, rounding)
    if point is centre:
        target = torch.maximum(tolerance * _largest(first - centre), rounding)
    return _accelerated(block, slope, point, now, majorant, target, backtracks=True)


def _largest(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1, keepdim=True)


def _active_set(
    box: Box,
    metric: Metric,
    slope: Slope,
    point: Tensor,
    now: Tensor,
    target: Tensor,
) -> tuple[Tensor, Tensor, bool]:
    """The primal-dual active set method. It may cycle, so later steps are made to descend."""
    step = 1 / metric.majorant.clamp(min=_FLAT)
    for attempt in range(_NEWTON_STEPS):
        trial = torch.addcmul(point, step, now, value=-1)
        inside = box.project(trial)
        unsolved = _largest(inside - point) > target
        if not unsolved.any():
            return box.project(point), now, True
        free = inside == trial
        pinned = torch.where(free, 0.0, inside - point)
        runs = unsolved.view(-1).nonzero()[:, 0].tolist()
        right = now + metric.apply(pinned) if pinned.any() else now
        change = pinned - metric.solve(free, right, runs)
        if attempt >= _BOLD_STEPS:
            change = _descent(box, metric, point, now, change, inside - point)
        point = torch.where(unsolved, point + change, point)
        if attempt == _BOLD_STEPS - 1:
            point = box.project(point)
        now = slope(point)
    point = box.project(point)
    return point, slope(point), False


def _descent(
    box: Box, metric: Metric, point: Tensor, now: Tensor, newton: Tensor, safe: Tensor
) -> Tensor:
    """The best, for the quadratic, of some projected parts of the Newton step and the safe step."""
    parts = [box.project(point + part * newton) - point for part in _LENGTHS]
    changes = torch.stack([*parts, safe])
    products = torch.stack([metric.apply(change) for change in changes])
    best = (changes * (now + products / 2)).sum(-1, keepdim=True).argmin(0, keepdim=True)
    return changes.take_along_dim(best, 0)[0]


def _backtrack(
    block: Part | Side, slope: Slope, point: Tensor, now: Tensor, majorant: Tensor, small: Tensor
) -> tuple[Tensor, Tensor]:
    """Raise `majorant` until it bounds the curvature along its own step. Return it and the step."""
    for _ in range(_BACKTRACKS):
        after = block.prox(point - now / majorant, 1 / majorant)
        change = after - point
        excess = ((slope(after) - now - _MAJORANT_SLACK * majorant * change) * change).sum(
            -1, keepdim=True
        )
        low = (excess > 0) & (_largest(change) > small)
        if not low.any():
            break
        majorant = majorant + torch.where(
            low, _MAJORANT_GROWTH * excess / (change**2).sum(-1, keepdim=True), 0
        )
    return majorant, after


def _accelerated(
    block: Part | Side,
    slope: Slope,
    point: Tensor,
    now: Tensor,
    majorant: Tensor,
    target: Tensor,
    backtracks: bool = False,
) -> Tensor:
    """FISTA, whose momentum starts again whenever it points uphill."""
    ahead, age, step = point, torch.zeros_like(target), 1 / majorant
    for _ in range(_GRADIENT_STEPS):
        if backtracks:
            majorant, after = _backtrack(block, slope, ahead, now, majorant, target)
        else:
            after = block.prox(torch.addcmul(ahead, step, now, value=-1), step)
        change, moved = after - ahead, after - point
        if not (change.abs() > target).any():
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
