"""Step sizes and penalties as the user gives them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle import inputs
from teamrl.saddle.problem import Problem


class Grid:
    """One value of a parameter for each of several runs, which step together as one batch.

    Args:
        values: a list of numbers.

    Example:
        >>> method = saddle.EGMM.plain(saddle.Grid([3, 10, 30]), 3, 3)
    """

    def __init__(self, values: Any) -> None:
        self.values = inputs.vector(values, "A Grid")
        if not len(self.values) or (self.values <= 0).any():
            raise InputError("A Grid needs one or more positive values.")


def check_scalar(value: Any, name: str) -> None:
    if value is not None and not isinstance(value, Grid):
        inputs.positive(value, name)


def scalar(value: Any, device: torch.device) -> Tensor:
    """A number, or a column with one number for each run."""
    if isinstance(value, Grid):
        return value.values.to(device)[:, None]
    return torch.tensor(float(value), dtype=torch.float64, device=device)


def first_point(
    problem: Problem, start: Tensor | None, parameters: Iterable[Any], adapts: bool
) -> Tensor:
    """The start, with one row for each run if a parameter is a `Grid`."""
    point = problem.start if start is None else start
    parameters = list(parameters)
    runs = {len(value.values) for value in parameters if isinstance(value, Grid)}
    if not runs:
        return point
    if len(runs) > 1:
        raise InputError(f"Every Grid needs one value a run, but their lengths are {sorted(runs)}.")
    if adapts or any(value is None for value in parameters):
        raise InputError("A Grid needs the plain method: give every parameter, and adapt nothing.")
    return point.repeat(runs.pop(), 1)
