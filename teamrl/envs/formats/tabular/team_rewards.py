"""A table with a column of rewards for each team, such as `reward_gold` and `Reward (gem)`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from teamrl.envs.formats.tabular import titles
from teamrl.envs.text import roles
from teamrl.envs.text.cells import Columns, name_key, ordered
from teamrl.envs.text.delimited import Table, title_key, title_words

_WORD = r"(?i:rewards?|rew|rwd)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?:{_WORD}|[rR])\s*[(\[]\s*(.+?)\s*[)\]]",
        rf"(?:{_WORD}|[rR])(?:[\s_.:/-]+|(?=\d))(.+?)(?:\s*[(\[].*)?",
        r"[rR]ewards?(?=[A-Z])(.+?)(?:\s*[(\[].*)?",
        rf"(.+?)[\s_.-]+{_WORD}(?:\s*[(\[].*)?",
    )
]
_SUMS = {"sum", "total"}
# A word that says how a tallied row sums its steps' rewards up, and is no part of a team's name.
_SUMMARY = re.compile(
    r"(?i)(?:^|[\s_.-])(?:mean|avg|average|expected|immediate|sum|total)(?=$|[\s_.-])"
)
# Beside "reward", these say which other figure of a reward a column holds.
_FIGURE = re.compile(
    r"std|sd|stdev|stddev|se|sem|ci|var|variance|min|max|median|q\d\d|cum|cumulative|episode|"
    r"running|next|prev|previous|raw|clipped|scaled|normali[sz]ed|shaped|discounted|togo|squared"
)
_NO_NAME = {
    "low",
    "high",
    "lower",
    "upper",
    "last",
    "type",
    "unit",
    "id",
    "t",
    "t1",
    *_SUMS,
}  # alone
_PREFIX = "reward of team "


def team_of(title: str) -> str | None:
    """The team that a title names, if it has one of the usual forms."""
    bare = _SUMMARY.sub("", title[:100]).lstrip(" _.-")
    if not (found := next(filter(None, (form.fullmatch(bare) for form in _FORMS)), None)):
        return None
    words = [key := title_key(found[1]), *re.split(r"[\s_.-]+", found[1].lower())]
    return None if key in _NO_NAME or any(map(_FIGURE.fullmatch, words)) else found[1]


def by_titles(cells: Sequence[str]) -> list[int]:
    """The columns that look like teams' rewards, if there are several. Sums come second."""
    found = [k for k, title in enumerate(cells) if team_of(title)]
    plain = [k for k in found if not title_words(cells[k]) & _SUMS]
    return next((columns for columns in (plain, found) if len(columns) > 1), [])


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


def per_step(table: Table, rows: Columns, named: bool) -> bool:
    """Divide by the count where a title says that it holds a sum. Returns whether any does."""
    sums = [column for column in columns_of(table) if title_words(table.title(column)) & _SUMS]
    if sums and "count" not in rows.values and not named:
        raise table.file.error(
            f"the column {table.title(sums[0])!r} holds a sum, but no column counts its steps. If "
            "it is one step's reward, name the teams' columns with --teams columns:A,B."
        )
    if "count" not in rows.values:
        return False
    teams = list(map(name_key, rows.names.get("reward", ())))
    for column in sums:
        own = teams.index(name_key(team_of(table.title(column)) or table.title(column)))
        count = rows.values["count"]
        rows.values["reward"][:, own] /= np.where(count > 0, count, 1)
    return bool(sums)


def advice(table: Table) -> str:
    """For a table that is read by one reward, though it seems to have one for each team."""
    if columns_of(table):
        return ""
    if not (found := by_titles(table.header)):
        long = any(title_key(table.title(k)) in ("team", "objective") for k in roles.spare(table))
        return " If each team has its own rows, give each a column of rewards instead." * long
    listed = ",".join(str(team_of(table.header[k])) for k in found)
    return f" For teams with a reward each, give --teams 'columns:{listed}'."
