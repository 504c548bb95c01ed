"""Which column plays which role: the user's word on it, and what is said of the other columns."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from teamrl.core.errors import InputError, and_more, unknown
from teamrl.envs.text import delimited
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.delimited import Roles, Table, title_key, trim

_LISTED_TITLES = 12


@dataclass(frozen=True)
class Choices:
    """The option `columns`: a title for some roles, None for a role that no column has."""

    named: Mapping[str, str | None] = field(default_factory=dict)
    ignored: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.named or self.ignored)

    @classmethod
    def parse(cls, given: Any, roles: Iterable[str]) -> "Choices":
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise InputError(
                f"columns must be a dict such as {{'reward': 'profit'}}, not {given!r:.60}."
            )
        known = {title_key(role): role for role in (*roles, "ignore")}
        named: dict[str, str | None] = {}
        ignored: list[str] = []
        for key, title in given.items():
            if (role := known.get(title_key(str(key)))) is None:
                raise unknown("role of a column", key, known.values())
            several = isinstance(title, list | tuple | set)
            if role == "ignore":
                ignored += [str(one) for one in (title if several else [title]) if one]
            elif several:
                raise InputError(f"columns names several columns as the {role}. Name one.")
            else:
                named[role] = None if title in (None, "") else str(title)
        return cls(named, ignored)

    def of(self, roles: Iterable[str]) -> "Choices":
        """Only what is said of these roles."""
        return Choices({role: self.named[role] for role in roles if role in self.named})

    def ignores(self, header: Sequence[str]) -> set[int]:
        return {k for title in self.ignored for k in places(title, header)}

    def match(
        self, cells: list[str], usual: Callable[[list[str]], dict[str, int]]
    ) -> dict[str, int]:
        """Each role's column: as named here, or else as `usual` finds among the other titles."""
        chosen = {
            role: found[0]
            for role, title in self.named.items()
            if title and (found := places(title, cells))
        }
        taken = self.ignores(cells) | set(chosen.values())
        rest = usual([cell * (k not in taken) for k, cell in enumerate(cells)])
        return {role: k for role, k in rest.items() if role not in self.named} | chosen

    def check(self, file: TextFile, header: Sequence[str], roles: Iterable[str], kind: str) -> None:
        """Refuse a role that this `kind` of file lacks, and a title that its `header` lacks."""
        for role in self.named.keys() - set(roles):
            raise file.error(f"columns names a {role}, but this is read as {kind}, which has none.")
        owners: dict[int, str] = {}
        for role, title in [*self.named.items(), *(("ignore", title) for title in self.ignored)]:
            if title and not header:
                raise file.error(f"columns names {title!r}, but this file has no titles.")
            if title and not (found := places(title, header)):
                raise file.error(str(unknown("column", title, filter(None, header))))
            if title and len(found) > 1 and role != "ignore":
                raise file.error(f"two columns are {title!r}.")
            if title and owners.setdefault(found[0], role) != role:
                raise file.error(f"columns gives {title!r} two roles.")


def places(title: str, header: Sequence[str]) -> list[int]:
    """The columns with this title: exactly, or else loosely."""
    exact = [k for k, cell in enumerate(header) if cell == trim(title)]
    key = title_key(title)
    return exact or [k for k, cell in enumerate(header) if key and title_key(cell) == key]


def place(file: TextFile, title: str, header: Sequence[str], kind: str = "column") -> int:
    """The one column or attribute that the user means by `title`."""
    if not any(header):
        raise file.error(f"there is no {kind} {title!r}, nor any other with a title.")
    if not (found := places(title, header)):
        raise file.error(str(unknown(kind, title, filter(None, header))))
    if len(found) > 1:
        raise file.error(f"two {kind}s are {title!r}.")
    return found[0]


def by_titles(roles: Roles) -> Callable[[list[str]], dict[str, int]]:
    return lambda cells: delimited.match_roles(cells, roles)


def spare(table: Table, choices: Choices | None = None) -> list[int]:
    """The columns that have no role and are not ignored. Untitled row numbers do not count."""
    taken = set(table.columns.values()) | (choices or Choices()).ignores(table.header)
    filled = {k for _, cells in table.rows() for k, cell in enumerate(cells) if cell}
    first = min(filled, default=0)
    return [
        k
        for k in range(table.width if table.header else 0)
        if k not in taken and (table.title(k) or (k in filled and k != first))
    ]


def listed(titles: Sequence[str]) -> str:
    return and_more([f"{title!r:.40}" for title in titles[:_LISTED_TITLES]], len(titles))


def notice_spare(table: Table, choices: Choices | None = None, advice: str = "") -> None:
    if titles := [table.title(k) or f"column {k + 1}" for k in spare(table, choices)]:
        table.file.notice(f"the column(s) {listed(titles)} are not used.{advice}")


def how_to(role: str, title: str) -> str:
    """The option that gives a column a role, for the command line and for Python."""
    word = f"{role}={title}"
    flag = word if re.fullmatch(r"[\w=.:-]+", word) else repr(word)
    return f"--columns {flag} (columns={{{role!r}: {title!r}}})"


def suspect(table: Table, column: int, role: str, reason: str) -> InputError:
    """The refusal of an unknown column that seems to have a role which no other has."""
    return suspect_title(table.file, table.title(column), column, role, reason)


def suspect_title(file: TextFile, title: str, column: int, role: str, reason: str) -> InputError:
    if not title:
        return file.error(
            f"column {column + 1} has no title, and {reason}. Title it {role}, or remove it."
        )
    return file.error(
        f"the column {title!r} is not understood, and {reason}. If so, give {how_to(role, title)}. "
        f"If not, give {how_to('ignore', title)}."
    )


def described(table: Table) -> str:
    """Each role and its column, in the file's order."""
    return ", ".join(
        f"{role} = {repr(table.title(k)) if table.title(k) else f'column {k + 1}'}"
        for role, k in sorted(table.columns.items(), key=lambda entry: entry[1])
    )
