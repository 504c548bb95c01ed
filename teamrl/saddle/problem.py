"""The affinely constrained multi-block saddle point problem."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle.blocks import Block, Side
from teamrl.saddle.coupling import Blocks, Coupling, join
from teamrl.saddle.operators import Operator


class Point(NamedTuple):
    """The four groups of the paper's z, each with its blocks end to end.

    `x_multiplier` is λ, of Ax = a, and `y_multiplier` is μ, of By = b. The solvers keep z as one
    vector in this order, so the groups that ranks may share out come first.
    """

    x: Tensor
    x_multiplier: Tensor
    y: Tensor
    y_multiplier: Tensor


class Problem:
    """min over x, max over y of Φ = Σ h_i(x_i) + Ψ(x, y) − Σ g_j(y_j), with Ax = a and By = b.

    Args:
        x, y: the `Block`s of each side. Without y the problem is a minimisation.
        coupling: Ψ, a torch function of two lists of float64 vectors that returns a scalar, or a
            `Coupling`.
        a, b: the right sides of the constraints.
        x_cone, y_cone: "nonnegative" or "second-order". Then a − Ax, or b − By, must lie in that
            cone instead.
        device: where the blocks are kept.
        operator: for EGMM, it may stand for A in place of the blocks' matrices.
        reduce: sums a tensor over the processes, if each holds only its share of x and λ.

    Raises:
        InputError: if the sizes do not agree.

    Example:
        >>> players = [saddle.Block(saddle.Simplex(2))], [saddle.Block(saddle.Simplex(2))]
        >>> problem = saddle.Problem(*players, lambda x, y: x[0] @ y[0])
    """

    def __init__(
        self,
        x: Sequence[Block],
        y: Sequence[Block] = (),
        coupling: Callable[[Blocks, Blocks], Tensor] | Coupling | None = None,
        *,
        a: Any = None,
        b: Any = None,
        x_cone: str | None = None,
        y_cone: str | None = None,
        device: torch.device | str = "cpu",
        operator: Operator | None = None,
        reduce: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        try:
            self.device = torch.zeros(0, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(f"Device {device!r} cannot hold float64 tensors: {error}") from error
        self.x = Side("x", "a", x, a, x_cone, self.device, operator)
        self.y = Side("y", "b", y, b, y_cone, self.device)
        if not self.x.parts:
            raise InputError("x needs at least one Block.")
        if any(part.local for part in self.y.parts):
            raise InputError("Only blocks of x may have a `local` function. Use the coupling.")
        if not (coupling is None or isinstance(coupling, Coupling) or callable(coupling)):
            raise InputError("The coupling must be a function of the two lists x and y.")
        self.coupling = Coupling(coupling) if callable(coupling) else coupling
        self.reduce = reduce or (lambda total: total)
        self.sizes = [self.x.size, self.x.rows, self.y.size, self.y.rows]
        self.start = torch.cat(
            [self.x.start, 0 * self.x.target, self.y.start, 0 * self.y.target],
        )

    def split(self, z: Tensor) -> Point:
        """A whole point as its parts: x, its multiplier, y, and y's multiplier."""
        return Point(*z.split_with_sizes(self.sizes, -1))

    def totals(self, entries: Tensor) -> Tensor:
        """The sum over each of the four groups, on all processes together."""
        sums = torch.stack([group.sum(-1) for group in self.split(entries)])
        return torch.cat([self.reduce(sums[:2].clone()), sums[2:]])

    def total(self, entries: Tensor) -> Tensor:
        """The sum along a vector shaped like z, on all processes together."""
        shared = self.x.size + self.x.rows
        return self.reduce(entries[..., :shared].sum(-1)) + entries[..., shared:].sum(-1)

    def smooth_value(self, x: Tensor, y: Tensor) -> float:
        """Φ without the proximal terms."""
        xs, ys = self.x.blocks(x.clone()), self.y.blocks(y.clone())
        pairs = zip(self.x.parts, xs, strict=False)
        with torch.no_grad():
            value = sum(float(part.local.value([xi], ys)) for part, xi in pairs if part.local)
            return value + (float(self.coupling.value(xs, ys)) if self.coupling else 0.0)

    def value(self, x: Tensor, y: Tensor) -> float:
        """Φ(x, y)."""
        return self.smooth_value(x, y) + self.x.terms(x) - self.y.terms(y)

    def gradients(self, x: Tensor, y: Tensor, sides: str, local: bool = True) -> list[Tensor]:
        """Ψ's gradient for each letter of `sides`; with `local`, the local functions' too."""
        xs, ys = self.x.blocks(x), self.y.blocks(y)
        if self.coupling is None:
            found = [torch.zeros_like(x if side == "x" else y) for side in sides]
        else:
            pairs = zip(sides, self.coupling.gradients(xs, ys, sides), strict=True)
            found = [(self.x if side == "x" else self.y).padded(g) for side, g in pairs]
        for part, at in zip(self.x.parts, self.x.slices, strict=True):
            if local and part.local:
                extra = part.local.gradients([x[..., at]], ys, sides)
                if sides[0] == "x":
                    found[0] = found[0].clone()
                    found[0][..., at] += extra[0]
                if sides[-1] == "y":
                    found[-1] = found[-1] + self.y.padded(extra[-1])
        return found

    def curvature(self, x: Tensor, y: Tensor) -> Tensor | None:
        """The diagonal that the coupling asks to have added to x's proximal matrix."""
        if self.coupling is None or self.coupling.curvature is None:
            return None
        blocks = self.coupling.curvature(self.x.blocks(x), self.y.blocks(y))
        diagonal = self.x.padded(join(blocks, x)).clone()
        for part, at in zip(self.x.parts, self.x.slices, strict=True):
            if not part.takes_diagonal:
                diagonal[..., at] = diagonal[..., at].amax(-1, keepdim=True)
        return diagonal

    def field(self, z: Tensor) -> Tensor:
        """The paper's F(z) = (∇ₓΨ − Aᵀλ, Ax − a, −∇ᵧΨ − Bᵀμ, By − b)."""
        x, x_multiplier, y, y_multiplier = self.split(z)
        along_x, along_y = self.gradients(x, y, "xy")
        if self.x.rows:
            along_x = along_x - self.x.operator.adjoint(x_multiplier)
        if self.y.rows:
            along_y = along_y + self.y.operator.adjoint(y_multiplier)
        return torch.cat([along_x, self.x.residual(x), -along_y, self.y.residual(y)], -1)

    def project(self, z: Tensor) -> Tensor:
        """z with x and y in their sets, which an average can leave by rounding."""
        point = self.split(z)
        return torch.cat(point._replace(x=self.x.project(point.x), y=self.y.project(point.y)), -1)

    def descend(self, z: Tensor, direction: Tensor, step: Tensor) -> Tensor:
        """The w in Z with the least R(w) + ‖w − (z − step·direction)‖² in the metric 1/step."""
        result = torch.addcmul(z, step, direction, value=-1)
        moved, steps = self.split(result), self.split(step)
        moved.x.copy_(self.x.prox(moved.x, steps.x))
        moved.y.copy_(self.y.prox(moved.y, steps.y))
        return result
