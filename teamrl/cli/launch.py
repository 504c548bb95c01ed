"""A command as one of the several processes that torchrun starts, or alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from teamrl.cli.console import Console
from teamrl.core.errors import InputError

if TYPE_CHECKING:
    from teamrl.core.ranks import Ranks


def _is_one_of_several() -> bool:
    return os.environ.get("WORLD_SIZE", "1") not in ("", "0", "1")


@contextmanager
def launched(quiet: bool) -> Iterator[tuple[Console, "Ranks"]]:
    """The console, on which only rank 0 speaks, and the ranks."""
    from teamrl.core.ranks import Ranks

    if not _is_one_of_several():
        with (console := Console(quiet)).capturing():
            yield console, Ranks()
        return
    from teamrl.distributed import join

    with join() as ranks, ranks.stoppable():
        console = Console(quiet, mute=ranks.index > 0)
        with console.capturing():
            yield console, ranks


def require_alone(command: str) -> None:
    if _is_one_of_several():
        raise InputError(f"teamrl {command} runs in one process. Start it without torchrun.")
