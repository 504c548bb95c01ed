"""Where a log's episodes end, and the next state of a log that has it only on the next row."""

import numpy as np

from teamrl.envs.formats.tabular import titles
from teamrl.envs.text import roles
from teamrl.envs.text.cells import BLANK, FALSE, TRUE, UNSET, Columns, number, word
from teamrl.envs.text.delimited import Table, title_key, title_words

_GROUPS = {"id", "user", "patient", "subject", "customer", "session", "run", "seed", "trial", "env"}


def flags(table: Table, rows: Columns, role: str, blank: bool = False) -> np.ndarray:
    """A column of truth values, or `blank` where there is none."""
    if role not in rows.values:
        return np.full(len(rows.lines), blank)
    truths = []
    for k, name in enumerate(rows.names[role]):
        if (text := word(name)) not in TRUE | FALSE | UNSET:
            ignore = roles.how_to("ignore", table.title(table.columns[role]))
            raise table.file.error(
                f"{role} must be true or false, 1 or 0, not {text!r}. If the column means "
                f"something else, give {ignore}.",
                rows.lines[(rows.values[role] == k).argmax()],
            )
        truths.append(blank if text in UNSET else text in TRUE)
    return np.array([*truths, blank])[rows.values[role]]


def endings(table: Table, rows: Columns) -> np.ndarray:
    """The rows that end an episode. A time-out does not: the system would have gone on."""
    if "terminated" in rows.values:
        ended = flags(table, rows, "terminated")
        if title_key(table.title(table.columns["terminated"])) not in titles.DONE.split():
            return ended
    else:
        ended = ~flags(table, rows, "continues", blank=True)
    if title_key(table.title(table.columns.get("truncated", table.width))) in titles.LAST.split():
        return ended  # which only repeats the ending
    return ended & ~flags(table, rows, "truncated")


def joined(table: Table, rows: Columns) -> Columns:
    """Trajectories as steps: each row with the state of the next row of its episode."""
    rows.values["cut"] = flags(table, rows, "truncated") | flags(table, rows, "terminated")
    rows.values["cut"] |= rows.values["ended"]
    if "step" in rows.values:
        rows.values["time"] = _times(table, rows)
    if "episode" in rows.values:
        if (blank := rows.values["episode"] == BLANK).any():
            raise table.file.error("the episode is missing.", rows.lines[blank.argmax()])
        if "time" not in rows.values:
            _require_together(table, rows)
        keys = [rows.values[role] for role in ("time", "episode") if role in rows.values]
        rows = rows.take(np.lexsort(keys))
    values = rows.values
    acts = _acts(rows)
    # A row with no action only shows where the last step led.
    goes_on = _in_sequence(table, rows) & acts[:-1] & ~(values["cut"][:-1] & acts[1:])
    goes_on &= ~flags(table, rows, "first")[1:]
    _check_idle_rows(table, rows, acts, goes_on)
    _check_groups(table, rows, goes_on)
    values["next_state"] = np.append(np.where(goes_on, values["state"][1:], BLANK), BLANK)
    rows.names["next_state"] = rows.names["state"]
    values["ended"][:-1] |= goes_on & ~acts[1:] & values["ended"][1:]
    lost = acts & (values["next_state"] == BLANK) & ~values["ended"]
    if lost.any():
        values["censored"] = lost
        earning = int(np.nan_to_num(rows.wide("reward")[lost]).any(1).sum())
        table.file.notice(
            f"{lost.sum():,} row(s) like this are left out, since no next row shows where they "
            f"led; {earning:,} of them have a reward. If their episodes ended there, mark them in "
            "a column terminated.",
            rows.lines[lost].min(),
        )
    if not (kept := acts & ~lost).any():
        raise table.file.error("no row is followed by another of its episode.")
    return rows.take(kept)


def _acts(rows: Columns) -> np.ndarray:
    """The rows that have an action. R writes NA for none, and then has no reward either."""
    actions, names = rows.values["action"], list(rows.names["action"])
    for k in reversed([k for k, name in enumerate(names) if word(name) in UNSET]):
        if np.isnan(rows.values["reward"][actions == k]).all():
            actions = np.where(actions == k, BLANK, actions - (actions > k))
            del names[k]
    rows.values["action"], rows.names["action"] = actions, names
    return actions != BLANK


def _require_together(table: Table, rows: Columns) -> None:
    episodes = rows.values["episode"]
    starts = np.flatnonzero(np.diff(episodes, prepend=BLANK))
    again = np.setdiff1d(starts, np.unique(episodes, return_index=True)[1])
    if again.size:
        raise table.file.error(
            f"episode {rows.name('episode', again[0])!r} comes again after another. Give each "
            "episode its own number, or add a column step if they are interleaved.",
            rows.lines[again[0]],
        )


def _check_groups(table: Table, rows: Columns, goes_on: np.ndarray) -> None:
    """Refuse an unknown column that tells apart rows to be joined. Its role is its index."""
    for role in filter(str.isdigit, list(rows.values)):
        column, values = int(role), rows.values.pop(role)
        changes, count = np.diff(values) != 0, len(np.unique(values))
        named = title_words(table.title(column)) & _GROUPS and count < len(values)
        in_runs = 2 * count <= len(values) and changes.sum() == count - 1
        if (changes & goes_on).any() and (named or (in_runs and "episode" not in rows.values)):
            if "episode" not in rows.values:
                raise roles.suspect(table, column, "episode", "may tell the episodes apart")
            raise table.file.error(
                f"the column {table.title(column)!r} changes within an episode. If it tells "
                "episodes apart too, give each its own number. If not, give "
                f"{roles.how_to('ignore', table.title(column))}.",
                rows.lines[(changes & goes_on).argmax() + 1],
            )


def _check_idle_rows(table: Table, rows: Columns, acts: np.ndarray, goes_on: np.ndarray) -> None:
    """A row with no action can only close an episode, and its reward would be lost."""
    rule = "A row holds a state, the action taken there, and the reward for that action."
    if (paid := ~acts & np.nan_to_num(rows.wide("reward")).any(1)).any():
        raise table.file.error(
            f"this row has a reward but no action. {rule} Move the reward up to the step that "
            "earned it.",
            rows.lines[paid.argmax()],
        )
    if (opening := ~acts & ~np.append(False, goes_on) & np.append(acts[1:], False)).any():
        raise table.file.error(
            f"this row has no action, and no step leads to it. {rule} If each row holds the action "
            "that led to its state, move the actions and rewards up by one row.",
            rows.lines[opening.argmax()],
        )


def _times(table: Table, rows: Columns) -> np.ndarray:
    """Each row's step as a number. Dates are ranked, if they are written year first."""
    names = [str(name) for name in rows.names["step"]]
    numbers = [number(name.replace(",", ".")) for name in names]
    if all(name[:4].isdigit() and name[4:5] == "-" for name in names):
        numbers = (0.5 + 2 * np.argsort(np.argsort(names))).tolist()  # never one step apart
    times = np.array([*numbers, None], float)[rows.values["step"]]
    if (bad := ~np.isfinite(times)).any():
        raise table.file.error(
            "the step must be a number, or a date written year first.", rows.lines[bad.argmax()]
        )
    return times


def _in_sequence(table: Table, rows: Columns) -> np.ndarray:
    """Whether each row but the last is followed by the next step of its episode."""
    same = np.ones(len(rows.lines) - 1, bool)
    if "episode" in rows.values:
        same = np.diff(rows.values["episode"]) == 0
    if "time" not in rows.values:
        return same
    gaps = np.diff(rows.values["time"])
    within = same if "episode" in rows.values else ~rows.values["cut"][:-1]
    if (twice := within & (gaps == 0)).any():
        first, second = rows.lines[twice.argmax() :][:2]
        raise table.file.error(
            f"line {first} has the same step. Give each episode its own number, in a column "
            "episode.",
            second,
        )
    if "episode" not in rows.values and 2 * (gaps < 0).sum() > len(gaps):
        raise table.file.error("the steps run backwards. Sort the rows, or add a column episode.")
    forward = same & (gaps > 0)
    counted = 2 * (forward & (gaps == 1)).sum() >= forward.sum()  # a larger gap is a lost row
    return forward & (gaps == 1) if counted else forward
