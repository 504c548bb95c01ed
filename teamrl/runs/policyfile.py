"""policy.csv: one row for each action that the policy takes, in the user's own names."""

import csv
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.config import action_tables
from teamrl.core.errors import InputError
from teamrl.core.model import TYPED_ROUNDING, TeamMDP
from teamrl.envs.text.cells import Columns
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.delimited import escape_name, unescape_name
from teamrl.runs import files

HEADER = ["state", "team", "action", "probability"]
STEP_HEADER = ["step", *HEADER]  # under a horizon
BATCH = 2**16  # states
_ERRORS = "surrogatepass"  # a name may hold bytes of a file name that is not UTF-8
_LONGEST_CELL = 2**31 - 1
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[\s#%/]|\s$')


def _cells(names: Sequence[Any]) -> np.ndarray:
    if isinstance(names, range):
        return np.array(list(map(str, names)), object)
    cells = map(escape_name, names)
    quoted = ['"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in cells]
    return np.array(quoted, object)


def write(path: Path, mdp: TeamMDP, policy: np.ndarray) -> None:
    write_rows(path, _steps(mdp, policy, ""), HEADER if mdp.horizon is None else STEP_HEADER)


def write_several(
    path: Path, mdp: TeamMDP, title: str, policies: Iterable[tuple[Any, np.ndarray]]
) -> None:
    """Labelled policies in one file, whose first column has the labels, under `title`."""
    rows = (_steps(mdp, policy, f"{_cells([label])[0]},") for label, policy in policies)
    header = [title, *(HEADER if mdp.horizon is None else STEP_HEADER)]
    write_rows(path, chain.from_iterable(rows), header)


def _steps(mdp: TeamMDP, policy: np.ndarray, prefix: str) -> Iterator[bytes]:
    if mdp.horizon is None:
        return _batches(mdp, policy, prefix)
    steps = (_batches(mdp, table, f"{prefix}{step},") for step, table in enumerate(policy))
    return chain.from_iterable(steps)


def _batches(mdp: TeamMDP, policy: np.ndarray, prefix: str) -> Iterator[bytes]:
    for start in range(0, mdp.n_states, BATCH):
        lines = rows(mdp, policy, slice(start, start + BATCH))[1]
        yield encode(prefix.join(["", *lines]))


def encode(text: str) -> bytes:
    return text.encode(errors=_ERRORS)


def write_rows(path: Path, batches: Iterable[bytes], header: list[str] = HEADER) -> None:
    with files.atomic(path) as file:
        file.write(",".join(header).encode() + b"\n")
        file.writelines(batches)


def rows(mdp: TeamMDP, policy: np.ndarray, batch: slice) -> tuple[np.ndarray, list[str]]:
    """The lines of a run of states, with each one's state. A terminal state has none."""
    used = np.flatnonzero((policy[batch] > 0) & ~mdp.terminal[batch, None])
    states = used // mdp.n_actions
    cells = (
        *state_cells(mdp, batch, states),
        action_cells(mdp, used + batch.start * mdp.n_actions),
        policy[batch].ravel()[used].tolist(),
    )
    lines = [f"{s},{team},{action},{p!r}\n" for s, team, action, p in zip(*cells, strict=True)]
    return states + batch.start, lines


def state_cells(mdp: TeamMDP, batch: slice, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The names and the teams of some states, counted from the start of their batch."""
    teams = _cells([""] if mdp.membership.shares_states else mdp.team_names)
    return _cells(mdp.state_names[batch])[states], teams[mdp.teams[batch][states]]


def action_cells(mdp: TeamMDP, pairs: np.ndarray) -> np.ndarray:
    labels, actions = action_tables.action_labels(mdp, pairs)
    return _cells(labels)[actions]


def read(path: Path, mdp: TeamMDP, rounding: float = TYPED_ROUNDING) -> np.ndarray:
    """The (S, A) or (H, S, A) policy in a file as teamrl, or then a spreadsheet, saved it."""
    by_step = mdp.horizon is not None
    if columns := _as_written(path, by_step):
        policy = action_tables.spread(_OwnFile(path), columns, "probability", mdp)
    else:
        policy = action_tables.read(path, "probability", mdp, by_step)
    policy[..., mdp.terminal, :] = mdp.available[mdp.terminal]
    totals = policy.sum(-1)
    if (wrong := np.flatnonzero(np.abs(totals - 1) > rounding)).size:
        step, state = divmod(int(wrong[0]), mdp.n_states)
        raise InputError(
            f"{path}: the probabilities of state {mdp.state_names[state]!r}"
            + f" at step {step}" * by_step
            + f" sum to {totals.flat[wrong[0]]:.12g}, not 1."
        )
    return policy / totals[..., None]


class _OwnFile(TextFile):
    """For messages only. It skips the checks of a user's file, which refuse a NUL in a name."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")


def _as_written(path: Path, by_step: bool) -> Columns | None:
    """The general reader takes 7, 7.0 and " 7" for one name, but a model may have all three."""
    names: list[dict[str, int]] = [defaultdict(count().__next__) for _ in range(2)]
    states, actions, lines, chances = array("q"), array("q"), array("q"), array("d")
    steps = array("d")
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        with path.open(encoding="utf-8", errors=_ERRORS, newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) != (STEP_HEADER if by_step else HEADER):
                return None
            for row in rows:
                if by_step and row:
                    steps.append(float(row.pop(0)))
                state, _, action, chance = row
                states.append(names[0][state])
                actions.append(names[1][action])
                chances.append(float(chance))
                lines.append(rows.line_num)
    except (OSError, ValueError, csv.Error):
        return None
    finally:
        csv.field_size_limit(limit)
    values = {"state": states, "action": actions, "probability": chances}
    values |= {"step": steps} if by_step else {}
    columns = Columns(
        {role: np.array(column) for role, column in values.items()}, {}, np.array(lines)
    )
    for role, found in zip(("state", "action"), names, strict=True):
        columns.names[role] = list(map(unescape_name, found))
    return columns if lines else None
