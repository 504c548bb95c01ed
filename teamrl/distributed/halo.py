"""Which states a rank needs from the others, and the exchange of their values."""

import ctypes
import platform

import numpy as np
import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.distributed.group import Group

_BATCH = 2**20  # indices looked up at once, which bounds NumPy's temporary arrays
_ONCE = 2**16  # above any rank's index, so that one sum gives a state's owner and its claims


class Halo(Group):
    """The ranks of one model of `size` states, of which this one has `states`, ascending.

    `columns` are the states that its rows lead to. They are renumbered in place: own states
    first, and then the halo, by owner. `names` undoes that.
    """

    def __init__(self, states: np.ndarray, columns: np.ndarray, size: int) -> None:
        super().__init__()
        self._size, self._own = size, len(states)
        claims = np.zeros(size, np.int32)
        claims[states] = _ONCE + self.index
        self.add(claims)
        if (twice := np.flatnonzero(claims >= 2 * _ONCE)).size:
            raise InputError(f"The state with index {twice[0]} belongs to two teams.")
        batches = [columns[at : at + _BATCH] for at in range(0, len(columns), _BATCH)]
        foreign = [batch[claims[batch] != _ONCE + self.index] for batch in batches]
        halo, uses = np.unique(np.concatenate(foreign), return_counts=True)
        owners = claims[halo] - _ONCE
        # The halo's rows of Pᵀ are short, and multiply faster in runs of one length.
        halo = halo[np.lexsort((uses, owners))].astype(np.int64)
        self.names = np.concatenate([states, halo]).astype(columns.dtype)
        self._fetched: list[int] = np.bincount(owners, minlength=self.count).tolist()
        asked = self.deliver(np.split(halo, np.cumsum(self._fetched)[:-1]))
        self._lent = [len(wanted) for wanted in asked]

        place = claims
        place[self.names] = np.arange(len(self.names))
        for batch in batches:
            batch[:] = place[batch]
        self._boundary = torch.from_numpy(place[np.concatenate(asked)].astype(np.int64))

    def gather(self, own: Tensor) -> Tensor:
        wide = own.new_empty(len(self.names), *own.shape[1:])
        wide[: self._own] = own
        sent = own.index_select(0, self._boundary_on(own.device))
        self.swap(sent, self._lent, wide[self._own :], self._fetched)
        return wide

    def scatter(self, wide: Tensor) -> Tensor:
        wide = wide.contiguous()
        received = wide.new_empty(len(self._boundary), *wide.shape[1:])
        self.swap(wide[self._own :], self._fetched, received, self._lent)
        return wide[: self._own].index_add_(0, self._boundary_on(wide.device), received)

    def tidy(self) -> None:
        # A rank's vectors are small enough for glibc's heap, and own and halo lengths differ, so
        # the holes between them would grow with every iteration.
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)

    def numbers(self, columns: np.ndarray) -> np.ndarray:
        return self.names[columns]

    def own(self, table: np.ndarray) -> np.ndarray:
        return table[self.names[: self._own]] if table.shape[:1] == (self._size,) else table

    def states(self, own: int) -> int:
        return self._size

    def _boundary_on(self, device: torch.device) -> Tensor:
        """The own states that the other ranks need, in the order in which they are sent."""
        self._boundary = self._boundary.to(device)
        return self._boundary
