"""Rows of transitions as a model, with the checks that can name a line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core.errors import InputError, first_few
from teamrl.core.model import FLOAT_ROUNDING, TYPED_ROUNDING, Owned, TeamMDP
from teamrl.envs import limits
from teamrl.envs.building import travel
from teamrl.envs.building.dynamics import index_type
from teamrl.envs.options import DISCOUNT
from teamrl.envs.text.cells import BLANK, Columns
from teamrl.envs.text.decoding import TextFile

_MOST_STEPS = 1e18  # so that no sum of counts overflows


class Steps(NamedTuple):
    """A log's rows in the model's indices. `rewards` has a column for each of `teams`, or one."""

    pairs: np.ndarray
    ends: np.ndarray
    rewards: np.ndarray
    counts: np.ndarray
    teams: Sequence[Any] | None
    censored: bool  # whether steps were left out because no row shows where they led


def build(
    file: TextFile, rows: Columns, undiscounted: bool, kept: list[Steps] | None = None
) -> TeamMDP:
    """The model of state, action, next_state, reward, ended, and a probability or else a count.

    `rows` may have a duration too, or a reward for each of the teams that it names for that role.
    It is emptied to free its memory. In an `undiscounted` model, a state where nothing more can
    happen is terminal. A log's steps are added to `kept`, in place of the notice on estimates.
    """
    is_log, count = "count" in rows.values, len(rows.lines)
    _check_values(file, rows)
    names, terminal, ends = _destinations(file, rows)
    shape = (len(names), len(rows.names["action"]))
    limits.check_model(*shape, 3 * count, f" ({file.path})")
    pairs = rows.values["state"].astype(index_type(shape[0] * shape[1]))
    pairs = pairs * shape[1] + rows.values["action"]
    chance = rows.values["count" if is_log else "probability"]
    reward, teams = rows.wide("reward"), rows.names.get("reward")
    totals = np.bincount(pairs, chance, shape[0] * shape[1])
    if not is_log:
        _check_totals(file, rows, pairs, totals)
    reward[chance == 0] = 0
    if is_log and kept is not None:
        kept.append(
            Steps(pairs, ends, reward.copy(), chance.copy(), teams, "censored" in rows.values)
        )
    durations = None
    if "duration" in rows.values:
        durations = _durations(file, rows, pairs, chance * (reward > -np.inf).all(1), shape)
    if undiscounted:
        eventful = ((ends != rows.values["state"]) | reward.any(1)) & (chance > 0)
        terminal = _with_resting(file, names, terminal, rows.values["state"][eventful])
    with np.errstate(over="ignore"):
        reward *= chance[:, None]
        earned = np.array([np.bincount(pairs, own, len(totals)) for own in reward.T])
    expected = (earned / np.where(totals > 0, totals, 1)).reshape(-1, *shape)
    acting = np.bincount(rows.values["state"], minlength=shape[0]) > 0
    action_names = rows.names["action"]
    rows.values.clear()  # the peak of memory comes next
    del reward, earned

    transitions = sp.csr_array((chance, (pairs, ends)), shape=(len(totals), shape[0]))
    del chance, pairs, ends
    if is_log:
        transitions.eliminate_zeros()
        transitions.data /= np.repeat(totals, np.diff(transitions.indptr))
        if not kept:
            file.notice(_estimate_notice(totals, int(acting.sum()) * shape[1]))
    if (idle := np.flatnonzero(~acting & ~terminal)).size:
        loops = (np.ones(len(idle)), (idle * shape[1], idle))
        transitions += sp.csr_array(loops, shape=transitions.shape)
    if idle.size and not kept:
        file.notice(
            f"{len(idle)} state(s) appear only as a destination, and are absorbing with reward 0: "
            f"{first_few([repr(names[state]) for state in idle[:9]], 8)}."
        )
    try:
        return TeamMDP(
            Owned(transitions),
            expected[0] if teams is None else dict(zip(teams, expected, strict=True)),
            discount=DISCOUNT,
            durations=durations,
            terminal=terminal,
            state_names=names,
            action_names=action_names,
        )
    except InputError as error:
        raise file.error(str(error)) from None


def _with_resting(
    file: TextFile, names: Sequence[Any], terminal: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """`terminal`, with every other state that is not among the `active` ones."""
    resting = ~terminal
    resting[active] = False
    if (found := np.flatnonzero(resting)).size:
        file.notice(
            f"{len(found)} state(s) have no way out and earn nothing, so an episode ends there: "
            f"{first_few([repr(names[state]) for state in found[:9]], 8)}."
        )
    return terminal | resting


def _durations(
    file: TextFile, rows: Columns, pairs: np.ndarray, weights: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Each pair's, from its rows that have some weight. A pair that has none takes 1."""
    used = np.flatnonzero(weights > 0)
    times, pairs, weights = rows.values["duration"][used], pairs[used], weights[used]
    if (bad := travel.invalid(times)).any():
        row = int(used[bad.argmax()])
        raise file.error(
            f"the duration of {pair(rows, row)} is {travel.shown(times[bad][0])}; {travel.RULE}.",
            rows.lines[row],
        )
    table = np.ones(shape[0] * shape[1])
    table[pairs] = times  # any one row's, which is exact where they agree
    if (differs := table[pairs] != times).any():
        mixed, row = np.unique(pairs[differs]), int(used[differs.argmax()])
        means = np.bincount(pairs, weights * times)[mixed] / np.bincount(pairs, weights)[mixed]
        table[mixed] = means
        file.notice(
            f"the rows of {len(mixed):,} pair(s), such as {pair(rows, row)}, differ in their "
            "durations, and their mean by probability is used. That is exact for the long-run "
            "average, but not under a discount or a horizon.",
            rows.lines[row],
        )
    return table.reshape(shape)


def pair(rows: Columns, row: int) -> str:
    return f"state {rows.name('state', row)!r}, action {rows.name('action', row)!r}"


def _estimate_notice(visits: np.ndarray, possible: int) -> str:
    seen = visits[visits > 0]
    return (
        f"the model is estimated from a log of {seen.sum():,.12g} steps, and the certificate "
        f"holds for this estimate, not for the system behind it. {len(seen):,} state-action pairs "
        f"were seen, the rarest {seen.min():,.12g} time(s); {possible - len(seen):,} were never "
        "seen and are unavailable."
    )


def _check_values(file: TextFile, rows: Columns) -> None:
    weight, most, allowed = "probability", 1 + TYPED_ROUNDING, "in [0, 1], or end in %"
    if "count" in rows.values:
        weight, most, allowed = "count", _MOST_STEPS, f"between 0 and {_MOST_STEPS:g}"
    chance, teams = rows.values[weight], rows.names.get("reward")
    if not chance.any() and weight == "count":
        raise file.error("every count is 0.")
    checks = [(weight, chance, ~((chance >= 0) & (chance <= most)), allowed)]
    for k, reward in enumerate(rows.wide("reward").T):
        role = "reward" if teams is None else f"reward for team {teams[k]!r}"
        wrong = ~(reward < np.inf) & (chance > 0)
        checks.append((role, reward, wrong, "finite, or -inf for an unavailable action"))
    for role, values, wrong, rule in checks:
        if wrong.any():
            row = int(wrong.argmax())
            value = values[row]
            shown = "missing or NaN" if np.isnan(value) else f"{value:g}"
            raise file.error(
                f"the {role} of {pair(rows, row)} is {shown}; it must be {rule}.", rows.lines[row]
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
            f"lines {rows.lines[first]} and {rows.lines[second]} give {pair(rows, first)} the "
            f"same next state, and its probabilities then sum to {totals[pairs[first]]:.6g}."
        )
    wrong = (totals > 0) & (np.abs(totals - 1) > TYPED_ROUNDING)
    if wrong.any():
        row = int(wrong[pairs].argmax())
        more = f" {wrong.sum() - 1} more pair(s) are off." if wrong.sum() > 1 else ""
        raise file.error(
            f"the probabilities of {pair(rows, row)} sum to {totals[pairs[row]]:.6g}, not 1 "
            f"(line(s) {first_few(rows.lines[pairs == pairs[row]][:9].tolist(), 8)}).{more}"
        )


def _destinations(file: TextFile, rows: Columns) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    """The states' names, which of them are terminal, and where each row leads.

    A state that is only ever reached at an episode's end is terminal. An episode that ends
    anywhere else leads to an added sink, because from that state others go on.
    """
    names, ends, done = rows.names["state"], rows.values["next_state"], rows.values["ended"]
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
