"""Run a generator in a fresh process, so that solvers share no libraries, threads or memory."""

import multiprocessing
import re
import resource
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Deadline:
    """Yielded by a job: kill it unless it yields again within this time."""

    seconds: float | None


class JobError(Exception):
    """The job raised an error, or its process died."""


def isolated(job: Callable[..., Iterator[Any]], *arguments: Any) -> Iterator[Any]:
    """What `job(*arguments)` yields. Raises TimeoutError if it misses its own `Deadline`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, job, arguments))
    process.start()
    theirs.close()
    patience = None
    try:
        while ours.poll(patience):
            try:
                item = ours.recv()
            except EOFError:
                process.join()
                raise JobError(f"its process ended with code {process.exitcode}") from None
            if item is None:
                return
            if isinstance(item, JobError):
                raise item
            patience = item.seconds if isinstance(item, Deadline) else None
            if not isinstance(item, Deadline):
                yield item
        raise TimeoutError
    finally:
        process.kill()
        process.join()
        ours.close()


def _serve(pipe: Connection, job: Callable[..., Iterator[Any]], arguments: tuple) -> None:
    warnings.simplefilter("ignore")
    try:
        for item in job(*arguments):
            pipe.send(item)
        pipe.send(None)
    except Exception:
        pipe.send(JobError(traceback.format_exc()))


def peak_mb(children: bool = False) -> float:
    """The most memory that this process, or any of its children, has had resident."""
    status = Path("/proc/self/status")
    # On Linux getrusage starts from the parent's peak, which here includes torch.
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    if found and not children:
        return int(found[1]) * 1024 / 1e6
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
