"""The checkpoint of several ranks. It is one process's file, so any number can resume it."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from teamrl.core.errors import InputError
from teamrl.distributed.shard import Shard
from teamrl.runs.checkpoint_file import CheckpointFile
from teamrl.runs.fingerprint import Fingerprint

_BLOCK = 2**20  # numbers that pass through rank 0 at once


class _Places(NamedTuple):
    """Where this rank's rows lie, ascending, among the `size` rows that one process would have."""

    own: np.ndarray
    size: int

    def blocks(self, width: int) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each block's length, the own rows that lie in it, and their places in it."""
        step = max(_BLOCK // width, 1)
        for start in range(0, self.size, step):
            rows = slice(*np.searchsorted(self.own, [start, start + step]))
            yield min(step, self.size - start), rows, self.own[rows] - start


class _Stream(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Iterator[np.ndarray]


class SharedCheckpoint(CheckpointFile):
    """Rank 0 writes it block by block, and each rank reads its own rows."""

    def __init__(self, path: Path, prints: Fingerprint, seconds: float, shard: Shard) -> None:
        super().__init__(path, prints, seconds)
        self._shard, self._ranks, self._resumed = shard, shard.ranks, False
        self._readers = shard.ranks.count
        own, counts = shard.states[shard.reached], shard.available[shard.reached].sum(1)
        pairs = np.zeros(shard.ranks.states(shard.n_states), np.int32)
        pairs[own] = counts
        ends = np.cumsum(shard.ranks.add(pairs))
        self._firsts, self._counts, self._pairs = ends[own] - counts, counts, int(ends[-1])
        np.cumsum(pairs > 0, out=ends)
        self._states = _Places(ends[own] - 1, int(ends[-1]))

    def create(self) -> None:
        self._ranks.first(lambda: super(SharedCheckpoint, self)._write({}))

    def check(self) -> None:
        self._resumed = True
        with self._ranks.agreed():
            if not self.path.exists():
                raise InputError(
                    f"Rank {self._ranks.index} cannot see {self.path}. To be resumed, a run "
                    "folder must be on a file system that all hosts share."
                )
            super().check()

    def load(self) -> dict[str, np.ndarray] | None:
        if not self._resumed:
            return None
        with self._ranks.agreed():
            arrays = super().load()
        if arrays and not all(self._ranks.everyone(bool(len(self._counts)))):
            # The solver's vectors do not cover the idle state of a rank that no policy reaches.
            return {name: array for name, array in arrays.items() if not name.endswith("@stepper")}
        return arrays

    def _write(self, arrays: dict[str, Any]) -> None:
        streams = {}
        for name, array in arrays.items():
            if places := self._places(name):
                shape = (places.size, *array.shape[1:])
                streams[name] = _Stream(shape, array.dtype, self._blocks(array, places))
        with self._ranks.agreed():
            try:
                if self._ranks.index == 0:
                    super()._write(arrays | streams)
            finally:
                # This is how the others send, and how rank 0 keeps in step if its disk fails.
                for stream in streams.values():
                    for _ in stream.blocks:
                        pass

    def _put(self, member: IO[bytes], array: Any) -> None:
        if not isinstance(array, _Stream):
            super()._put(member, array)
            return
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
        np.lib.format.write_array_header_1_0(member, header)
        for block in array.blocks:
            member.write(block.data)

    def _blocks(self, array: np.ndarray, places: _Places) -> Iterator[np.ndarray]:
        width = math.prod(array.shape[1:])
        for length, rows, within in places.blocks(width):
            parts = zip(
                self._ranks.to_first(within), self._ranks.to_first(array[rows]), strict=True
            )
            block = np.empty((length, width), array.dtype)
            for where, values in parts:
                block[where] = values.reshape(-1, width)
            yield block

    def _get(self, member: IO[bytes], name: str) -> np.ndarray:
        if not (places := self._places(name)):
            return super()._get(member, name)
        np.lib.format.read_magic(member)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
        if shape[0] != places.size or by_column:
            raise ValueError(f"{name} has the wrong shape")
        width = math.prod(shape[1:])
        own = np.empty((len(places.own), width), dtype)
        for length, rows, within in places.blocks(width):
            size = length * width * dtype.itemsize
            # Rank 0 reads it all, so that the archive's checksum is verified.
            if len(within) or self._ranks.index == 0:
                own[rows] = np.frombuffer(member.read(size), dtype).reshape(length, width)[within]
            else:
                member.seek(size, 1)
        if not len(own):  # the idle state has no visits, and any policy
            actions = int(self._shard.available[0].sum())
            own = np.full((actions, width), 1 / actions)
            own = own if name.startswith("pair.") else 0 * own[:1]
        return own.reshape(-1, *shape[1:])

    def _places(self, name: str) -> _Places | None:
        if not name.startswith("pair."):
            return self._states if name.startswith("state.") else None
        counts = self._counts
        shifts = np.repeat(self._firsts - np.cumsum(counts) + counts, counts)
        return _Places(shifts + np.arange(len(shifts)), self._pairs)
