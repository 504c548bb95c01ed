"""Unknown columns whose values look as if they had a role that no other column has."""

import difflib
import re
from collections import defaultdict

import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.model import TYPED_ROUNDING
from teamrl.envs.text import roles
from teamrl.envs.text.cells import FALSE, TRUE, UNSET, Columns, is_number, name_key, number, word
from teamrl.envs.text.delimited import SAMPLE_LINES, Table, title_key, title_words

# Words in titles.
_ENDS = {"done", "end", "ends", "ended", "ending", "final", "finish", "finished", "over", "last"}
_ENDS |= {"term", "terminal", "terminated", "absorbing", "absorbed", "goal", "dead", "died", "stop"}
_ENDS |= {"stopped", "exit", "complete", "completed"}
_TIMES_OUT = re.compile(r"trunc|timeout|timedout|timelimit")
_CONTINUES = ("discount", "mask", "masks", "alive")
_NO_ENDING = {"cost", "costs", "team", "group", "safe", "unsafe", "risk", "violation", "agent"}
_COUNTS = {"n", "num", "number", "nobs", "count", "counts", "freq", "times", "seen", "observed"}
_COUNTS |= {"weight", "weights", "visits", "samples", "cases", "patients", "p", "prob", "odds"}
_NO_COUNT = {"t", "time", "timestamp", "step", "timestep", "date", "day", "year", "episode", "ep"}
_NO_COUNT |= {"run", "seed", "index", "unnamed", "id", "row", "duration", "age", "cost", "kg", "q"}
_NO_COUNT |= {"action", "behavior", "behaviour", "policy", "team", "group", "agent"}
_COUNT_TITLES = ("n", "num", "number", "nobs", "times", "visits", "samples", "cases")
_ENDING_WORDS = {"done", "terminal", "terminated", "last", "end", "ended", "finished"}
_MOST = 0.9  # a share of rows that leaves room for some faulty or unusual ones


def misspelt(table: Table, spare: list[int], role: str) -> int | None:
    """The unknown column whose title is nearly `role`."""
    keys = {title_key(table.title(k)): k for k in spare}
    near = difflib.get_close_matches(title_key(role), keys, n=1, cutoff=0.75)
    return keys[near[0]] if near else None


def need(table: Table, role: str, advice: str) -> None:
    if role not in table.columns:
        near = misspelt(table, roles.spare(table), role)
        hint = "" if near is None else f" Is it {table.title(near)!r}?"
        raise table.file.error(f"no column is titled {role}.{hint} {advice}", table.start - 1)


def numeric(table: Table, column: int) -> np.ndarray | None:
    """A column's first values, if all are numbers or blank, and not all blank."""
    found = [number(cell) for cell in table.sampled(column)]
    values = np.array(found, float)
    return None if None in found or np.isnan(values).all() else values


def like_next_states(table: Table, column: int) -> bool:
    """Whether a column's first values are names of states, and not flags or the ids of episodes."""
    states = list(map(name_key, table.sampled(table.columns["state"])))
    cells = list(map(name_key, table.sampled(column)))
    followed = sum(map(str.__eq__, cells, states[1:]))
    known = set(states)
    named = sum(cell in known and not is_number(cell) for cell in cells)
    return len(set(cells)) > 1 and max(followed, named) > (len(cells) - 1) * 2 / 3


def sums_to_one(table: Table, column: int, keys: list[int]) -> bool:
    """Whether a column shares out 1, or 100, among the first rows that agree in `keys`."""
    if (values := numeric(table, column)) is None or not (values >= 0).all():
        return False
    groups = defaultdict(list)
    for *key, value in zip(*map(table.sampled, keys), values.tolist(), strict=True):
        groups[tuple(key)].append(value)
    parts = list(groups.values())[: -1 if len(values) >= SAMPLE_LINES - 1 else None]
    for whole in (1, 100):
        full = [part for part in parts if abs(sum(part) - whole) <= whole * TYPED_ROUNDING]
        if len(full) >= _MOST * len(parts) and any(max(part) < whole for part in full):
            return True
    return False


def is_flag(table: Table, column: int) -> bool:
    """Whether the whole of a column that has no role holds truth values."""
    values = table.distinct(column)
    return values is not None and set(map(word, values)) <= TRUE | FALSE | UNSET


def check_ending_words(table: Table, spare: list[int]) -> None:
    for column in spare:
        words = set(map(word, table.distinct(column) or ()))
        if len(words) > 1 and (ends := words & _ENDING_WORDS):
            raise table.file.error(
                f"the column {table.title(column)!r} holds {min(ends)!r}, and may mark where "
                "episodes end. If so, add a column terminated, of true and false. If not, give "
                f"{roles.how_to('ignore', table.title(column))}."
            )


def check_flag(
    table: Table, rows: Columns, column: int, marked: np.ndarray, open_roles: set[str]
) -> None:
    """Refuse an unknown column that is true in the `marked` rows, if it may end episodes."""
    key, words = title_key(table.title(column)), title_words(table.title(column))
    if marked.all() or not marked.any():
        return
    if _TIMES_OUT.search(key):
        if "truncated" in open_roles and rows.values["ended"][marked].any():
            raise roles.suspect(table, column, "truncated", "may mark time-outs")
    elif "terminated" in open_roles:
        if key in _CONTINUES:
            raise roles.suspect(table, column, "continues", "may be 0 where an episode ends")
        if words & _ENDS or (not words & (_NO_ENDING | _NO_COUNT) and _may_end(rows, marked)):
            raise roles.suspect(table, column, "terminated", "may mark where episodes end")


def _may_end(rows: Columns, marked: np.ndarray) -> bool:
    """In a log in the order of time, a new start follows an ending.

    Otherwise endings are the fewer rows, and lead to states of their own or all to one.
    """
    if "next_state" not in rows.values:
        same = np.diff(rows.values.get("episode", np.zeros(len(marked)))) == 0
        return not (marked[:-1] & same).any() if "episode" in rows.values else marked.mean() <= 0.5
    breaks, ends = _breaks(rows), rows.values["next_state"]
    if "probability" in rows.values or "count" in rows.values or breaks.mean() > 0.5:
        apart = len(np.unique(ends[marked])) == 1 or not np.isin(ends[~marked], ends[marked]).any()
        return bool(marked.mean() <= 0.5 and apart)
    return bool(marked[:-1][breaks].all() and (breaks.any() or marked[-1]))


def _breaks(rows: Columns) -> np.ndarray:
    """Whether each row but the last leads elsewhere than the next one starts."""
    return rows.values["next_state"][:-1] != rows.values["state"][1:]


def counting_column(table: Table, rows: Columns, spare: list[int]) -> int | None:
    """Of a log: a column that counts its rows, by its title and values. Doubts are raised."""
    keys = [table.columns["state"], table.columns["action"]]
    if (near := misspelt(table, spare, "probability")) is not None:
        title = table.title(near)
        how = f"{roles.how_to('probability', title)}; for a log, {roles.how_to('ignore', title)}"
        need(table, "probability", f"If so, give {how}.")
    candidates = []
    for column in spare:
        if sums_to_one(table, column, keys):
            raise roles.suspect(table, column, "probability", "adds up as probabilities do")
        words, values = title_words(table.title(column)), numeric(table, column)
        if (few := table.distinct(column)) is not None and values is not None:
            later = {number(cell) or 0.0 for cell in few} - set(values.tolist())
            values = np.append(values, sorted(later))
        titled = bool(words & _COUNTS) and not words & (_NO_COUNT - {"step"})
        if values is None or not values.min() < values.max() or is_counter(values[:SAMPLE_LINES]):
            continue
        countable = values.min() >= 0 and (
            values.max() <= 1 or not (values.clip(max=1e18) % 1).any()
        )
        if titled or (countable and not words & _NO_COUNT):
            candidates.append((column, titled, values))
    if not candidates:
        return None
    matters, tallied, in_time = _shape(rows)
    for column, titled, values in candidates if matters and not in_time else ():
        if tallied and title_key(table.title(column)) in _COUNT_TITLES:
            return column
        if tallied or titled:
            role = "probability" if values.max() <= 1 else "count"
            raise roles.suspect(table, column, role, f"may be each row's {role}")
    return None


def check_count(table: Table, rows: Columns) -> None:
    """Refuse a column titled as a count, if the rows are single steps that it only numbers."""
    _, tallied, in_time = _shape(rows)
    if is_counter(rows.values["count"][:SAMPLE_LINES]) or (in_time and not tallied):
        reason = "may be each row's count, though the rows look like single steps"
        raise roles.suspect(table, table.columns["count"], "count", reason)


def is_counter(values: np.ndarray) -> bool:
    """Whether these numbers go up by one, row after row, but for fresh starts."""
    steps = np.diff(values.clip(max=1e300))
    fresh = (steps < 0) & (values[1:] == values[0])
    return bool(len(values) > 3 and values[0] <= 1 and ((steps == 1) | fresh).all())


def _shape(rows: Columns) -> tuple[bool, bool, bool]:
    """Whether weights on the rows would change the model; and if they look tallied, or a log."""
    values = rows.values
    pairs = values["state"].astype(np.int64) * len(rows.names["action"]) + values["action"]
    columns = [pairs, values["next_state"], values["ended"], *rows.wide("reward").T]
    order = np.lexsort(columns[::-1])
    changes = np.array([column[order][1:] != column[order][:-1] for column in columns])
    n_pairs, n_moves, n_rows = (1 + changes[:k].any(0).sum() for k in (1, 3, None))
    grouped = 1 + np.count_nonzero(np.diff(pairs)) == n_pairs
    in_time = not grouped and _breaks(rows).mean() <= 1 - _MOST
    distinct = (n_rows if grouped else n_moves) == len(pairs)
    return bool(n_rows > n_pairs), bool(distinct and not in_time), bool(in_time)


def check_alternatives(table: Table, spare: list[int]) -> None:
    """Refuse a table whose probabilities sum to 1 for each value of another column."""
    keys = [table.columns["state"], table.columns["action"]]
    if (values := numeric(table, table.columns["probability"])) is None:
        return
    for column in spare:
        totals: dict[tuple[str, ...], float] = defaultdict(float)
        for *key, value in zip(*map(table.sampled, [*keys, column]), values, strict=True):
            totals[tuple(key)] += value
        full = sum(abs(total - 1) <= TYPED_ROUNDING for total in totals.values())
        if full >= _MOST * len(totals) and len({key[:2] for key in totals}) < len(totals):
            raise _alternatives(table, column)


def _alternatives(table: Table, column: int) -> InputError:
    title = table.title(column)
    return table.file.error(
        f"the column {title!r} seems to number alternative models: the probabilities sum to 1 for "
        "each of its values. Keep the rows of one model, or to average them with equal weights "
        f"give {roles.how_to('outcome', title)}. If these are steps of a log, give "
        f"{roles.how_to('ignore', table.title(table.columns['probability']))}.",
        table.start - 1,
    )
