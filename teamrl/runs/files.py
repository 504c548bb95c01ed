"""The text files of a run, and folders that one process writes at a time."""

import csv
import io
import json
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from teamrl.core.errors import InputError
from teamrl.core.writing import atomic, writing
from teamrl.envs.limits import size
from teamrl.runs import fileset
from teamrl.runs.locking import locked


def write(path: Path, content: str | bytes) -> None:
    with atomic(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    write(path, text.getvalue())


def to_json(record: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(record), indent=2, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def refuse_present(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if fileset.holds(folder, name):
            raise InputError(
                f"{folder / name} exists. Choose another folder, or replace it with --overwrite "
                "(overwrite=True)."
            )


def check_room(folder: Path, needed: int) -> None:
    """Refuse a folder that cannot be written, or whose disk has fewer than `needed` bytes."""
    with writing(folder):
        free = shutil.disk_usage(folder).free
        if free < needed:
            raise InputError(
                f"The disk of {folder} is too full: {size(free)} is free, and this needs about "
                f"{size(needed)}. Make room, or choose another --out."
            )
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other runs out of it. If it is new and left empty, it is removed."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; --out names a folder.")
        new = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as afterwards, locked(folder):
        afterwards.callback(_remove_empty, new)  # on Windows the lock is a file in the folder
        yield


@contextmanager
def claimed_set(
    folder: Path, label: str, names: list[str], overwrite: bool
) -> Iterator[fileset.FileSet]:
    """A few small files of a `claimed` folder, which must not be there unless to `overwrite`."""
    with claimed(folder):
        if not overwrite:
            refuse_present(folder, names)
        stored = fileset.FileSet(folder, label, names)
        stored.settle()
        check_room(folder, 2**20)
        yield stored


def _remove_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
