"""The compact convex sets X_i and Y_j. Every method works along the last dimension."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle import inputs

_NEWTON_STEPS, _ROUNDING = 50, 1e-14  # for a scaled projection, which needs under ten


class ConvexSet(ABC):
    """A compact convex set. Subclass it to add your own, and set these three attributes."""

    size: int
    diameter: float
    reach: float
    """The largest norm of a point of the set, or a number above it."""

    takes_diagonal = False
    """Whether `project_scaled` accepts a different step for each entry."""

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def support(self, direction: Tensor) -> Tensor:
        """The largest ⟨direction, w⟩ over the set."""

    def project_scaled(self, point: Tensor, step: Tensor) -> Tensor:
        """The w in the set with the least Σ (w − point)²/step."""
        return self.project(point)


class Box(ConvexSet):
    """lower ≤ w ≤ upper. With two single numbers, `size` or the block's matrix gives the length.

    Example:
        >>> saddle.Box(0, 1, size=2).project(torch.tensor([3.0, 4.0]).double()).tolist()
        [1.0, 1.0]
    """

    takes_diagonal = True

    def __init__(self, lower: Any, upper: Any, size: int | None = None) -> None:
        names = [f"The {end} bound of a Box (the sets are compact)" for end in ("lower", "upper")]
        bounds = [inputs.array(lower, names[0]), inputs.array(upper, names[1])]
        lengths = [len(bound) for bound in bounds if bound.ndim]
        self.sized = size is not None or bool(lengths)
        self.size = inputs.count(max(lengths, default=1) if size is None else size, "A Box's size")
        self.lower = inputs.vector(bounds[0], names[0], self.size)
        self.upper = inputs.vector(bounds[1], names[1], self.size)
        if (empty := self.lower > self.upper).any():
            entry = int(empty.nonzero()[0])
            raise InputError(f"The Box is empty: at entry {entry}, lower is above upper.")
        self.diameter = float((self.upper - self.lower).norm())
        self.reach = float(torch.maximum(self.lower.abs(), self.upper.abs()).norm())

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.lower, self.upper)

    def support(self, direction: Tensor) -> Tensor:
        return torch.maximum(direction * self.lower, direction * self.upper).sum(-1)


class Simplex(ConvexSet):
    """w ≥ 0 with n entries that sum to 1.

    Example:
        >>> saddle.Simplex(2).project(torch.tensor([3.0, 4.0]).double()).tolist()
        [0.0, 1.0]
    """

    def __init__(self, n: int) -> None:
        self.size = inputs.count(n, "The size of a Simplex")
        self.diameter = math.sqrt(2) if n > 1 else 0.0
        self.reach = 1.0
        self._counts = torch.arange(1, n + 1, dtype=torch.float64, device="cpu")

    def project(self, point: Tensor) -> Tensor:
        ordered = point.sort(-1, descending=True).values
        # Without this shift, a point far from the origin would round away the sum of 1.
        top = ordered[..., :1]
        level = (((ordered - top).cumsum(-1) - 1) / self._counts).amax(-1, keepdim=True)
        return (point - top - level).clamp(min=0)

    def support(self, direction: Tensor) -> Tensor:
        return direction.amax(-1)


class Ball(ConvexSet):
    """‖w − centre‖ ≤ radius.

    Example:
        >>> saddle.Ball([0, 0], radius=2).diameter
        4.0
    """

    def __init__(self, centre: Any, radius: float) -> None:
        self.centre = inputs.vector(centre, "The centre of a Ball")
        self.radius = inputs.positive(radius, "The radius of a Ball", or_zero=True)
        self.size = inputs.count(len(self.centre), "The size of a Ball")
        self.diameter = 2 * self.radius
        self.reach = float(self.centre.norm()) + self.radius

    def project(self, point: Tensor) -> Tensor:
        return self.centre + _shorten(point - self.centre, self.radius)

    def support(self, direction: Tensor) -> Tensor:
        return direction @ self.centre + self.radius * direction.norm(dim=-1)


class Cone(ConvexSet):
    """A self-dual cone, cut by the ball of `radius` around the origin."""

    def __init__(self, n: int, radius: float) -> None:
        name = type(self).__name__
        self.size = inputs.count(n, f"The size of {name}")
        self.radius = self.reach = inputs.positive(radius, f"The radius of {name}", or_zero=True)
        # No two points of a self-dual cone are more than a right angle apart.
        self.diameter = self.radius * (math.sqrt(2) if n > 1 else 1.0)

    @abstractmethod
    def onto_cone(self, point: Tensor) -> Tensor:
        """The nearest point of the whole cone."""

    def project(self, point: Tensor) -> Tensor:
        return _shorten(self.onto_cone(point), self.radius)

    def support(self, direction: Tensor) -> Tensor:
        return self.radius * self.onto_cone(direction).norm(dim=-1)


class Orthant(Cone):
    """w ≥ 0 with n entries and ‖w‖ ≤ radius.

    Example:
        >>> saddle.Orthant(3, radius=10).size
        3
    """

    takes_diagonal = True

    def onto_cone(self, point: Tensor) -> Tensor:
        return point.clamp(min=0)

    def project_scaled(self, point: Tensor, step: Tensor) -> Tensor:
        point = self.onto_cone(point)
        if self.radius == 0 or not (point.norm(dim=-1) > self.radius).any():
            return _shorten(point, self.radius)
        # Newton's method on 1/‖w‖ finds the ball's multiplier from below, as in a trust region.
        price = torch.zeros_like(point[..., :1])
        for _ in range(_NEWTON_STEPS):
            shrunk = point / (1 + price * step)
            length = shrunk.norm(dim=-1, keepdim=True)
            outside = length > self.radius * (1 + _ROUNDING)
            if not outside.any():
                break
            slope = (shrunk**2 * step / (1 + price * step)).sum(-1, keepdim=True)
            price = price + torch.where(outside, (length / self.radius - 1) * length**2 / slope, 0)
        return _shorten(shrunk, self.radius)


class SecondOrderCone(Cone):
    """‖w[1:]‖ ≤ w[0] with n entries in all, and ‖w‖ ≤ radius.

    Example:
        >>> saddle.SecondOrderCone(3, radius=10).size
        3
    """

    def onto_cone(self, point: Tensor) -> Tensor:
        height, rest = point[..., :1], point[..., 1:]
        width = rest.norm(dim=-1, keepdim=True)
        rim = ((height + width) / 2).clamp(min=0)
        return torch.cat([torch.maximum(height, rim), _shorten(rest, rim)], -1)


def _shorten(point: Tensor, radius: Tensor | float) -> Tensor:
    length = point.norm(dim=-1, keepdim=True)
    return torch.where(length > radius, point * (radius / length), point)
