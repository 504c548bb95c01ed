"""The proximal terms h_i and g_j: convex functions that are known by their value and prox."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle import inputs
from teamrl.saddle.sets import Box, ConvexSet

_ALTERNATIONS, _ROUNDING = 1000, 1e-14  # Dykstra's converges slowly where two sets barely meet


class Term:
    """Your own convex term.

    `value(w)` is finite on the block's set. `prox(v, step)` returns the w with the least
    value(w) + ‖w − v‖²/(2·step), for a float `step`, and ignores the set.

    Example:
        >>> linear = saddle.Term(lambda w: w.sum(), lambda v, step: v - step)
    """

    size: int | None = None

    def __init__(
        self, value: Callable[[Tensor], Any], prox: Callable[[Tensor, float], Tensor]
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise InputError("A Term needs two functions: value(w) and prox(v, step).")
        self._value, self._prox = value, prox

    def value(self, point: Tensor) -> Tensor:
        """The term at a point."""
        return torch.as_tensor(self._value(point), dtype=point.dtype, device=point.device)

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        """The w with the least value(w) + ‖w − point‖²/(2·step)."""
        step = step.expand_as(point)
        if point.ndim > 1:
            return torch.stack([self.prox(*row) for row in zip(point, step, strict=True)])
        return self._prox(point.clone(), float(step[0]))

    def composes_with(self, domain: ConvexSet) -> bool:
        """Whether the prox within `domain` is the projection of the prox."""
        return False

    def subgradient(self, point: Tensor, near: Tensor) -> Tensor:
        """The subgradient that is closest to `near`. Only a term that composes needs it."""
        raise NotImplementedError


class L1(Term):
    """Σ weight·|w|, with one weight or one for each entry.

    Example:
        >>> sparse = saddle.L1([0.1, 0.2])
    """

    def __init__(self, weight: Any = 1.0) -> None:
        self.weight = inputs.array(weight, "The weight of L1")
        if self.weight.ndim > 1 or (self.weight < 0).any():
            raise InputError("The weight of L1 must be a number or a vector, and 0 or more.")
        self.size = len(self.weight) if self.weight.ndim else None

    def value(self, point: Tensor) -> Tensor:
        return (self.weight * point.abs()).sum(-1)

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        return point - point.clamp(-step * self.weight, step * self.weight)

    def composes_with(self, domain: ConvexSet) -> bool:
        return isinstance(domain, Box)

    def subgradient(self, point: Tensor, near: Tensor) -> Tensor:
        at_kink = near.clamp(-self.weight, self.weight)
        return torch.where(point == 0, at_kink, self.weight * point.sign())


class Quadratic(Term):
    """½ (w − centre)ᵀ weight (w − centre), where `weight` is a number, a diagonal or a matrix.

    Example:
        >>> near_one = saddle.Quadratic(2, centre=1)
    """

    def __init__(self, weight: Any = 1.0, centre: Any = 0.0) -> None:
        name = "The weight of Quadratic"
        self.weight = inputs.array(weight, name)
        self.centre = inputs.array(centre, "The centre of Quadratic")
        self.size = len(self.weight) if self.weight.ndim else None
        if self.centre.ndim:
            self.size = len(inputs.vector(centre, "The centre of Quadratic", self.size))
        self._axes: Tensor | None = None
        if self.weight.ndim > 1:
            inputs.eigenvalues(self.weight, name)
            values, self._axes = torch.linalg.eigh(self.weight)
            self.weight = values.clamp(min=0)
        elif (self.weight < 0).any():
            raise InputError(f"{name} must be 0 or more, or the term is not convex.")

    def _scaled(self, point: Tensor, factors: Tensor) -> Tensor:
        offset = point - self.centre
        if self._axes is None:
            return offset * factors
        return (offset @ self._axes * factors) @ self._axes.T

    def value(self, point: Tensor) -> Tensor:
        return ((point - self.centre) * self._scaled(point, self.weight)).sum(-1) / 2

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        return self.centre + self._scaled(point, 1 / (1 + step * self.weight))

    def composes_with(self, domain: ConvexSet) -> bool:
        if isinstance(domain, Box):
            return self._axes is None
        return self.weight.ndim == 0

    def subgradient(self, point: Tensor, near: Tensor) -> Tensor:
        return self._scaled(point, self.weight)


def split_prox(
    term: Term, domain: ConvexSet, point: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The prox of `term` within `domain`, by Dykstra's alternation.

    Also returns a point nearby and a subgradient of the term there, which is exact even if the
    alternation has not settled.
    """
    normal = torch.zeros_like(point)
    rounding = _ROUNDING * point.abs().max()
    for _ in range(_ALTERNATIONS):
        free = term.prox(point - normal, step)
        slope = point - normal - free
        inside = domain.project(point - slope)
        normal = point - slope - inside
        if not (inside - free).abs().max() > rounding:
            break
    return inside, free, slope / step
