"""Time, as the loops inside a long step see it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from teamrl.core.ranks import Ranks

SHARED_PERIOD = 8  # ticks between two looks at the time on several ranks, where each is a message


class OutOfTime(Exception):
    """Raised inside a step, which is then given up."""


class Clock:
    """Every long loop calls `tick`, which keeps the time limit and calls `on_tick`."""

    def __init__(self, ranks: Ranks, device: torch.device) -> None:
        self._ranks, self._device, self._end, self._ticks = ranks, device, math.inf, 0
        self.on_tick: Callable[[], None] = lambda: None

    @contextmanager
    def limit(self, seconds: float) -> Iterator[None]:
        """Within this block, `tick` raises once the seconds have passed."""
        self._end = time.perf_counter() + seconds
        try:
            yield
        finally:
            self._end = math.inf

    def tick(self, ahead: float = 0.0) -> None:
        """`ahead` is the seconds that the next piece of work will take, if it cannot be stopped."""
        self.on_tick()
        if self._end == math.inf:
            return
        self._ticks += 1
        if self._ranks.count > 1 and self._ticks % SHARED_PERIOD:
            return
        if self.agree(time.perf_counter() + ahead > self._end):
            raise OutOfTime

    def agree(self, flag: bool) -> bool:
        """True on any rank. Their clocks differ, so what depends on one is decided together."""
        if self._ranks.count == 1:
            return flag
        vote = torch.tensor(float(flag), dtype=torch.float64, device=self._device)
        return bool(self._ranks.peak(vote))
