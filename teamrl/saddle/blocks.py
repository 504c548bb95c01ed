"""One block of variables, and one player's side: its blocks and their affine constraint."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl.core.errors import InputError, unknown
from teamrl.saddle import inputs
from teamrl.saddle.coupling import Blocks, Coupling, join
from teamrl.saddle.operators import Matrix, Operator, spectral_norm
from teamrl.saddle.sets import Box, Cone, ConvexSet, Orthant, SecondOrderCone
from teamrl.saddle.terms import Term, split_prox

CONES: dict[str, Callable[[int, float], Cone]] = {
    "nonnegative": Orthant,
    "second-order": SecondOrderCone,
}


@dataclass(frozen=True, eq=False)
class Block:
    """A vector x_i or y_j in `set`, with its columns A_i or B_j of the constraint.

    `term` is the proximal term h_i or g_j. `local(x_i, y)`, for blocks of x, is a part of h_i
    that depends on the list y and is smooth in x_i; as a `Coupling` it gets the list [x_i].
    `start` is the first iterate, by default the point of the set nearest the origin.

    Args:
        matrix: A_i or B_j, dense or sparse. With none, the block is not in the constraint.

    Example:
        >>> block = saddle.Block(saddle.Box(0, 1), [[1, 1]], saddle.L1(0.1))
    """

    set: ConvexSet
    matrix: Any = None
    term: Term | None = None
    _: KW_ONLY
    local: Callable[[Tensor, Blocks], Tensor] | Coupling | None = None
    start: Any = None


class Part:
    """A `Block` that has been checked and put on a device."""

    def __init__(self, block: Block, name: str, device: torch.device) -> None:
        if not isinstance(block, Block) or not isinstance(block.set, ConvexSet):
            raise InputError(f"{name} must be a Block of a set, such as Block(Simplex(3)).")
        domain, term, local = block.set, block.term, block.local
        self.columns = None
        if block.matrix is not None:
            self.columns = inputs.matrix(block.matrix, f"The matrix of {name}")
            width = self.columns.shape[1]
            if isinstance(domain, Box) and not domain.sized:
                domain = Box(domain.lower[0], domain.upper[0], width)
            if width != domain.size:
                raise InputError(
                    f"The matrix of {name} has {width} columns, but its set has size {domain.size}."
                )
        if term is not None and not isinstance(term, Term):
            raise InputError(f"The term of {name} must be L1, Quadratic or Term(value, prox).")
        if term is not None and term.size not in (None, domain.size):
            raise InputError(f"The term of {name} has size {term.size}, its set {domain.size}.")
        self.name, self.size = name, domain.size
        self.set = inputs.moved(domain, device)
        self.term = None if term is None else inputs.moved(term, device)
        self.local: Coupling | None = None
        if isinstance(local, Coupling):
            self.local = local
        elif local is not None:
            self.local = Coupling(lambda x, y: local(x[0], y))
        start = 0.0 if block.start is None else block.start
        start = inputs.vector(start, f"The start of {name}", self.size)
        self.start = self.set.project(start.to(device))
        self.box = self.set if isinstance(self.set, Box) and term is None else None
        self.takes_diagonal = domain.takes_diagonal and (
            term is None or (isinstance(domain, Box) and term.composes_with(domain))
        )

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        """The w in the set with the least term(w) + ‖w − point‖²/(2·step)."""
        if self.term is None:
            return self.set.project_scaled(point, step)
        if self.term.composes_with(self.set):
            return self.set.project(self.term.prox(point, step))
        return split_prox(self.term, self.set, point, step)[0]

    def minorant(self, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """A plane below the term, as its slope and its distance below the term at `point`.

        It is tight if `point` minimises the term plus ⟨gradient, ·⟩ over the set.
        """
        if self.term is None:
            return torch.zeros_like(point), point.new_zeros(())
        if self.term.composes_with(self.set):
            return self.term.subgradient(point, -gradient), point.new_zeros(())
        step = 1 / (1 + gradient.norm())
        _, touch, slope = split_prox(self.term, self.set, point - step * gradient, step)
        return slope, self.term.value(point) - self.term.value(touch) - slope @ (point - touch)


class Side:
    """One player's blocks, end to end in one vector, and the constraint M·vector = target.

    A cone adds the paper's slack as a last block, which the coupling never sees.
    """

    def __init__(
        self,
        name: str,
        target_name: str,
        blocks: Sequence[Block],
        target: Any,
        cone: str | None,
        device: torch.device,
        operator: Operator | None = None,
    ) -> None:
        if not isinstance(blocks, Sequence):
            raise InputError(f"{name} must be a list of Blocks.")
        self.device = device
        self.parts = [Part(block, f"{name}[{i}]", device) for i, block in enumerate(blocks)]
        self.visible = len(self.parts)
        heights = [part.columns.shape[0] for part in self.parts if part.columns is not None]
        if target is None and (heights or cone or operator):
            raise InputError(f"The constraint on {name} needs its right side, `{target_name}`.")
        if target is not None and not heights and operator is None:
            raise InputError(f"`{target_name}` is given, but no block of {name} has a matrix.")
        if operator is not None and (heights or cone):
            raise InputError("An operator takes the place of the blocks' matrices and of a cone.")
        target = [] if target is None else target
        self.target = inputs.vector(target, f"`{target_name}`", next(iter(heights), None))
        self.target = self.target.to(device)
        self.rows = len(self.target)
        self.columns = [self._columns_of(part) for part in self.parts]
        self.cone = None if cone is None else self._add_slack(name, cone)

        self.sizes = [part.size for part in self.parts]
        self.size = sum(self.sizes)
        self.slices = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]
        self.diameter = math.hypot(*(part.set.diameter for part in self.parts[: self.visible]))
        self.takes_diagonal = all(part.takes_diagonal for part in self.parts)
        self.has_matrices = operator is None
        self.operator = operator or Matrix(self._stacked(), device)
        self.start = self.fill_slack(join([part.start for part in self.parts], self.target))
        self.box = None
        boxes = [part.box for part in self.parts if part.box is not None]
        if boxes and len(boxes) == len(self.parts):
            lower, upper = zip(*((box.lower, box.upper) for box in boxes), strict=True)
            self.box = inputs.moved(Box(torch.cat(lower), torch.cat(upper)), device)

    def _columns_of(self, part: Part) -> sp.csr_array:
        if part.columns is None:
            return sp.csr_array((self.rows, part.size))
        if part.columns.shape[0] != self.rows:
            raise InputError(
                f"The matrix of {part.name} has {part.columns.shape[0]} rows, not {self.rows}."
            )
        return part.columns

    def _stacked(self) -> sp.csr_array:
        return sp.hstack(self.columns, format="csr") if self.columns else sp.csr_array((0, 0))

    def _add_slack(self, name: str, kind: str) -> Cone:
        if kind not in CONES:
            raise unknown(f"{name}_cone", kind, CONES)
        # The largest norm in each set, not its diameter: a set may lie far from the origin.
        radius = float(self.target.norm()) + sum(
            spectral_norm(columns) * part.set.reach
            for columns, part in zip(self.columns, self.parts, strict=True)
        )
        cone = CONES[kind](self.rows, radius)
        self.parts.append(Part(Block(cone), f"the slack of {name}", self.device))
        self.columns.append(sp.eye_array(self.rows, format="csr"))
        return cone

    @cached_property
    def matrices(self) -> list[Matrix]:
        """Each block's own columns."""
        return [Matrix(columns, self.device) for columns in self.columns]

    @cached_property
    def norm(self) -> float:
        return spectral_norm(self._stacked())

    def blocks(self, vector: Tensor) -> Blocks:
        """Views of the user's blocks, without the slack."""
        if len(self.parts) == 1:
            return [vector]
        return list(vector.split_with_sizes(self.sizes, -1)[: self.visible])

    def padded(self, gradient: Tensor) -> Tensor:
        """A gradient over the user's blocks, with zeros for the slack."""
        return gradient if self.cone is None else torch.nn.functional.pad(gradient, (0, self.rows))

    def residual(self, vector: Tensor) -> Tensor:
        return self.operator.apply(vector) - self.target if self.rows else vector[..., :0]

    def fill_slack(self, vector: Tensor) -> Tensor:
        """`vector` with the slack that fits its other blocks best."""
        if self.cone is None:
            return vector
        slack = self.cone.project(vector[..., -self.rows :] - self.residual(vector))
        return torch.cat([vector[..., : -self.rows], slack], -1)

    def prox(self, point: Tensor, step: Tensor) -> Tensor:
        """Each block's prox. The step may vary within a block only if it `takes_diagonal`."""
        if self.box is not None:
            return self.box.project(point)
        if len(self.parts) == 1:
            return self.parts[0].prox(point, step)
        step = step.expand_as(point)
        pairs = zip(self.parts, self.slices, strict=True)
        return join([part.prox(point[..., at], step[..., at]) for part, at in pairs], point)

    def project(self, point: Tensor) -> Tensor:
        pairs = zip(self.parts, self.slices, strict=True)
        return join([part.set.project(point[..., at]) for part, at in pairs], point)

    def support(self, direction: Tensor) -> float:
        pairs = zip(self.parts, self.slices, strict=True)
        return sum(float(part.set.support(direction[at])) for part, at in pairs)

    def terms(self, vector: Tensor) -> float:
        pairs = zip(self.parts, self.slices, strict=True)
        return sum(float(part.term.value(vector[at])) for part, at in pairs if part.term)
