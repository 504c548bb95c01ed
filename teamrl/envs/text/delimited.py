"""The one reader of delimited text: it finds the delimiter and the header, and gives the cells."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from teamrl.envs import limits
from teamrl.envs.text.decoding import TextFile

SPACE = " "  # as a delimiter: any run of spaces and tabs
DELIMITERS = ("\t", ";", ",", "|", SPACE)
SAMPLE_LINES, TITLE_LINES = 500, 50
FEW_VALUES = 20  # a column with no more may hold flags or codes
ON_DIRECTION = re.compile(
    r"[ \t]# ?(?:(?:one|two)[- ]?way|(?:un)?directed)\b[^\n,;\t]*$", re.I | re.M
)

Roles = Mapping[str, str]  # each role of a column, and its accepted titles, best first
Row = tuple[int, list[str]]  # a line number and its cells

_FORMULA = re.compile(r"'*(?!-\d+(\.\d+)?\Z)[=+\-@\t\r]")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_REMARK = re.compile(r"\s(?:#(?:\s|$)|\{(?:\}|['\"]))")  # or networkx's dictionary of edge data
_RULE = re.compile(r"[|+ :]*--[-|+ :]*|\(\d+ rows?\)")  # as psql and Markdown draw a table
_COMMENT = ("#", "%", "// ")
_PADDING = " \t\n\x1a\xa0\u200b\u202f\u3000\ufeff"
_FULL_WIDTH = re.compile(r"[-+.,%0-9－＋．，％０-９]+")
_TUPLE = re.compile(r"\((?:-?[0-9.]+|'\w*')(?:, (?:-?[0-9.]+|'\w*'))+\)")  # as Python prints one
_JOINT = "\ue000"  # stands for a tuple's ", " while its row is split

# A street's geometry can be longer than the csv module's default.
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))


def escape_name(name: object) -> str:
    """A name as a CSV cell that a spreadsheet shows as text and does not run as a formula."""
    text = str(name)
    return "'" + text if _FORMULA.match(text) else text


def unescape_name(cell: str) -> str:
    """The text that `escape_name` made this cell from."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def trim(cell: str) -> str:
    """A cell without the differences that cannot be seen."""
    cell = cell.strip(_PADDING)
    if cell.isascii():
        return cell
    form: Any = "NFKC" if _FULL_WIDTH.fullmatch(cell) else "NFC"
    return unicodedata.normalize(form, cell.replace("\xa0", " "))


@lru_cache(maxsize=2**16)
def title_key(cell: str) -> str:
    """A column's title without case, punctuation or unit: `Next State (id)` gives nextstate."""
    bare = re.sub(r"\(t ?\+ ?1\)", "t1", unicodedata.normalize("NFKC", cell[:100]).casefold())
    bare = re.sub(r"(?s)[(\[].*", "", bare)
    return re.sub(r"[\W_]", "", re.sub(r"^s['’′]", "sprime", bare.strip()))


def title_words(cell: str) -> set[str]:
    """The words of a title, in snake_case, camelCase or with spaces."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell[:100]).casefold()))


def _split(line: str, delimiter: str, more: Iterator[str] | None = None) -> list[str]:
    """One row's cells. A quoted cell with a line break takes its further lines from `more`."""
    if "#" in line and '"' not in line and not is_comment(line):
        line = ON_DIRECTION.sub("", line)
    if "(" in line and '"' not in line and _JOINT not in line and _TUPLE.search(line):
        joined = _TUPLE.sub(lambda found: found[0].replace(", ", _JOINT), line)
        return [cell.replace(_JOINT, ", ") for cell in _split(joined, delimiter)]
    if delimiter == SPACE:
        if '"' not in line:
            return _REMARK.split(line, maxsplit=1)[0].split()
        words: list[str] = []
        for word in _WORD.finditer(line):
            if words and _REMARK.match(line, word.start() - 1):
                break
            words.append(word[2] or word[1].replace('""', '"'))
        return words
    if '"' not in line:
        return line.split(delimiter)
    lines = (part + "\n" for part in chain([line], _quoted(more, delimiter) if more else ()))
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _quoted(lines: Iterator[str], delimiter: str) -> Iterator[str]:
    """The further lines of a quoted cell. Its closing mark must be at the end of a cell."""
    for line in lines:
        _, mark, rest = line.replace('""', "").partition('"')
        if mark and rest.lstrip(" ")[:1] not in ("", delimiter):
            break
        yield line
    raise csv.Error


def split_at(lines: list[str], index: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts at `lines[index]`, and the index of the next row."""
    later = iter(range(index + 1, len(lines)))
    more = None if is_comment(lines[index]) else map(lines.__getitem__, later)
    for further in (more, None):
        with suppress(csv.Error):
            cells = _split(lines[index], delimiter, further)
            return cells, next(later, len(lines)) if further else index + 1
    return [lines[index]], index + 1


def _filled(cells: list[str]) -> list[str]:
    """Trimmed cells, up to the last that holds something."""
    cells = [trim(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    bare = line.strip(_PADDING)
    return bare.startswith(_COMMENT) or (bare[-1:] in "-|+)" and bool(_RULE.fullmatch(bare)))


def without_tntp_marks(file: TextFile) -> TextFile:
    """`file` as a plain table: no <metadata>, no ~ comments, and no semicolon at a row's end."""

    def bare(line: str) -> str:
        line = (re.sub(r";\s*~.*", "", line) if "~" in line else line).strip(_PADDING)
        return "" if line.startswith(("~", "<", '"<')) else line.rstrip(_PADDING + ";")

    return file.edited(lambda content: "\n".join(map(bare, content.split("\n"))))


def sample(file: TextFile, delimiter: str, comments: bool = False) -> list[Row]:
    """The file's first rows that hold something."""
    return _sample(file.head, delimiter, comments)


@lru_cache(maxsize=2 * len(DELIMITERS))  # each format asks for the same rows
def _sample(head: str, delimiter: str, comments: bool) -> list[Row]:
    rows: list[Row] = []
    lines, index = head.split("\n"), 0
    while index < len(lines) and len(rows) < SAMPLE_LINES:
        line, number = lines[index], index + 1
        cells, index = split_at(lines, index, delimiter)
        wanted = (comments or not is_comment(line)) and not re.match(r'"?sep=', line)
        if wanted and (cells := _filled(cells)):
            rows.append((number, cells))
    return rows


def match_roles(cells: list[str], roles: Roles) -> dict[str, int]:
    """The column of each role that these cells, taken as titles, have."""
    keys = [title_key(cell) for cell in cells]
    found = {}
    for role, titles in roles.items():
        if title := next((title for title in titles.split() if title in keys), None):
            found[role] = keys.index(title)
    return found


@dataclass
class Table:
    """Where a file's rows start, how they are split, and which column has which role."""

    file: TextFile
    delimiter: str
    start: int  # the first line that may hold data
    width: int
    columns: dict[str, int]
    header: list[str] = field(default_factory=list)
    marked_names: bool = False  # whether names start with # or %, which otherwise open a comment
    units: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._distinct: dict[int, set[str]] | None = None
        later = [column for column in self.columns.values() if column]
        rows = self.rows()
        self._first_row = rows[0][0] if rows else 0
        self.marked_names |= any(
            re.match(r"[#%][^\s#%]", cells[column])
            for _, cells in rows
            for column in later
            if column < len(cells)
        )
        self._doubted = self._wrapped = False

    def title(self, column: int) -> str:
        return "".join(self.header[column : column + 1])

    def rows(self) -> list[Row]:
        """The first rows of data."""
        return [row for row in sample(self.file, self.delimiter) if row[0] >= self.start]

    def sampled(self, column: int) -> list[str]:
        """A column's cells in the first rows of data."""
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows()]

    def distinct(self, column: int) -> set[str] | None:
        """The values in the whole of a column that has no role, unless they are many."""
        if self._distinct is None:
            spare = set(range(self.width)) - set(self.columns.values())
            found = {k: set(self.sampled(k)) for k in spare}
            few = {str(k): k for k in spare if len(found[k]) <= FEW_VALUES}
            whole = len(self.rows()) < SAMPLE_LINES - TITLE_LINES and len(self.file.head) < 2**17
            for _, block in replace(self, columns=few).blocks() if few and not whole else ():
                for role, cells in block.items():
                    if len(found[few[role]]) <= FEW_VALUES:
                        found[few[role]].update(map(trim, set(cells)))
            self._distinct = {k: own for k, own in found.items() if len(own) <= FEW_VALUES}
        return self._distinct.get(column)

    def blocks(self) -> Iterator[tuple[np.ndarray, dict[str, list[str]]]]:
        """Line numbers and each role's untrimmed cells, some thousand rows at a time."""
        with self.file.open() as text:
            for _ in range(self.start - 1):
                text.readline()
            self._line = self.start
            further = iter(lambda: text.readline(limits.LINE_CHARACTERS), "")
            while block := self.file.block(text):
                lines = block.removesuffix("\n").split("\n")
                self.file.check_line(lines[-1], self._line + len(lines) - 1)
                if (cells := self._regular(lines)) is not None:
                    numbers = np.arange(self._line, self._line + len(lines))
                    self._line += len(lines)
                else:
                    rows = list(self._irregular(iter(lines), further))
                    numbers = np.array([number for number, _ in rows], np.int64)
                    cells = list(chain.from_iterable(row for _, row in rows))
                if len(numbers):
                    yield (
                        numbers,
                        {role: cells[k :: self.width] for role, k in self.columns.items()},
                    )

    def _regular(self, lines: list[str]) -> list[str] | None:
        """All the cells in one split, several times faster, if each line is a plain full row."""
        text = "\n".join(["", *lines, ""])
        mark = re.escape(self.delimiter)
        if re.search(rf'\n[{_PADDING}{mark}"]*[#%/\n]', text):
            return None
        if self.header and all(title in text for title in self.header):
            return None
        if ("(" in text and _TUPLE.search(text)) or ("#" in text and ON_DIRECTION.search(text)):
            return None
        if "--" in text and any(map(is_comment, lines)):
            return None
        if self.delimiter == SPACE:
            if any(sign in text for sign in '"#{'):
                return None
            return text.split() if set(map(len, map(str.split, lines))) == {self.width} else None
        if set(map(str.count, lines, repeat(self.delimiter))) != {self.width - 1}:
            return None
        if '"' in text:
            simple = re.findall(rf'[{mark}\n]"[^"{mark}\n]*"(?=[{mark}\n])', text)
            if 2 * len(simple) != text.count('"'):
                return None
            text = text.replace('"', "")
        return text[1:-1].replace("\n", self.delimiter).split(self.delimiter)

    def _irregular(self, lines: Iterator[str], further: Iterator[str]) -> Iterator[Row]:
        def continued() -> Iterator[str]:
            for line in chain(lines, further):
                self._line += 1
                yield line.removesuffix("\n")

        for line in lines:
            number = self._line
            self._line += 1
            if is_comment(line) and not self._is_row(line, number):
                continue
            try:
                cells = _split(line, self.delimiter, continued() if '"' in line else None)
            except csv.Error:
                raise self.file.error("a quotation mark is not closed.", number) from None
            if self._line > number + 1:
                self._check_wrapped(cells, number)
            filled = _filled(cells)
            if len(filled) > self.width:
                raise self.file.error(
                    f"{len(filled)} cells, where the table has {self.width}. Put a name or a "
                    "number that holds the delimiter in quotation marks.",
                    number,
                )
            if filled and filled != self.header:
                yield number, filled + [""] * (self.width - len(filled))

    def _check_wrapped(self, cells: list[str], number: int) -> None:
        """Two stray quotation marks would make one cell of all the rows between them."""
        for k, cell in enumerate(cells):
            if any(part.count(self.delimiter) >= self.width - 1 for part in cell.split("\n")[1:]):
                if k in self.columns.values():
                    raise self.file.error("a quotation mark is not closed.", number)
                if not self._wrapped:
                    self._wrapped = True
                    message = f"a quoted cell runs on to line {self._line - 1}, so those lines"
                    self.file.notice(f"{message} are not rows.", number)

    def _is_row(self, line: str, number: int) -> bool:
        """Whether a line that starts like a comment is data. A doubt is reported, once."""
        if _RULE.fullmatch(line.strip()):
            return False
        among_rows = self.delimiter != SPACE and number > self._first_row
        if not (among_rows or re.match(r"\s*[#%][^\s#%]", line)):
            return False
        count = len(line.split(None if self.delimiter == SPACE else self.delimiter))
        if count == self.width and not self.marked_names and not self._doubted:
            self._doubted = True
            self.file.notice(
                "skipped as a comment. If it is data, put the name in quotation marks.", number
            )
        return self.marked_names and count > max(self.columns.values())


def find_header(
    file: TextFile,
    roles: Roles | Callable[[list[str]], dict[str, int]],
    enough: Callable[[dict[str, int]], bool],
    settled: bool = False,
    several: str = "",
) -> Table | None:
    """The table under the first line whose titles are `enough`, split so that most rows fit it.

    A comment can be the header, as numpy.savetxt writes it, if no other line is. Two columns with
    one title are refused, unless they differ in a unit and the user has `settled` the roles, or
    their role is the one that `several` columns may have.
    """
    match = roles if callable(roles) else partial(match_roles, roles=roles)
    found = []
    for rank, delimiter in enumerate(DELIMITERS):
        rows = sample(file, delimiter)
        plain = {number for number, _ in rows}
        for number, cells in islice(sample(file, delimiter, comments=True), TITLE_LINES):
            widths = [len(row) for line, row in rows if line > number]
            if delimiter == SPACE and cells[0] in _COMMENT and len(cells) not in widths:
                cells = cells[1:]
            if not (cells and enough(columns := match(cells))):
                continue
            if shifted := number in plain and _has_row_names(file, delimiter, number):
                cells = ["", *cells]
                columns = match(cells)
            # Prose such as "links from A to B" holds titles too, but the rows do not match it.
            if (delimiter == SPACE and len(columns) + shifted < len(cells)) or number not in plain:
                if 2 * widths.count(len(cells)) <= len(widths):
                    continue
                if number not in plain and any(line < number for line in plain):
                    continue
            needed = max(columns.values()) + 1
            fit = sum(needed <= width <= len(cells) for width in widths) / max(len(widths), 1)
            merit = (number in plain, fit >= 0.5, len(columns), fit, -rank)
            found.append((merit, number, delimiter, cells, shifted))
            if number in plain:
                break
    if not found:
        return None
    _, number, delimiter, cells, shifted = max(found)
    raw, end = split_at(file.head.split("\n"), number - 1, delimiter)
    columns, keys = match(cells), [title_key(cell) for cell in cells]
    for role, column in columns.items():
        if (
            cells.count(cells[column]) if settled or role == several else keys.count(keys[column])
        ) > 1:
            raise file.error(
                f"two columns are titled like {cells[column]!r}. Name the one that is meant, with "
                "--columns ROLE=TITLE.",
                number,
            )
    if shifted:
        file.notice("the first cell of each row is taken as its name, as R writes it.", number)
    width = len(cells) if delimiter == SPACE else max(len(raw), len(cells))
    return Table(file, delimiter, end + 1, width, columns, cells)


def _has_row_names(file: TextFile, delimiter: str, header: int) -> bool:
    """R gives each row a name, quoted or a running number, and gives that column no title."""
    below, lines = (
        [row for row in sample(file, delimiter) if row[0] > header],
        file.head.split("\n"),
    )
    width = len(split_at(lines, header - 1, delimiter)[0]) + 1
    if not any(len(cells) == width for _, cells in below):
        return False
    if any(len(split_at(lines, line - 1, delimiter)[0]) != width for line, _ in below):
        return False
    names = [cells[0] for _, cells in below]
    quoted = all(lines[line - 1].startswith('"') for line in (header, below[0][0]))
    running = names == [str(k + 1) for k in range(len(names))]
    return len(set(names)) == len(names) and (running or quoted)


def plain_rows(file: TextFile, comments: bool = False) -> tuple[str, list[Row]]:
    """With no header to go by: the delimiter that splits most rows in two or more, and the rows."""
    samples = {delimiter: sample(file, delimiter, comments) for delimiter in DELIMITERS}

    def fit(delimiter: str) -> tuple[float, bool]:
        rows = [cells for _, cells in samples[delimiter]]
        split = [cells for cells in rows if sum(map(bool, cells)) >= 2]
        if delimiter != SPACE:
            # Half is enough: a title or a faulty row must not hand the file over to spaces.
            spaced = any(not cell for cells in split for cell in cells[1:2]) and delimiter == "\t"
            return min(2 * len(split) / max(len(rows), 1), 1) - spaced / 100, False
        # "a b 0,5" and "a b {'x': 1, 'y': 2}" split at the comma too.
        weights = all(len(row) == 3 and re.fullmatch(r"[-\d,]+", row[2]) for row in split)
        weights &= not any(re.search("[,;|]", "".join(row[:2])) for row in split)
        weights &= "\t" not in file.head
        return len(split) / max(len(rows), 1), weights or " {'" in file.head

    delimiter = max(DELIMITERS, key=fit)
    tabbed = [len(cells) > 1 for _, cells in samples["\t"]]
    if delimiter == "\t" and not all(tabbed) and _widths(samples[SPACE]) <= _widths(samples["\t"]):
        delimiter = SPACE  # typed with tabs here and spaces there
    return delimiter, samples[delimiter]


def _widths(rows: list[Row]) -> int:
    """The most common number of cells that hold something."""
    return Counter(sum(map(bool, cells)) for _, cells in rows).most_common(1)[0][0]
