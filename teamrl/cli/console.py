"""The terminal: what goes to which stream, signals, and the exit status."""

import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout, suppress
from typing import Any

from teamrl.core.errors import Notice
from teamrl.core.status import Status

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
            warnings.showwarning = lambda message, *_, **__: self.note(str(message))
            yield

    def result(self, text: str) -> None:
        if self._mute:
            return
        encoding = self._stdout.encoding or "utf-8"
        with suppress(BrokenPipeError):  # a reader that has left must not cost the run its files
            text = text.rstrip("\n").encode(encoding, "backslashreplace").decode(encoding)
            print(text, file=self._stdout, flush=True)

    def progress(self, text: str) -> None:
        if not self.quiet:
            print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        if text not in self._shown and not self._mute:
            self._shown.add(text)
            print(f"Note: {text}", file=sys.stderr, flush=True)

    def unseen(self, notices: list[str]) -> list[str]:
        """The notices that are not on the screen already."""
        one_screen = self._stdout.isatty() and sys.stderr.isatty()
        return [notice for notice in notices if not (one_screen and notice in self._shown)]


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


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
