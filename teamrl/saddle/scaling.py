"""Diagonal scaling, and the first guess at the weights of the four groups of z."""

import math

import torch
from torch import Tensor

from teamrl.saddle.blocks import Side
from teamrl.saddle.problem import Problem

_LEAST_COLUMN = 0.1  # of the mean. A column that A hardly sees would take steps too long for Ψ.
_FEASIBLE = 1e-9  # of a set's span: so small a residual says nothing of how far x must move
_LEAST_FORCE = 0.1  # of the gradient that the objective's size suggests


def diagonal_scaling(problem: Problem) -> Tensor:
    """A metric in which ‖A‖ and ‖B‖ are at most 1, whatever the units of their rows."""
    groups = [*_side_scaling(problem.x), *_side_scaling(problem.y)]
    return torch.cat(groups)


def _side_scaling(side: Side) -> tuple[Tensor, Tensor]:
    units = torch.ones_like(side.start)
    if not side.rows:
        return units, side.target
    if side.cone is not None:
        # A slack is measured in the units of its row.
        units[-side.rows :] = 0
        units[-side.rows :] = _or_one(side.operator.row_sums(units))
    rows = _or_one(side.operator.row_sums(units))
    # Schur's test bounds the norm by 1 for any positive `units`.
    columns = side.operator.column_sums(1 / rows) / units
    own = columns[: side.slices[side.visible - 1].stop]
    if side.has_matrices:
        own.clamp_(min=_LEAST_COLUMN * float(own.mean()))
    columns = _or_one(columns)
    for part, at in zip(side.parts, side.slices, strict=True):
        if not part.takes_diagonal:
            columns[at] = columns[at].max()
    return columns, rows**2


def _or_one(sums: Tensor) -> Tensor:
    return torch.where(sums > 0, sums, 1.0)


def first_weights(problem: Problem, z: Tensor, scale: Tensor, distances: Tensor | None) -> Tensor:
    """Weights under which every group seems equally far from the solution, and a step of 1 long."""
    forces = problem.totals(problem.field(z) ** 2 / scale).sqrt().nan_to_num(0, 0).tolist()
    if distances is None:
        lengths = _guess_lengths(problem, scale, forces)
    else:
        lengths = problem.totals(distances**2 * scale).sqrt().tolist()
    lengths = [length if length > 0 else 1.0 for length in lengths]
    energy = sum(force * length for force, length in zip(forces, lengths, strict=True)) or 1.0
    return z.new_tensor([energy / length**2 for length in lengths])


def _guess_lengths(problem: Problem, scale: Tensor, forces: list[float]) -> list[float]:
    """A variable must mend its residual, or cross its set; a multiplier must match a gradient."""
    widths = problem.split(entries := torch.zeros_like(scale))
    for side, width in ((problem.x, widths.x), (problem.y, widths.y)):
        for part, at in zip(side.parts[: side.visible], side.slices, strict=False):
            width[at] = part.set.diameter / math.sqrt(part.size)
    spans = problem.totals(entries**2 * scale).sqrt().tolist()
    lengths = []
    for variable, multiplier in ((0, 1), (2, 3)):
        span, residual = spans[variable] / 2, forces[multiplier]
        lengths += [
            math.sqrt(span * residual) if residual > _FEASIBLE * span else span,
            forces[variable],
        ]
    # Where a gradient is 0 at the start, the other side's tells the size of the objective.
    energy = lengths[0] * lengths[1] + lengths[2] * lengths[3]
    for variable in (0, 2):
        if lengths[variable] > 0:
            least = _LEAST_FORCE * energy / lengths[variable] if energy else lengths[variable]
            lengths[variable + 1] = max(lengths[variable + 1], least)
    return lengths
