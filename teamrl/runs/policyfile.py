"""policy.csv: one row for each action that the policy takes, in the user's own names."""

import csv
import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.config import pairs
from teamrl.envs.cells import Columns
from teamrl.envs.decoding import TextFile
from teamrl.envs.text import escape_name, unescape_name
from teamrl.errors import InputError
from teamrl.model import TYPED_ROUNDING, TeamMDP
from teamrl.runs import files

HEADER = ["state", "team", "action", "probability"]
_BATCH = 2**17
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[\s#%/]|\s$')


def _cells(names: Sequence[Any]) -> np.ndarray:
    if isinstance(names, range):
        return np.array(list(map(str, names)), object)
    cells = map(escape_name, names)
    quoted = ['"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in cells]
    return np.array(quoted, object)


def write(path: Path, mdp: TeamMDP, policy: np.ndarray) -> None:
    """Terminal states, where there is nothing to choose, have no row."""
    used = np.flatnonzero((policy > 0) & ~mdp.terminal[:, None])
    labels, actions = pairs.action_labels(mdp, used)
    states, chances = used // mdp.n_actions, policy.ravel()[used]
    columns = [
        _cells(mdp.state_names)[states],
        _cells(mdp.team_names)[mdp.teams[states]],
        _cells(labels)[actions],
    ]
    with files.atomic(path) as file:
        file.write(",".join(HEADER).encode() + b"\n")
        for start in range(0, len(used), _BATCH):
            part = slice(start, start + _BATCH)
            cells = [*(column[part] for column in columns), map(repr, chances[part].tolist())]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))).encode() + b"\n")


def read(path: Path, mdp: TeamMDP) -> np.ndarray:
    """The (S, A) policy in a file as teamrl wrote it, or as a spreadsheet saved it again."""
    if columns := _as_written(path):
        policy = pairs.spread(TextFile(path), columns, "probability", mdp)
    else:
        policy = pairs.read(path, "probability", mdp)
    policy[mdp.terminal] = mdp.available[mdp.terminal]
    totals = policy.sum(1)
    if (wrong := np.flatnonzero(np.abs(totals - 1) > TYPED_ROUNDING)).size:
        raise InputError(
            f"{path}: the probabilities of state {mdp.state_names[wrong[0]]!r} sum to "
            f"{totals[wrong[0]]:.6g}, not 1."
        )
    return policy / totals[:, None]


def _as_written(path: Path) -> Columns | None:
    """The general reader takes 7, 7.0 and " 7" for one name, but a model may have all three."""
    names: list[dict[str, int]] = [defaultdict(count().__next__) for _ in range(2)]
    states, actions, lines, chances = array("q"), array("q"), array("q"), array("d")
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) != HEADER:
                return None
            for state, _, action, chance in rows:
                states.append(names[0][state])
                actions.append(names[1][action])
                chances.append(float(chance))
                lines.append(rows.line_num)
    except (OSError, ValueError, csv.Error):
        return None
    values = {"state": states, "action": actions, "probability": chances}
    columns = Columns(
        {role: np.array(column) for role, column in values.items()}, {}, np.array(lines)
    )
    for role, found in zip(("state", "action"), names, strict=True):
        columns.names[role] = list(map(unescape_name, found))
    return columns if lines else None
