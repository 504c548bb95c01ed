"""Tables with a number for each state and action, or each state: costs, policies and the like."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.core import copies
from teamrl.core.errors import Notice
from teamrl.core.model import TeamMDP
from teamrl.envs.building import lists
from teamrl.envs.text import delimited, roles
from teamrl.envs.text.cells import Columns, name_key, read_columns
from teamrl.envs.text.decoding import TextFile

_TITLES = {
    "cost": "cost costs value",
    "occupancy": "occupancy target mu value",
    "probability": "probability",
}


def action_labels(mdp: TeamMDP, pairs: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """`mdp.action_label` of many available pairs s·A + a, as labels and an index into them."""
    states, actions = np.divmod(pairs, mdp.n_actions)
    if not mdp.actions_are_links:
        return mdp.action_names, actions
    starts, ends = mdp.transitions.indptr, mdp.transitions.indices
    first, last = ends[starts[pairs]], ends[starts[pairs + 1] - 1]
    heads = np.where(first != states, first, last)  # a link's label depends only on its head
    if mdp.grouped:
        heads = heads % (mdp.n_states // mdp.n_teams)
    _, examples, index = np.unique(heads, return_index=True, return_inverse=True)
    return [mdp.action_label(states[k], actions[k]) for k in examples.tolist()], index


def read(path: Path, role: str, mdp: TeamMDP, by_step: bool = False) -> np.ndarray:
    """An (S, A) array of the column `role`, with 0 for pairs that the file leaves out.

    A cost may be given by state alone or by action alone. `by_step`, the array is (H, S, A).
    """
    file = TextFile(path, usual=[role])
    usual = {"state": lists.STATE, "action": "action idaction actionid a", role: _TITLES[role]}
    usual |= {"step": "step"} if by_step else {}
    least = 2 if role == "cost" else len(usual)
    table = delimited.find_header(file, usual, lambda found: role in found and len(found) >= least)
    if table is None:
        titles = "step, " * by_step + "state, action"
        raise file.error(f"expected a header with the columns {titles} and {role}.")
    unused = [title for k, title in enumerate(table.header) if k not in table.columns.values()]
    if len(table.columns) < 3 and any(unused):  # perhaps the missing column, under another title
        raise file.error(
            f"the column {next(filter(None, unused))!r} is neither state, action nor {role}. "
            "Rename or remove it."
        )
    roles.notice_spare(table)
    table.marked_names = any(delimited.is_comment(str(name)) for name in mdp.state_names)
    columns = read_columns(table, [["state"], ["action"]])
    for message in file.notices:
        warnings.warn(message, Notice, stacklevel=2)
    if role == "probability":
        return spread(file, columns, role, mdp)
    return copies.for_all(mdp, spread(file, columns, role, _named_in(columns, mdp)))


def _named_in(columns: Columns, mdp: TeamMDP) -> TeamMDP:
    """A file may name the states without their groups, and then holds for every group."""
    if (
        not mdp.grouped
        or lists.indices(columns.names.get("state", [""]), mdp.state_names).max() >= 0
    ):
        return mdp
    return copies.of_one_member(mdp)


def read_demands(path: Path, mdp: TeamMDP, team: int | None = None) -> np.ndarray:
    """An (S,) array from a table of state and demand, for one `team` or for all.

    A state that is left out has a demand of 0.
    """
    file = TextFile(path, usual=["demand", "node"])
    known = [*mdp.state_names, *(copies.of_one_member(mdp).state_names if mdp.grouped else ())]
    table = lists.list_table(file, "demand", {name_key(name) for name in known})
    title = table.header[table.columns["demand"]] if table.header else ""
    if title and not delimited.match_roles([title], {"demand": lists.TITLES["demand"]}):
        file.notice(f"the column {title!r} is taken as the demand.", table.start - 1)
    columns = read_columns(table, [["state"]])
    values, lines, named = columns.values["demand"], columns.lines, _named_in(columns, mdp)
    names = named.state_names
    if (bad := np.flatnonzero(~(values > -np.inf))).size:
        raise file.error(
            f"the demand of state {columns.name('state', bad[0])!r} is missing, NaN or -inf. "
            "Write 0 for no demand, or inf for no cap.",
            lines[bad[0]],
        )
    states = lists.locate(file, columns, "state", names)
    _require_distinct(file, states, lines)
    if (negative := np.flatnonzero(values < 0)).size:  # -1 often stands for "none"
        file.notice(
            f"the demand is negative, so state {columns.name('state', negative[0])!r} counts as "
            "a loss whatever it earns. Write 0 for no demand, or inf for no cap.",
            lines[negative[0]],
        )
    demands, missing = np.zeros(named.n_states), ~named.terminal
    demands[states], missing[states] = values, False
    if team is not None and named is mdp and not mdp.membership.shares_states:
        missing &= mdp.teams == team
    for message in file.notices:
        warnings.warn(message, Notice, stacklevel=2)
    if count := int(missing.sum()):
        others = f" and {count - 1:,} more" * (count > 1)
        message = f"{file.path} leaves out state {names[int(missing.argmax())]!r}{others}"
        warnings.warn(f"{message}, so a demand of 0 is used there.", Notice, stacklevel=2)
    return copies.for_all(mdp, demands)


def spread(file: TextFile, columns: Columns, role: str, mdp: TeamMDP) -> np.ndarray:
    """A file's rows as an (S, A) array, or (H, S, A) if they have a step."""
    values, lines = columns.values[role], columns.lines
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise file.error(f"the {role} is missing or not finite.", lines[bad[0]])
    if role != "cost" and values.min() < 0:
        raise file.error(f"the {role} is negative.", lines[values.argmin()])
    pairs = np.flatnonzero(mdp.available)
    labels, index = action_labels(mdp, pairs)
    # One key for each row of the file and for each pair of the model, from the columns it has.
    given, keys = np.zeros(len(values), np.int64), np.zeros(len(pairs), np.int64)
    if "state" in columns.values:
        given += lists.locate(file, columns, "state", mdp.state_names) * len(labels)
        keys += pairs // mdp.n_actions * len(labels)
    if "action" in columns.values:
        given += lists.locate(file, columns, "action", labels)
        keys += index
    shape: tuple[int, ...] = mdp.rewards.shape
    if "step" in columns.values:
        assert mdp.horizon is not None
        steps, stride = np.arange(mdp.horizon)[:, None], mdp.n_states * len(labels)
        given += _steps(file, columns, mdp.horizon) * stride
        keys, pairs = (steps * stride + keys).ravel(), (steps * mdp.rewards.size + pairs).ravel()
        shape = (mdp.horizon, *shape)
    order = _require_distinct(file, given, lines)
    rows = order[np.searchsorted(given[order], keys).clip(max=len(given) - 1)]
    listed = given[rows] == keys
    stray = values != 0
    stray[rows[listed]] = False
    if stray.any() and (role != "cost" or mdp.actions_are_links):
        raise file.error("this action is not available in this state.", lines[stray.argmax()])
    table = np.zeros(shape)
    table.flat[pairs[listed]] = values[rows[listed]]
    return table


def _steps(file: TextFile, columns: Columns, horizon: int) -> np.ndarray:
    steps = columns.values["step"]
    if (bad := ~((steps >= 0) & (steps < horizon) & (steps == np.floor(steps)))).any():
        raise file.error(
            f"the step must be a whole number from 0 to {horizon - 1}.", columns.lines[bad.argmax()]
        )
    return steps.astype(np.int64)


def _require_distinct(file: TextFile, keys: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Returns the order of the rows' keys."""
    order = np.argsort(keys, kind="stable")
    if (twice := np.flatnonzero(np.diff(keys[order]) == 0)).size:
        one, two = lines[order[twice[0] : twice[0] + 2]]
        raise file.error(f"this repeats line {one}.", two)
    return order
