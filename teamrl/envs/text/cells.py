"""A table's cells as arrays: names become indices, and numbers are read as their writer meant."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from teamrl.envs import limits
from teamrl.envs.text import margins
from teamrl.envs.text.delimited import Table, trim, unescape_name

BLANK = -1  # the index of an empty cell

TRUE = frozenset({"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"})
FALSE = frozenset({"0", "false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"})
UNSET = frozenset({"", "nan", "na", "none", "null"})

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,99})(?:[.,]0+)?")
_NUMERIC = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # 1.234: a thousand and more, or one and a bit?
_GROUPED = re.compile(r"([1-9]\d{0,2}(?:([.,\s'’])\d{3})(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_DECIMAL = re.compile(r"(\d*)(?:([.,])(\d*))?(?:e([-+]?\d{1,4}))?")
_SHEET_ERRORS = frozenset({"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"})
_POWERS = 10 ** np.arange(1, 19)


def is_number(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(text))


def word(name: Any) -> str:
    """A cell that holds a code or a truth value, in one spelling: `TRUE` is true, and 1.0 is 1."""
    return name_key(name).casefold()


def number(cell: str) -> float | None:
    """A cell's number where little hangs on its decimal mark. NaN if blank, None if it is text."""
    parsed = _parse(cell, ".")
    return parsed[0] if parsed else None


def name_key(name: Any) -> str:
    """The text by which a name in one file finds the same name in another: 7.0 finds 7."""
    if type(name) is int:
        return str(name)
    text = trim(str(name))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def ordered(texts: list[str]) -> tuple[Sequence[Any], np.ndarray]:
    """The distinct names among `texts`, and each text's index among them.

    Names that are all numbers come in numeric order, and as int if all are whole; others come in
    order of first appearance.
    """
    names: list[Any] = texts
    if all(map(_WHOLE.fullmatch, texts)):
        names = [int(name_key(text)) for text in texts]
        distinct = sorted(set(names))
    else:
        distinct = list(dict.fromkeys(texts))
        if all(map(is_number, distinct)):
            distinct.sort(key=lambda text: float(text.replace(",", ".")))
    index = dict(zip(distinct, count()))
    return distinct, np.fromiter(map(index.__getitem__, names), np.int32, len(names))


class _Names:
    """Codes for the cells of some columns: a plain whole number is its own, and text is negative.

    So ten million numbered states need no dictionary, and an id of 10^12 costs what 1 does.
    """

    def __init__(self) -> None:
        self.texts: dict[str, int] = defaultdict(count(-1, -1).__next__)

    def codes(self, cells: list[str]) -> np.ndarray:
        digits = "".join(cells)
        if digits.isascii() and digits.isdigit() and all(cells):
            values = np.fromstring(" ".join(cells), np.int64, sep=" ")
            plain = len(cells) + np.searchsorted(_POWERS, values, side="right").sum()
            if values.max() < _POWERS[-1] and plain == len(digits):  # no leading zeros
                return values.astype(np.int32) if values.max() < 2**31 else values
        return np.fromiter(map(self.texts.__getitem__, cells), np.int32, len(cells))

    def finish(self, columns: list[np.ndarray]) -> tuple[Sequence[Any], list[np.ndarray]]:
        """The names, and the columns as indices into them."""
        codes = np.concatenate(columns)
        codes.sort()
        codes = codes[np.concatenate([[True], codes[1:] != codes[:-1]])]
        low, high = int(codes[0]), int(codes[-1])
        gapless = high - low + 1 == len(codes)
        columns = [
            (column - low if gapless else np.searchsorted(codes, column)).astype(np.int32)
            for column in columns
        ]
        if not self.texts:
            return range(low, high + 1) if gapless else codes.tolist(), columns
        first = np.full(len(codes), np.iinfo(np.int64).max)
        for k, column in enumerate(columns):
            np.minimum.at(first, column, np.arange(k, len(column) * len(columns), len(columns)))
        texts = [unescape_name(trim(text)) for text in reversed(self.texts)]
        self.texts.clear()
        texts += map(str, codes[len(texts) :].tolist())
        order = [k for k in np.argsort(first).tolist() if texts[k]]
        index = np.full(len(codes), BLANK, np.int32)
        names, index[order] = ordered([texts[k] for k in order])
        return names, [index[column] for column in columns]


def _parse(cell: str, decimal: str) -> tuple[float, str] | None:
    """A number, and the decimal mark that it proves ("" if none, "?" if it needs to be told one).

    None if the cell is no number. `decimal` is the file's mark, if that is known.
    """
    if len(trim(cell)) > 400:
        return None
    text = re.sub("[−–]", "-", trim(cell).casefold()).removeprefix("'")
    text = re.sub(r"\s*(?:[$€£¥]|\b(?:usd|eur|gbp|chf)\b)\s*", "", text).replace("∞", "inf")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if text.endswith("-") and text[:1].isdigit():  # and SAP's
        text = "-" + text[:-1]
    if text in ("", "na", "n/a", "null", "none") or re.fullmatch("[-+]?(nan|inf|infinity)", text):
        return (float(text) if text.endswith(("nan", "inf", "ty")) else math.nan), ""
    if fraction := re.fullmatch(r"(-?\d{1,18}) ?/ ?([1-9]\d{0,17})", text):
        return int(fraction[1]) / int(fraction[2]), ""
    sign, shift = "-" * text.startswith("-"), -2 * text.endswith("%")
    text = text[text.startswith(("-", "+")) :].removesuffix("%").strip()
    either = _EITHER.fullmatch(text)
    if either and not decimal:
        return math.nan, "?"
    if (grouped := _GROUPED.fullmatch(text)) and not (either and either[1] == decimal):
        mark = grouped[3] or {".": ",", ",": "."}.get(grouped[2], "")
        whole = re.sub(r"\D", "", grouped[1])
        return float(f"{sign}{whole}.{grouped[4] or 0}e{shift}"), "" if either else mark
    if (plain := _DECIMAL.fullmatch(text)) and (plain[1] or plain[3]):
        value = float(f"{sign}{plain[1]}.{plain[3] or 0}e{int(plain[4] or 0) + shift}")
        return value, "" if either else plain[2] or ""
    return None


class _Numbers:
    """Reads a table's numbers, with the decimal mark that its unambiguous ones prove."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.marks: set[str] = set()
        self.assumed: int | None = None  # the first line whose point was taken as decimal on trust

    def read(self, block: dict[str, list[str]], lines: np.ndarray) -> dict[str, np.ndarray]:
        if not self.marks and re.search("[.,]", "".join(map("".join, block.values()))):
            self._learn(block)
        try:
            return {role: self._plain(cells) for role, cells in block.items()}
        except ValueError:
            self._learn(block)
            return {role: self._careful(role, cells, lines) for role, cells in block.items()}

    def _learn(self, block: dict[str, list[str]]) -> None:
        parsed = (_parse(cell, "") for cell in set().union(*block.values()))
        self.marks |= {found[1] for found in parsed if found} & {".", ","}
        if self.assumed and self.marks == {","}:
            raise self.table.file.error(
                "a number with a point is ambiguous, as later ones have decimal commas. Write it "
                "with no thousands separator.",
                self.assumed,
            )

    def _plain(self, cells: list[str]) -> np.ndarray:
        if self.marks != {"."}:
            text = "\0".join(cells)
            if "." in text:
                raise ValueError
            if self.marks == {","}:
                cells, wanted = text.replace(",", ".").split("\0"), len(cells)
                if len(cells) != wanted:
                    raise ValueError
        return np.fromiter(map(float, cells), float, len(cells))

    def _careful(self, role: str, cells: list[str], lines: np.ndarray) -> np.ndarray:
        values = {}
        for cell in dict.fromkeys(cells):
            decimal = min(self.marks) if len(self.marks) == 1 else ""
            unmarked = not self.marks and "," not in cell and self.table.delimiter != ";"
            if unmarked or role == "weight":  # a link's weight is checked, but not used
                decimal = "."
            if unmarked and "." in cell and role != "weight" and not self.assumed:
                self.assumed = int(lines[cells.index(cell)])
            if (parsed := _parse(cell, decimal)) and parsed[1] != "?":
                values[cell] = parsed[0]
                continue
            problem = "is not a number."
            if role == "reward" and trim(cell).startswith("["):
                problem += " Give each entry of a vector its own column, as reward_0 and reward_1."
            if parsed:
                problem = (
                    "is ambiguous: its mark may be a decimal mark or separate thousands. Write it "
                    "with no thousands separator, or with four decimals."
                )
            raise self.table.file.error(
                f"the {role} {trim(cell)!r:.60} {problem}", lines[cells.index(cell)]
            )
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))


@dataclass
class Columns:
    """A table read whole: an array for each role, the names behind indices, and each row's line."""

    values: dict[str, np.ndarray]
    names: dict[str, Sequence[Any]]
    lines: np.ndarray

    def name(self, role: str, row: int) -> Any:
        return self.names[role][self.values[role][row]]

    def wide(self, role: str) -> np.ndarray:
        """(rows, k), of a role that one column or several may have."""
        return self.values[role].reshape(len(self.lines), -1)

    def take(self, rows: np.ndarray) -> "Columns":
        """Some of the rows, by mask or by index."""
        values = {role: column[rows] for role, column in self.values.items()}
        return Columns(values, dict(self.names), self.lines[rows])


def read_columns(
    table: Table,
    names: Sequence[Sequence[str]],
    optional: Sequence[str] = (),
    codes: Sequence[str] = (),
) -> Columns:
    """Read every column that has a role. Each group in `names` shares one list of names.

    The other roles are numbers, NaN where blank. Only the names in `optional` may be `BLANK`.
    `codes` are read as names too, each role by itself, but may be blank and are not doubted.
    """
    limits.check_memory(100 * table.file.n_lines, f"{table.file.path}, by its number of lines,")
    groups = [([role for role in group if role in table.columns], _Names()) for group in names]
    named = [role for group, _ in groups for role in group]
    groups += [([role], _Names()) for role in codes if role in table.columns]
    coders = {role: coder for group, coder in groups for role in group}
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    numbers = _Numbers(table)
    margins.skip_units(table, named)
    for lines, block in _above_totals(table, named, coders.keys(), parts):
        parts["line"].append(lines.astype(np.uint32))
        for role, coder in coders.items():
            parts[role].append(coder.codes(block.pop(role)))
        for role, array in numbers.read(block, lines).items():
            parts[role].append(array)
    if not parts:
        raise table.file.error("there is a header, but no rows under it.")
    values = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
    columns = Columns(values, {}, values.pop("line"))
    for group, coder in groups:
        if not group:
            continue
        found, indices = coder.finish([values.pop(role) for role in group])
        for role, column in zip(group, indices, strict=True):
            values[role], columns.names[role] = column, found
            if role in named and role not in optional and column.min() == BLANK:
                line = columns.lines[column.argmin()]
                raise table.file.error(f"the {role.replace('_', ' ')} is missing.", line)
        if group[0] in named and found and isinstance(found[0], str):
            for k in [k for k, name in enumerate(found) if name in _SHEET_ERRORS][:1]:
                line = columns.lines[np.any([column == k for column in indices], axis=0).argmax()]
                raise table.file.error(f"{found[k]} is a spreadsheet's error, not a name.", line)
        if group[0] in named and (doubt := _doubt(found)):
            row = np.any([column == doubt[0] for column in indices], axis=0).argmax()
            table.file.notice(doubt[1], columns.lines[row])
    return columns


def _above_totals(
    table: Table, named: list[str], texts: Collection[str], read: dict[str, list[np.ndarray]]
) -> Iterator[tuple[np.ndarray, dict[str, list[str]]]]:
    """The table's blocks, without a last row of totals. The caller puts their numbers in `read`."""
    held = None
    for lines, block in table.blocks():
        if held:
            yield held
        held = None
        if (read or len(lines) > 1) and margins.may_be_totals([block[r][-1] for r in named]):
            held = lines[-1:], {role: [cells.pop()] for role, cells in block.items()}
            lines = lines[:-1]
        if len(lines):
            yield lines, block
    if held:
        sums = {}
        for role in held[1].keys() - texts:
            total = sum(float(np.nansum(part.clip(-1e150, 1e150))) for part in read[role])
            readings = [_parse(held[1][role][0], mark) for mark in ".,"]
            if found := [each[0] for each in readings if each and not math.isnan(each[0])]:
                sums[min(found, key=lambda value: abs(value - total))] = total
        if not margins.are_totals(table, held[0][0], [held[1][r][0] for r in named], sums):
            yield held


def _loosely(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _doubt(names: Sequence[Any]) -> tuple[int, str] | None:
    """A name that looks like a slip of the pen or a stray line, and what to say of it."""
    if not names or not isinstance(names[0], str):
        return None
    for k in [k for k, name in enumerate(names) if name in ("NaN", "nan", "NULL", "<NA>")][:1]:
        return k, f"{names[k]!r} is taken as a name, though it may mean that one is missing."
    words = [k for k, name in enumerate(names) if not is_number(name)]
    if 0 < len(words) <= 2 and len(names) >= len(words) + 3:
        return words[0], f"{names[words[0]]!r} is taken as a name, though the others are numbers."
    seen: dict[Any, str] = {}
    for k, name in enumerate(names):
        key = float(name.replace(",", ".")) if is_number(name) else _loosely(name)
        if seen.setdefault(key, name) != name:
            return k, f"{name!r} and {seen[key]!r} are taken as two different names."
    return None
