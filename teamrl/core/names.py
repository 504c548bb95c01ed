"""The names of states, actions and teams, checked."""

import numbers
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from teamrl.core import arrays
from teamrl.core.errors import InputError, unknown
from teamrl.core.membership import TERMINAL


def checked(names: Any, what: str, count: int) -> Sequence[Any]:
    """`count` distinct names; by default the indices."""
    if names is None or (isinstance(names, range) and len(names) == count):
        return range(count) if names is None else names
    if isinstance(names, range):
        raise InputError(f"{what} has {len(names)} entries, but {count} are needed.")
    arrays.refuse_masked(names, what)
    listed = arrays.labels(names, what, count)
    _distinct(listed, what)
    return listed


def of_teams(
    teams: Any, state_names: Sequence[Any], terminal: np.ndarray
) -> tuple[np.ndarray, list[Any]]:
    """From a label for each state: each state's team as an index, and the teams' sorted names."""
    index, live = np.full(len(terminal), TERMINAL), ~terminal
    if teams is None:
        index[live] = 0
        return index, [0]
    if type(teams) is np.ndarray and teams.dtype.kind in "iu" and teams.shape == live.shape:
        numbered, index[live] = np.unique(teams[live], return_inverse=True)
        return index, numbered.tolist()
    given = arrays.labels(teams, "teams", len(terminal))
    for state in np.flatnonzero(live).tolist():
        if _is_missing(label := given[state]):
            raise InputError(f"State {state_names[state]!r} has no team (its label is {label!r}).")
    used = [given[state] for state in np.flatnonzero(live).tolist()]
    names = sorted(set(used), key=_order)
    _distinct(names, "teams")
    position = {name: i for i, name in enumerate(names)}
    index[live] = [position[label] for label in used]
    return index, names


def team_index(teams: Sequence[Any], name: object) -> int:
    """The team whose name is spelt like this, as in a file or a flag."""
    spelt = list(map(str, teams))
    for spelling in (str(name), str(name).strip()):
        if spelling in spelt:
            return spelt.index(spelling)
    raise unknown("team", name, spelt)


def by_name(given: Any, kind: str) -> dict[Any, Any]:
    """A dict with an entry for each team or group, in the order that teams have."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"Expected a dict with an entry for each {kind}, not {given!r:.60}.")
    entries = {arrays.plain(name): entry for name, entry in given.items()}
    for name in entries:
        if _is_missing(name) or not str(name).strip():
            raise InputError(f"A {kind} has no name: its key in the dict is {name!r}.")
    _distinct(list(entries), f"The dict of {kind}s")
    return {name: entries[name] for name in sorted(entries, key=_order)}


def spread(given: Mapping[Any, Any], names: Sequence[Any], kind: str, default: Any) -> list[Any]:
    """A dict's values in the order of `names`, which its keys match as text."""
    index, values = {str(name): k for k, name in enumerate(names)}, [default] * len(names)
    for name, value in given.items():
        if str(name) not in index:
            raise unknown(kind, name, index)
        values[index[str(name)]] = value
    return values


def _is_missing(label: Any) -> bool:
    return label is None or label != label or label == "" or not isinstance(label, Hashable)


def _order(label: Any) -> tuple[bool, Any]:
    return (False, label) if isinstance(label, numbers.Real) else (True, str(label))


def _distinct(names: Sequence[Any], what: str) -> None:
    """Names are written to files as text, so they must differ as text."""
    if all(type(name) is int for name in names) and all(map(operator.lt, names, names[1:])):
        return  # millions of numbered states need no set of strings
    seen: set[str] = set()
    for name in map(str, names):
        if name in seen:
            raise InputError(f"{what} holds the name {name!r} for two different things.")
        seen.add(name)
