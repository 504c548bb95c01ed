"""What is known of the tensors within one call, so that a kink written by hand is recognised.

The root of a sum of squares is a norm, and the logarithm of a sum of exponentials a logsumexp.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from teamrl.utilities.kinks.rules import axes_of, rows_of


class Notes:
    """A tensor for each of some others, for as long as those are not changed in place."""

    def __init__(self) -> None:
        self._notes: dict[int, tuple[Tensor, int, Tensor]] = {}

    def set(self, x: Tensor, note: Tensor) -> None:
        self._notes[id(x)] = x, x._version, note  # x is held, so that its id stays its own

    def get(self, x: Any) -> Tensor | None:
        _, version, note = self._notes.get(id(x), (None, None, None))
        return note if note is not None and x._version == version else None


class Terms(Notes):
    """Of tensors that are Σ f(term), the terms along a last axis.

    `inverse` is f's, and `scaled(terms, c)` are the terms of c times the sum.
    """

    def __init__(
        self, inverse: Callable[[Tensor], Tensor], scaled: Callable[[Tensor, Tensor], Tensor]
    ) -> None:
        super().__init__()
        self._inverse, self._scaled = inverse, scaled

    def follow(self, name: str, result: Tensor, operands: list[Any], dim: Any) -> None:
        """Note the result of an operation, if it is such a sum too. `dim` is a reduction's."""
        noted = [self.get(x) for x in operands[:2]]
        if all(terms is None or not terms.numel() for terms in noted):
            return
        if name in ("sum", "mean") and (terms := noted[0]) is not None:
            rows = rows_of(terms, [*axes_of(terms[..., 0], dim), terms.ndim - 1])
            if name == "mean":
                rows = self._scaled(rows, rows.new_tensor(terms.shape[-1] / rows.shape[-1]))
            self.set(result, rows.reshape(*result.shape, -1))
        elif name in ("add", "radd", "mul", "rmul") and len(operands) == 2:
            self._combine(name.removeprefix("r"), result, operands, noted)

    def _combine(
        self, name: str, result: Tensor, operands: list[Any], noted: list[Tensor | None]
    ) -> None:
        """With another such sum, or with a constant that is not negative."""
        parts = [terms for terms in noted if terms is not None]
        if len(parts) == 1:
            other = operands[noted[0] is not None]
            constant = torch.as_tensor(other, dtype=result.dtype, device=result.device)[..., None]
            if constant.requires_grad or not (constant >= 0).all():
                return
            if name == "mul":
                parts = [self._scaled(parts[0], constant)]
            else:
                parts.append(self._inverse(constant))
        elif name == "mul":
            return
        self.set(result, torch.cat([part.expand(*result.shape, -1) for part in parts], -1))


def squares() -> Terms:
    return Terms(torch.sqrt, lambda terms, factor: terms * factor.sqrt())


def exponentials() -> Terms:
    return Terms(torch.log, lambda terms, factor: terms + factor.log())
