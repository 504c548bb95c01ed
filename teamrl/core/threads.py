"""Use the cores that are free, and no more.

torch's threads wait for each other after every operation. If one of them has to share its core,
each wait lasts a time slice of the scheduler, and a solve is several times slower than on one
thread. So a small solve runs on one, and a large one on the cores that were lately idle.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import psutil
import torch
from threadpoolctl import ThreadpoolController

LEAST_SHARED = 200_000  # transitions; below this, torch's operations are too short to share out
PERIOD = 0.1  # seconds between two looks at the load, which the system counts in hundredths
SLACK = 0.3  # of a core: what may be in use on one that counts as free


@contextmanager
def free_cores(transitions: int, ranks: int = 1) -> Iterator[Callable[[], None]]:
    """Yields a function to call often. The caller's thread settings are back afterwards.

    Ranks keep the threads that they were given: they must all round alike.
    """
    with _SETTINGS.borrowed() as most:

        def follow() -> None:
            cores = min(_LOAD.free_cores(), most) if transitions >= LEAST_SHARED else 1
            if ranks == 1 and cores != torch.get_num_threads():
                torch.set_num_threads(cores)

        follow()
        yield follow


class _Settings:
    """Solves may overlap, in threads or in callbacks. BLAS has one setting, torch one a thread."""

    def __init__(self) -> None:
        self._lock, self._users, self._threads, self._stack = threading.Lock(), 0, 1, ExitStack()

    @contextmanager
    def borrowed(self) -> Iterator[int]:
        with self._lock:
            # Asking also makes torch set this thread up, which would later undo a change.
            threads = torch.get_num_threads()
            if self._users:  # it may have inherited another solve's lower count
                threads = max(threads, self._threads)
            else:
                self._threads = threads
                # Their idle threads would spin against torch's.
                self._stack.enter_context(_numpy_pools().limit(limits=1))
            self._users += 1
        try:
            yield threads
        finally:
            with self._lock:
                self._users -= 1
                torch.set_num_threads(threads)
                if not self._users:
                    self._stack.close()


_SETTINGS = _Settings()


@cache
def _numpy_pools() -> ThreadpoolController:
    """NumPy's and SciPy's own BLAS, which torch does not use."""
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[path for path in paths if "libscipy_openblas" in path])


class _Load:
    """It is kept between solves, so that a short one can go by the time before it."""

    def __init__(self) -> None:
        self._since, self._unclaimed, self._cores = time.perf_counter(), _unclaimed_seconds(), 1

    def free_cores(self) -> int:
        now = time.perf_counter()
        if now - self._since >= PERIOD:
            unclaimed = _unclaimed_seconds()
            self._cores = max(int((unclaimed - self._unclaimed) / (now - self._since) + SLACK), 1)
            self._since, self._unclaimed = now, unclaimed
        return self._cores


def _unclaimed_seconds() -> float:
    """The time so far, over the cores that we may run on, that no other process has used."""
    try:
        cores = psutil.cpu_times(percpu=True)
    except (OSError, psutil.Error):  # a sandbox may hide them, and one thread is the safe choice
        return 0.0
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(cores))
    return time.process_time() + sum(cores[i].idle for i in allowed if i < len(cores))


_LOAD = _Load()
