"""The terminal: what goes to which stream, signals, and the exit status."""

import math
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    contextmanager,
    redirect_stderr,
    redirect_stdout,
    suppress,
)
from typing import Any

from teamrl.core.errors import Notice
from teamrl.core.status import Status
from teamrl.core.terminal import Forgiving, printable, printable_lines

LOST_RANK, BAD_INPUT, NOT_OPTIMAL, INTERRUPTED = 1, 2, 3, 130
_GRACE_SECONDS = 5


def exit_status(status: str) -> int:
    return {Status.OPTIMAL: 0, Status.INTERRUPTED: INTERRUPTED}.get(Status(status), NOT_OPTIMAL)


class Console:
    """Only results reach standard output; while `capturing`, other prints go to standard error."""

    def __init__(self, quiet: bool, mute: bool = False) -> None:
        self.quiet, self._mute = quiet or mute, mute
        self._stdout = sys.stdout
        self._shown: set[str] = set()

    @contextmanager
    def capturing(self) -> Iterator[None]:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("always", Notice)
            warnings.showwarning = self._warned
            yield

    def _warned(self, message: Any, *_: Any, **__: Any) -> None:
        own = isinstance(message, Notice)  # Gymnasium colours its warnings
        self.note(str(message) if own else re.sub(r"\x1b\[\d*m", "", str(message)))

    def result(self, text: str) -> None:
        if not self._mute:
            print(printable_lines(text.rstrip("\n")), file=self._stdout, flush=True)

    def progress(self, text: str) -> None:
        if not self.quiet:
            print(printable_lines(text), file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        text = printable(text)
        if text not in self._shown and not self._mute:
            self._shown.add(text)
            print(f"Note: {text}", file=sys.stderr, flush=True)

    def unseen(self, notices: list[str]) -> list[str]:
        """The notices that are not on the screen already."""
        one_screen = self._stdout.isatty() and sys.stderr.isatty()
        return [text for text in notices if not (one_screen and printable(text) in self._shown)]


@contextmanager
def forgiving() -> Iterator[Forgiving]:
    """A reader that has left, or a full disk, must not cost a run its files. Yields stdout."""
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:  # closed: a run's file would get this number, and a library's prints
            _silence(number)
    streams: list[Any] = [Forgiving(sys.stdout), Forgiving(sys.stderr)]
    try:
        with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
            yield streams[0]
    finally:
        for stream in streams:
            stream.flush()
            if stream.failure:  # Python flushes once more at exit, and would fail there
                with suppress(OSError, ValueError):
                    _silence(stream.fileno())


def _silence(number: int) -> None:
    if (null := os.open(os.devnull, os.O_RDWR)) != number:
        os.dup2(null, number)
        os.close(null)


@contextmanager
def _handling(handler: Callable[[int, Any], Any], *numbers: int) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def stoppable() -> AbstractContextManager[None]:
    """A scheduler's SIGTERM stops a run as Ctrl-C does.

    Wrappers such as `timeout` send a signal twice, and the second must not break off the saving.
    """
    last = -math.inf

    def stop(*_: Any) -> None:
        nonlocal last
        if time.monotonic() - last > _GRACE_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    return _handling(stop, signal.SIGINT, signal.SIGTERM)


@contextmanager
def unstoppable() -> Iterator[list[int]]:
    """Hold back Ctrl-C and SIGTERM while a result is saved. Yields those that came."""
    came: list[int] = []
    with _handling(lambda number, _: came.append(number), signal.SIGINT, signal.SIGTERM):
        yield came
