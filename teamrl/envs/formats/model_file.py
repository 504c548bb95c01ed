"""What a format's `recognise` and `read` are given."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from teamrl.envs.text import delimited
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.roles import Choices

_SHEETS = ("transition", "link", "edge", "model", "log", "road", "street")


@dataclass(frozen=True)
class ModelFile:
    """A file that exists, with the options of `load` that bear on reading it.

    A reader puts what it understood in `reading`, by topic.
    """

    path: Path
    undiscounted: bool = False  # if so, the absorbing states of a table are terminal
    directed: bool = False
    rewards: str | os.PathLike[str] | None = None
    encoding: str | None = None
    columns: Choices = field(default_factory=Choices)
    format: str | None = None
    sheet: str | None = None
    durations: str | None = None  # the title to take them from
    team_rewards: list[str] | None = None  # the same, with a title for each team
    steps: list[Any] | None = None  # if given, a log's reader adds its `Steps`
    reading: dict[str, str] = field(default_factory=dict)

    @cached_property
    def text(self) -> TextFile:
        """Raises InputError if the file is not text."""
        return TextFile(self.path, self.encoding, self.sheet, _SHEETS)

    def beside(self, path: Any, about: str) -> TextFile:
        """Another file of the same model."""
        return TextFile(path, self.encoding, usual=[about])

    def has_suffix(self, *suffixes: str) -> bool:
        return self.path.name.lower().removesuffix(".gz").endswith(suffixes)

    def find_header(
        self,
        match: Callable[[list[str]], dict[str, int]],
        enough: Callable[[dict[str, int]], bool],
        several: str = "",
    ) -> delimited.Table | None:
        return delimited.find_header(self.text, match, enough, bool(self.columns), several)

    def first_row_as_header(self) -> delimited.Table:
        """For the message about a header in which too few titles are known."""
        delimiter, rows = delimited.plain_rows(self.text)
        if not rows:
            raise self.text.error("there is nothing but comments.")
        line, cells = max(rows[: delimited.TITLE_LINES], key=lambda row: len(row[1]))
        return delimited.Table(self.text, delimiter, line + 1, len(cells), {}, cells)
