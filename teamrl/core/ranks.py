"""The only things that a solver does across processes. In one process they do nothing."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from torch import Tensor


class Ranks:
    """One process that holds every state.

    Over several, each holds whole teams. Its transitions have a column for each of its own
    states and then one for each *halo* state: another rank's state that it can move to.
    All ranks must make the same calls in the same order, so never branch on a local value.
    """

    count = 1
    index = 0

    def own_device(self, name: Any) -> Any:
        """The device that this rank uses, when all were given `name`."""
        return name

    def gather(self, own: Tensor) -> Tensor:
        """Values on own states, followed by their values on the halo."""
        return own

    def scatter(self, wide: Tensor) -> Tensor:
        """The adjoint of `gather`: what every rank holds for own states, added up.

        It may overwrite `wide`.
        """
        return wide

    def total(self, part: Tensor) -> Tensor:
        """The elementwise sum over ranks. It may overwrite `part`."""
        return part

    def peak(self, part: Tensor) -> Tensor:
        """The elementwise maximum over ranks. It may overwrite `part`."""
        return part

    def everyone(self, value: Any) -> list[Any]:
        """Each rank's `value`, which must be small and fit for JSON."""
        return [value]

    def first(self, work: Callable[[], Any]) -> Any:
        """Run `work` on rank 0 alone. All ranks get its value, through JSON, or its error."""
        with self.agreed():
            value = work() if self.index == 0 else None
        return self.everyone(value)[0]

    def agreed(self) -> AbstractContextManager[None]:
        """A block of local work. If it raises on one rank, it raises on all."""
        return nullcontext()

    def stoppable(self) -> AbstractContextManager[None]:
        """A block in which Ctrl-C on one rank interrupts all of them at the same place."""
        return nullcontext()

    def tidy(self) -> None:
        """Called between iterations, to give freed memory back."""

    def numbers(self, columns: np.ndarray) -> np.ndarray:
        """The whole model's indices of own and halo states."""
        return columns

    def own(self, table: np.ndarray) -> np.ndarray:
        """The own rows of an array over the whole model's states; any other array as it is."""
        return table

    def states(self, own: int) -> int:
        """The number of states in the whole model, of which this rank has `own`."""
        return own
