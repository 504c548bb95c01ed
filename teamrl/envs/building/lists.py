"""Files that give each state one value: its team, start probability, reward or demand."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from teamrl.core.errors import unknown
from teamrl.core.model import TYPED_ROUNDING
from teamrl.envs.text import delimited, roles
from teamrl.envs.text.cells import BLANK, Columns, is_number, name_key, read_columns
from teamrl.envs.text.decoding import TextFile

STATE = (
    "state idstate stateid statename statefrom idstatefrom node nodeid nodename vertex id name s"
)
TITLES = {
    "team": "team teamname teamid group cluster community district department faction region zone "
    "class modularityclass partition module ward borough precinct sector label cohort",
    "probability": "probability prob initial start xi weight share p",
    "reward": "reward rewards demand r",
    "demand": "demand demands cap capacity",
}


@dataclass
class StateList:
    """A file's rows: the state that each names, and its `team`, `probability` or `reward`."""

    file: TextFile
    columns: Columns
    title: str  # of the values' column

    def states(self, names: Sequence[Any]) -> np.ndarray:
        """Each row's state, as an index into the model's `names`."""
        return locate(self.file, self.columns, "state", names)

    def spread(self, role: str, names: Sequence[Any], default: float) -> np.ndarray:
        """One value for each of the model's states. A repeated state must repeat its value."""
        states, given = self.states(names), self.columns.values[role]
        check_repeats(self.file, self.columns, role, states)
        values = np.full(len(names), default, given.dtype)
        values[states] = given
        return values


def indices(listed: Sequence[Any], names: Sequence[Any]) -> np.ndarray:
    """Where each of a file's `listed` names is among the model's `names`, or −1."""
    index = {name_key(name): k for k, name in enumerate(names)}
    exact = {name: k for k, name in enumerate(names) if isinstance(name, str)}
    return np.array([exact.get(str(name), index.get(name_key(name), -1)) for name in listed])


def locate(file: TextFile, columns: Columns, role: str, names: Sequence[Any]) -> np.ndarray:
    """A column of names, as indices into the model's `names`."""
    found = indices(columns.names[role], names)[columns.values[role]]
    if found.min() < 0:
        row = int(found.argmin())
        error = unknown(role.replace("_", " "), columns.name(role, row), names[:10_000])
        raise file.error(str(error), columns.lines[row])
    return found


def check_repeats(file: TextFile, columns: Columns, role: str, keys: np.ndarray) -> None:
    """Refuse two rows with the same key and different values."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], columns.values[role][order]
    differ = (values[1:] != values[:-1]) & (values[1:] == values[1:])
    if (clash := np.flatnonzero((keys[1:] == keys[:-1]) & differ)).size:
        one, two = order[clash[0]], order[clash[0] + 1]
        raise file.error(
            f"state {columns.name('state', two)!r} has another {role} on line "
            f"{columns.lines[one]}.",
            columns.lines[two],
        )


def read_list(
    path: Any,
    role: str,
    names: Sequence[Any],
    encoding: str | None = None,
    title: str | None = None,
) -> StateList:
    """A file of state and `role`, which is in the column with this `title` or a usual one.

    The model's state `names` tell a header from a first row.
    """
    file = TextFile(path, encoding, usual=[*TITLES[role].split(), "node", "state"])
    table = list_table(file, role, {name_key(name) for name in names}, title)
    columns = read_columns(table, [["state"], ["team"]], optional=["team"])
    if role != "team" and (blank := np.flatnonzero(np.isnan(columns.values[role]))).size:
        raise file.error(
            f"the {role} of state {columns.name('state', blank[0])!r} is missing or NaN.",
            columns.lines[blank[0]],
        )
    return StateList(file, columns, table.title(table.columns[role]))


def list_table(
    file: TextFile, role: str, known: Collection[str], title: str | None = None
) -> delimited.Table:
    """`find_list`, with a notice of the columns that it leaves."""
    roles.notice_spare(table := find_list(file, role, known, title))
    return table


def find_list(
    file: TextFile, role: str, known: Collection[str], title: str | None = None
) -> delimited.Table:
    usual = {"state": STATE, role: TITLES[role]} | ({"demand": "demand"} if role == "team" else {})
    choices = roles.Choices({role: title} if title else {})
    table = delimited.find_header(
        file,
        lambda cells: choices.match(cells, roles.by_titles(usual)),
        lambda found: {"state", role} <= found.keys(),
    )
    marked = any(delimited.is_comment(name) for name in known)
    if table and name_key(table.header[table.columns["state"]]) not in known:
        table.marked_names = marked
    else:
        table = _by_position(file, role, known, usual, marked)
    choices.check(file, table.header, [role], "a list")
    if role == "team" and not title:
        _check_not_labels(table)
    return table


def _check_not_labels(table: delimited.Table) -> None:
    """In Gephi's table of nodes, `Label` is each node's own name and the team is elsewhere."""
    column = table.columns["team"]
    labels = table.sampled(column)
    if delimited.title_key(table.title(column)) == "label" and len(set(labels)) == len(labels):
        for other in roles.spare(table):
            if len(set(table.sampled(other)) - {""}) in range(1, len(labels)):
                reason = "may hold the teams, since every node has a label of its own"
                raise table.file.error(
                    f"the column {table.title(other)!r} {reason}. Name the teams' column, as in "
                    f"{roles.how_to('team', table.title(other))}.",
                    table.start - 1,
                )


def _by_position(
    file: TextFile, role: str, known: Collection[str], usual: delimited.Roles, marked: bool
) -> delimited.Table:
    delimiter, rows = delimited.plain_rows(file, comments=marked)
    rows = [(number, cells) for number, cells in rows if sum(map(bool, cells)) > 1]
    if not rows:
        raise file.error(f"expected two columns, state and {role}.")
    is_state = [name_key(delimited.unescape_name(next(filter(None, c)))) in known for _, c in rows]
    # A row names a state, or its first cell is a number, or it shares its value with another row.
    seconds = [cells[-1] for _, cells in rows]
    first = next(
        (
            k
            for k, (_, cells) in enumerate(rows)
            if is_state[k] or is_number(cells[0]) or seconds.count(cells[-1]) > 1
        ),
        min(1, len(rows) - 1),
    )
    width = len(rows[first][1])
    header = rows[first - 1][1] if first and len(rows[first - 1][1]) == width else []
    columns = delimited.match_roles(header, usual)
    if first and not columns:
        file.notice("taken as a header, since it names no state of the model.", rows[first - 1][0])
    used = [k for k in range(width) if any(cells[k : k + 1] != [""] for _, cells in rows[first:])]
    spare = [k for k in used if k not in columns.values() and (not header or header[k])]
    lacking = [wanted for wanted in ("state", role) if wanted not in columns]
    if len(spare) != len(lacking):
        role = "team or group" if role == "team" else role
        raise file.error(
            f"cannot tell which of {len(used)} columns are the state and the {role}. Title them "
            f"state and {role.split()[0]} in a header, and put names with spaces in quotation "
            "marks.",
            rows[first][0],
        )
    columns.update(zip(lacking, spare, strict=True))
    if header and role == "team" and role in lacking:
        file.notice(f"the column {header[columns[role]]!r} is taken as the team.")
    start = rows[first - 1][0] + 1 if first else rows[0][0]
    return delimited.Table(file, delimiter, start, width, columns, header, marked)


def team_labels(listed: StateList, names: Sequence[Any], terminal: np.ndarray) -> list[Any]:
    """Each state's team, from a team file that must cover every state that is not terminal."""
    teams = listed.spread("team", names, BLANK)
    if (missing := np.flatnonzero((teams == BLANK) & ~terminal)).size:
        more = f", nor have {missing.size - 1} more" if missing.size > 1 else ""
        raise listed.file.error(f"state {names[missing[0]]!r} has no team{more}.")
    labels = [*listed.columns.names["team"], None]
    return [labels[team] for team in teams.tolist()]


def start_probabilities(listed: StateList, names: Sequence[Any]) -> np.ndarray:
    """Each state's start probability: 0 if the file leaves it out."""
    given, columns = listed.columns.values["probability"], listed.columns
    if (bad := np.flatnonzero((given < 0) | (given == np.inf))).size:
        raise listed.file.error(
            f"the probability of state {columns.name('state', bad[0])!r} is {given[bad[0]]:g}.",
            columns.lines[bad[0]],
        )
    start = listed.spread("probability", names, 0.0)
    if abs(start.sum() - 1) > TYPED_ROUNDING:
        raise listed.file.error(f"the initial probabilities sum to {start.sum():.6g}, not 1.")
    return start
