"""The only things that a solver does across processes. In one process they do nothing."""

from torch import Tensor


class Ranks:
    """One process that holds every state.

    Over several, each holds whole teams. Its transitions have a column for each of its own
    states and then one for each *halo* state: another rank's state that it can move to.
    """

    count = 1
    index = 0

    def gather(self, own: Tensor) -> Tensor:
        """Values on own states, followed by their values on the halo."""
        return own

    def scatter(self, wide: Tensor) -> Tensor:
        """The adjoint of `gather`: what every rank holds for own states, added up."""
        return wide

    def total(self, part: Tensor) -> Tensor:
        """The elementwise sum over ranks. It may overwrite `part`."""
        return part

    def peak(self, part: Tensor) -> Tensor:
        """The elementwise maximum over ranks. It may overwrite `part`."""
        return part
