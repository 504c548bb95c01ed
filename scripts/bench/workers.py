"""Run a generator in a fresh process, so that solvers share no libraries, threads or memory."""

import gc
import multiprocessing
import re
import resource
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib import import_module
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
    return _watch(multiprocessing.get_context("spawn"), job, arguments)


def forked(
    modules: tuple[str, ...], job: Callable[..., Iterator[Any]], *arguments: Any
) -> Iterator[Any]:
    """As `isolated`, in a copy of an idle process that has imported `modules` and nothing more.

    Importing torch or CVXPY takes longer than most runs do.
    """
    if sys.platform != "linux":  # where system libraries do not survive a fork
        yield from isolated(job, *arguments)
        return
    items, error = _parent(modules).submit(_collect, modules, job, arguments).result()
    yield from items
    if error:
        raise error


@cache
def _parent(modules: tuple[str, ...]) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _collect(
    modules: tuple[str, ...], job: Callable[..., Iterator[Any]], arguments: tuple
) -> tuple[list[Any], Exception | None]:
    for name in modules:
        import_module(name)
    # Or else the copy's first garbage collection would copy every object of those modules.
    gc.freeze()
    items = []
    try:
        for item in _watch(multiprocessing.get_context("fork"), job, arguments):
            items.append(item)
    except (TimeoutError, JobError) as error:
        return items, error
    return items, None


def _watch(context: Any, job: Callable[..., Iterator[Any]], arguments: tuple) -> Iterator[Any]:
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
