"""A table with a column of rewards for each team, such as `reward_gold` and `Reward (gem)`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from teamrl.envs.formats.tabular import titles
from teamrl.envs.text import roles
from teamrl.envs.text.cells import Columns, ordered
from teamrl.envs.text.delimited import Table, title_key

_WORD = r"(?i:rewards?|rew|rwd)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?:{_WORD}|[rR])\s*[(\[]\s*(.+?)\s*[)\]]",
        rf"(?:{_WORD}|[rR])(?:[\s_.:/-]+|(?=\d))(.+)",
        r"[rR]ewards?(?=[A-Z])(.+)",
        rf"(.+?)[\s_.-]+{_WORD}",
    )
]
# Beside "reward", these say which figure of one reward a column holds, and name no team.
_NO_TEAM = re.compile(
    "mean|avg|average|expected|std|sd|stdev|stddev|var|variance|min|max|median|sum|total|cum|"
    "cumulative|episode|running|next|prev|previous|last|raw|clipped|scaled|normali[sz]ed|shaped|"
    "discounted|immediate|togo|type|unit|id|t|t1"
)
_PREFIX = "reward of team "


def team_of(title: str) -> str | None:
    """The team that a title names, if it has one of the usual forms."""
    found = next(filter(None, (form.fullmatch(title[:100]) for form in _FORMS)), None)
    return found[1] if found and not _NO_TEAM.fullmatch(title_key(found[1])) else None


def by_titles(cells: Sequence[str]) -> list[int]:
    """The columns that look like teams' rewards, if there are several."""
    found = [k for k, title in enumerate(cells) if team_of(title)]
    return found if len(found) > 1 else []


def find(cells: Sequence[str], named: Sequence[str] | None) -> list[int]:
    """The teams' columns: those `named`, or else by their titles.

    The first release read a table by its one column `reward`, whatever stood beside that.
    """
    if named is not None:
        return [k for name in named for k in _named(name, cells)[:1]]
    keys, found = list(map(title_key, cells)), by_titles(cells)
    plain = next((key for key in titles.SURE["reward"].split() if key in keys), None)
    return [] if plain and keys.count(plain) == 1 else found


def _named(name: str, cells: Sequence[str]) -> list[int]:
    """By a column's whole title, or by the team in it."""
    exact = [k for k, title in enumerate(cells) if title == name]
    of_team = [k for k, title in enumerate(cells) if (team_of(title) or "").lower() == name.lower()]
    return exact or of_team or roles.places(name, cells)


def give_roles(table: Table, columns: list[int], named: Sequence[str] | None) -> None:
    """Put the teams' `columns` in place of the one reward's."""
    file, header = table.file, table.header
    for name in named or ():
        if not name:
            raise file.error("a team has no name. Write teams=columns:gold,gem, with a title each.")
        if len(_named(name, header)) != 1:
            roles.place(file, name, header)  # which says what is wrong
    table.columns.pop("reward", None)
    for column in columns:
        name = team_of(header[column]) or header[column]
        if column in table.columns.values() or f"{_PREFIX}{name}" in table.columns:
            raise file.error(
                f"the column {header[column]!r} is given two roles, or repeats a team."
            )
        table.columns[f"{_PREFIX}{name}"] = column
    if named is None:
        file.notice(
            f"the columns {roles.listed([header[k] for k in columns])} are taken as the rewards of "
            "teams that share the states. To choose others, give --teams columns:A,B."
        )


def columns_of(table: Table) -> list[int]:
    return [column for role, column in table.columns.items() if role.startswith(_PREFIX)]


def stack(rows: Columns) -> None:
    """Make the teams' rewards one `reward` of shape (rows, teams), whose names are the teams'."""
    if not (found := [role for role in rows.values if role.startswith(_PREFIX)]):
        return
    texts = [role.removeprefix(_PREFIX) for role in found]
    names: Sequence[Any]
    names, places = ordered(texts)
    if len(names) < len(texts):  # 1 and 1.0
        names, places = texts, np.arange(len(texts))
    rows.values["reward"] = np.column_stack([rows.values.pop(found[k]) for k in places.argsort()])
    rows.names["reward"] = names


def advice(table: Table) -> str:
    """For a table that is read by one reward, though it seems to have one for each team."""
    if columns_of(table) or not (found := by_titles(table.header)):
        return ""
    listed = ",".join(str(team_of(table.header[k])) for k in found)
    return f" For teams with a reward each, give --teams 'columns:{listed}'."
