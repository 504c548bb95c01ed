"""What a format's `recognise` and `read` are given."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from teamrl.envs.text.decoding import TextFile


@dataclass(frozen=True)
class ModelFile:
    """A file that exists, with the options of `load` that bear on reading it."""

    path: Path
    discount: float | None = None
    directed: bool = False
    rewards: str | os.PathLike[str] | None = None
    encoding: str | None = None

    @cached_property
    def text(self) -> TextFile:
        """Raises InputError if the file is not text."""
        return TextFile(self.path, self.encoding)
