"""Transition tables and logs of experience as team MDPs."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from teamrl.core.errors import InputError
from teamrl.core.model import FLOAT_ROUNDING, TYPED_ROUNDING, Owned, TeamMDP
from teamrl.envs import limits
from teamrl.envs.building import lists
from teamrl.envs.building.dynamics import index_type
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.options import DISCOUNT
from teamrl.envs.text import delimited
from teamrl.envs.text.cells import BLANK, Columns, read_columns
from teamrl.envs.text.decoding import TextFile

ROLES = {
    "state": "state idstatefrom statefrom fromstate currentstate stateid idstate obs observation "
    "from source s",
    "action": "action idaction actionid act a",
    "next_state": "nextstate idstateto stateto tostate statenext newstate nextstateid nextobs "
    "nextobservation next to target destination sprime snext s2",
    "probability": "probability transitionprobability prob probabilities proba chance p",
    "reward": "reward rewards r",
    "terminated": "terminated done terminal",
}
HEADER = "state,action,next_state,probability,reward"
_TRUE = {"1", "true", "t", "yes", "y", "wahr", "ja", "vrai", "verdadero"}
_FALSE = {"0", "false", "f", "no", "n", "falsch", "nein", "faux", "falso"}
_NAMES = [["state", "next_state"], ["action"], ["terminated"]]


def recognise(file: ModelFile) -> bool:
    return _find_table(file.text) is not None


def read(file: ModelFile) -> TeamMDP:
    table = _find_table(file.text)
    assert table is not None
    second = None if file.rewards is None else TextFile(file.rewards, file.encoding)
    mdp = _model(table, DISCOUNT if file.discount is None else file.discount, second)
    for message in file.text.notices + (second.notices if second else []):
        mdp.notice(message)
    return mdp


def _find_table(file: TextFile) -> delimited.Table | None:
    """The file as a table or a log, if it has a header that is meant as one."""

    def complete(found: dict[str, int]) -> bool:
        return {"state", "action", "next_state"} <= found.keys()

    def meant(found: dict[str, int]) -> bool:
        return len(found) >= 3 and bool(found.keys() & {"action", "probability", "reward"})

    table = delimited.find_header(file, ROLES, complete) or delimited.find_header(
        file, ROLES, meant
    )
    if table:
        for role in ("state", "action", "next_state"):
            _need(table, role, f"A table has the columns {HEADER}.")
    return table


def _unused(table: delimited.Table) -> list[str]:
    return [cell for k, cell in enumerate(table.header) if cell and k not in table.columns.values()]


def _misspelt(table: delimited.Table, role: str) -> str | None:
    titles = {delimited.title_key(cell): cell for cell in _unused(table)}
    near = difflib.get_close_matches(delimited.title_key(role), titles, n=1, cutoff=0.75)
    return titles[near[0]] if near else None


def _need(table: delimited.Table, role: str, advice: str) -> None:
    if role not in table.columns:
        hint = f" Is it {near!r}?" if (near := _misspelt(table, role)) else ""
        raise table.file.error(f"no column is titled {role}.{hint} {advice}", table.start - 1)


def _model(table: delimited.Table, discount: float, rewards: TextFile | None) -> TeamMDP:
    """A table with a probability column, or else a log whose rows are counted."""
    file, is_log = table.file, "probability" not in table.columns
    if rewards is None:
        _need(table, "reward", "Add it, or name a file of state,action,reward as option rewards.")
    elif "reward" in table.columns:
        raise file.error("this table has a reward column, so the option rewards does not apply.")
    if _misspelt(table, "probability"):
        _need(table, "probability", "Rename it, or remove it if this is a log of experience.")
    rows = read_columns(table, _NAMES, optional=["next_state", "terminated"])
    count = len(rows.lines)
    if is_log:
        rows.values["probability"] = np.ones(count)
    if rewards is not None:
        rows.values["reward"] = _separate_rewards(rewards, rows)
    _check_values(file, rows)
    names, terminal, ends = _destinations(file, rows)
    shape = (len(names), len(rows.names["action"]))
    limits.check_model(*shape, 3 * count, f" ({file.path})")
    pairs = rows.values["state"].astype(index_type(shape[0] * shape[1]))
    pairs = pairs * shape[1] + rows.values["action"]
    chance, reward = rows.values["probability"], rows.values.pop("reward")
    totals = np.bincount(pairs, chance, shape[0] * shape[1])
    if not is_log:
        _check_totals(file, rows, pairs, totals)
    reward[chance == 0] = 0
    with np.errstate(over="ignore"):
        earned = np.bincount(pairs, np.multiply(reward, chance, out=reward), len(totals))
    expected = earned / np.where(totals > 0, totals, 1)
    acting = np.bincount(rows.values["state"], minlength=shape[0]) > 0
    action_names = rows.names["action"]
    del rows, reward, earned  # the peak of memory comes next

    transitions = sp.csr_array((chance, (pairs, ends)), shape=(len(totals), shape[0]))
    del chance, pairs, ends
    if is_log:
        transitions.data /= np.repeat(totals, np.diff(transitions.indptr))
        file.notice(_estimate_notice(table, totals, int(acting.sum()) * shape[1]))
    if (idle := np.flatnonzero(~acting & ~terminal)).size:
        loops = (np.ones(len(idle)), (idle * shape[1], idle))
        transitions += sp.csr_array(loops, shape=transitions.shape)
        file.notice(
            f"{len(idle)} state(s) appear only as a destination, and are absorbing with reward 0: "
            f"{_some([repr(names[state]) for state in idle[:9]])}."
        )
    try:
        return TeamMDP(
            Owned(transitions),
            expected.reshape(shape),
            discount=discount,
            terminal=terminal,
            state_names=names,
            action_names=action_names,
        )
    except InputError as error:
        raise file.error(str(error)) from None


def _some(items: Sequence[Any]) -> str:
    return ", ".join(map(str, items[:8])) + ", ..." * (len(items) > 8)


def _pair(rows: Columns, row: int) -> str:
    return f"state {rows.name('state', row)!r}, action {rows.name('action', row)!r}"


def _estimate_notice(table: delimited.Table, visits: np.ndarray, possible: int) -> str:
    seen, unused = visits[visits > 0], _unused(table)
    return (
        f"the model is estimated from a log of {int(seen.sum()):,} steps, and the certificate "
        f"holds for this estimate, not for the system behind it. {len(seen):,} state-action pairs "
        f"were seen, the rarest {int(seen.min()):,} time(s); {possible - len(seen):,} were never "
        "seen and are unavailable." + (f" Columns not used: {_some(unused)}." if unused else "")
    )


def _check_values(file: TextFile, rows: Columns) -> None:
    chance, reward = rows.values["probability"], rows.values["reward"]
    for role, wrong, rule in [
        (
            "probability",
            ~((chance >= 0) & (chance <= 1 + TYPED_ROUNDING)),
            "in [0, 1], or end in %",
        ),
        ("reward", ~(reward < np.inf) & (chance > 0), "finite, or -inf for an unavailable action"),
    ]:
        if wrong.any():
            row = int(wrong.argmax())
            value = rows.values[role][row]
            shown = "missing or NaN" if np.isnan(value) else f"{value:g}"
            raise file.error(
                f"the {role} of {_pair(rows, row)} is {shown}; it must be {rule}.", rows.lines[row]
            )


def _check_totals(file: TextFile, rows: Columns, pairs: np.ndarray, totals: np.ndarray) -> None:
    """Refuse a pair whose probabilities are off by more than rounding, or by a repeated row."""
    over = np.flatnonzero((totals > 1 + FLOAT_ROUNDING)[pairs])
    ends, chance = rows.values["next_state"], rows.values["probability"]
    over = over[np.lexsort((ends[over], pairs[over]))]
    one, two = over[:-1], over[1:]
    repeated = (pairs[one] == pairs[two]) & (ends[one] == ends[two])
    # Rounded thirds with a repeated destination exceed 1 too, but by far less than either row.
    excess, smaller = totals[pairs[one]] - 1, np.minimum(chance[one], chance[two])
    repeated &= (smaller > 0) & (excess > np.minimum(smaller / 2, TYPED_ROUNDING))
    if repeated.any():
        first, second = one[repeated][0], two[repeated][0]
        raise file.error(
            f"lines {rows.lines[first]} and {rows.lines[second]} give {_pair(rows, first)} the "
            f"same next state, and its probabilities then sum to {totals[pairs[first]]:.6g}."
        )
    wrong = (totals > 0) & (np.abs(totals - 1) > TYPED_ROUNDING)
    if wrong.any():
        row = int(wrong[pairs].argmax())
        more = f" {wrong.sum() - 1} more pair(s) are off." if wrong.sum() > 1 else ""
        raise file.error(
            f"the probabilities of {_pair(rows, row)} sum to {totals[pairs[row]]:.6g}, not 1 "
            f"(line(s) {_some(rows.lines[pairs == pairs[row]][:9].tolist())}).{more}"
        )


def _terminated(file: TextFile, rows: Columns) -> np.ndarray:
    if "terminated" not in rows.values:
        return np.zeros(len(rows.lines), bool)
    words = [str(name).casefold().removesuffix(".0") for name in rows.names["terminated"]]
    for k, word in enumerate(words):
        if word not in _TRUE | _FALSE:
            line = rows.lines[(rows.values["terminated"] == k).argmax()]
            raise file.error(f"terminated must be true or false, 1 or 0, not {word!r}.", line)
    return np.array([word in _TRUE for word in words] + [False])[rows.values["terminated"]]


def _destinations(file: TextFile, rows: Columns) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    """The states' names, which of them are terminal, and where each row leads.

    A state that is only ever reached at an episode's end is terminal. An episode that ends
    anywhere else leads to an added sink, because from that state others go on.
    """
    names, ends, done = rows.names["state"], rows.values["next_state"], _terminated(file, rows)
    if (lost := (ends == BLANK) & ~done).any():
        raise file.error("the next state is missing.", rows.lines[lost.argmax()])
    terminal = np.ones(len(names), bool)
    terminal[rows.values["state"]] = terminal[ends[~done]] = False
    if not (sunk := done & ((ends == BLANK) | ~terminal[ends])).any():
        return names, terminal, ends
    sink = "terminal"
    while not isinstance(names, range) and sink in names:
        sink += "_"
    return [*names, sink], np.append(terminal, True), np.where(sunk, len(names), ends)


def _separate_rewards(file: TextFile, rows: Columns) -> np.ndarray:
    """Each row's reward, from a file by state, by state and action, or by whole transition."""
    table = delimited.find_header(file, ROLES, lambda found: len(found) > 1)
    if table:
        for role in ("state", "reward"):
            _need(table, role, "A file of rewards has the columns state,action,reward.")
        if len(_unused(table)) == 1 and len(table.columns) == 2:
            _need(
                table, "action", "Or remove the third column, if rewards depend on the state only."
            )
    else:
        delimiter, first = delimited.plain_rows(file)
        width = len(first[0][1]) if first else 0
        if width not in (2, 3):
            raise file.error("expected the columns state,action,reward or state,reward.")
        roles = ["state", "reward"] if width == 2 else ["state", "action", "reward"]
        table = delimited.Table(
            file, delimiter, 1, width, {role: k for k, role in enumerate(roles)}
        )
    given = read_columns(table, _NAMES)
    ours, theirs = np.zeros(len(rows.lines), np.int64), np.zeros(len(given.lines), np.int64)
    for role in ("state", "action", "next_state"):
        if role in given.values:
            names = rows.names[role]
            ours = ours * (len(names) + 1) + rows.values[role]
            theirs = theirs * (len(names) + 1) + lists.locate(file, given, role, names)
    reward = given.values["reward"]
    if (bad := np.flatnonzero(~(reward < np.inf))).size:
        raise file.error(
            f"the reward of state {given.name('state', bad[0])!r} is missing, NaN or infinite.",
            given.lines[bad[0]],
        )
    lists.check_repeats(file, given, "reward", theirs)
    order = np.argsort(theirs)
    match = order[np.searchsorted(theirs, ours, sorter=order).clip(max=len(order) - 1)]
    if (absent := theirs[match] != ours).any():
        file.notice(
            f"{absent.sum()} row(s) of the table have no reward here and earn 0; the first is "
            f"{_pair(rows, int(absent.argmax()))}."
        )
    return np.where(absent, 0.0, reward[match])
