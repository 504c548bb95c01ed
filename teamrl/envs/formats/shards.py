"""A model saved in shards: a versioned JSON index, and beside it an .npz for each team.

A shard is named after its digest and the index is written last, so a save replaces the model
whole or not at all.
"""

import json
import math
import os
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core import arrays, parts
from teamrl.core.criterion import Criterion, check_discount
from teamrl.core.errors import InputError
from teamrl.core.membership import TERMINAL
from teamrl.core.model import FLOAT_ROUNDING, TeamMDP
from teamrl.core.parts import ModelPart, Outline
from teamrl.core.writing import atomic
from teamrl.envs import limits
from teamrl.envs.formats import archive
from teamrl.envs.formats.model_file import ModelFile

FORMAT_VERSION = 1
_ADVICE = "Save it as one file, with envs.save."
_MARK = b'{"format": "teamrl-shards"'
_ARRAYS = ("states", "probabilities", "next_states", "row_starts", "rewards", "initial")


class TeamRows(NamedTuple):
    """The team `name` of a model with S states and A actions, for `save_teams`.

    `states` are its n indices, ascending. `transitions` is (n·A, S), with an empty row where an
    action is unavailable, and `rewards` (n, A). `initial` holds (n,) start weights, by default 1.

    Example:
        >>> rows = envs.TeamRows("north", states=[0], transitions=[[0.5, 0.5]], rewards=[[1]])
    """

    name: Any
    states: Any
    transitions: Any
    rewards: Any
    initial: Any = None


class Entry(NamedTuple):
    """A shard in the index. `mass` is the sum of its start weights."""

    team: int
    digest: str
    states: int
    transitions: int
    mass: float


def save_shards(mdp: TeamMDP, path: str | os.PathLike[str]) -> None:
    """Write a model so that each rank can load its teams alone.

    Args:
        mdp: a whole model, or a `Shard`; then all ranks call this.
        path: the index. The shards go beside it.

    Raises:
        InputError: if they cannot be written, or the criterion is not just a discount below 1.

    Example:
        >>> envs.save_shards(envs.karate(), "club.shards")
        >>> envs.load("club.shards").n_teams
        2
    """
    mdp.require_divisible("Shards", _ADVICE)
    ranks, path = mdp.ranks, Path(path)
    with ranks.agreed():
        own = [_write(path, team, part) for team, part in parts.team_parts(mdp)]
    entries = [Entry(*entry) for listed in ranks.everyone(own) for entry in listed]
    with ranks.agreed():
        if ranks.index == 0:
            Index(path, Outline.of(mdp), sorted(entries), 1.0).write()


def save_teams(teams: Iterable[TeamRows], path: str | os.PathLike[str], *, discount: float) -> None:
    """Write a model in shards from one team at a time, so that it need never fit in memory.

    Args:
        teams: their rows, in order. Together they must hold each state once.
        path: the index. The shards go beside it.
        discount: γ, in [0, 1).

    Raises:
        InputError: naming the team whose rows are at fault.

    Example:
        >>> rows = (envs.TeamRows(f"team {k}", [k], [[0.5, 0.5]], [[k]]) for k in range(2))
        >>> envs.save_teams(rows, "pair.shards", discount=0.9)
    """
    path, discount = Path(path), _plain_discount(discount)
    names: dict[str, Any] = {}
    entries: list[Entry] = []
    claimed, actions = np.zeros(0, bool), 0
    for team in teams:
        try:
            part = _given(team)
            if not names:
                claimed, actions = np.zeros(part.transitions.shape[1], bool), part.rewards.shape[1]
            _check(part, len(claimed), actions, FLOAT_ROUNDING)
            if claimed[part.states].any() or str(team.name) in names:
                raise InputError("an earlier team has its name or one of its states.")
        except InputError as error:
            raise InputError(f"Team {team.name!r}: {error}") from None
        matrix = part.transitions
        matrix.data /= np.repeat(matrix.sum(1), np.diff(matrix.indptr))
        claimed[part.states] = True
        entries.append(_write(path, len(names), part))
        names[str(team.name)] = team.name
    if not (names and claimed.all()):
        raise InputError(f"State {claimed.argmin() if names else 0} belongs to no team.")
    if not (mass := math.fsum(entry.mass for entry in entries)):
        raise InputError("The start weights are all 0.")
    Index(
        path,
        Outline(discount, range(len(claimed)), range(actions), [*names.values()]),
        entries,
        mass,
    ).write()


def _plain_discount(given: Any) -> float:
    criterion = Criterion(check_discount(given))
    criterion.require_plain("Shards", _ADVICE)
    return criterion.discount


def recognise(file: ModelFile) -> bool:
    return is_index(file.path)


def read(file: ModelFile) -> TeamMDP:
    return Index.read(file.path).model()


def is_index(path: Any) -> bool:
    if not os.path.isfile(path):
        return False
    with _reading(path), open(path, "rb") as file:
        return file.read(len(_MARK)) == _MARK


@dataclass(frozen=True)
class Index:
    """The start distribution is the shards' weights over `mass`."""

    path: Path
    outline: Outline
    entries: list[Entry]
    mass: float

    @staticmethod
    def read(path: Path) -> "Index":
        with _reading(path):
            saved = json.loads(path.read_bytes())
            archive.check_version(saved, FORMAT_VERSION)
            states, actions, teams = archive.read_names(saved)
            links, notices = bool(saved["actions_are_links"]), list(map(str, saved["notices"]))
            discount = _plain_discount(saved["discount"])
            entries = [Entry(**entry) for entry in saved["shards"]]
            listed = [entry.team for entry in entries if entry.team != TERMINAL]
            if (
                listed != list(range(len(set(teams))))
                or len(listed) != len(teams)
                or sum(entry.states for entry in entries) != len(states)
                or not abs(math.fsum(e.mass for e in entries) / saved["mass"] - 1) < 1e-12
                or not all(re.fullmatch("[0-9a-f]{32}", entry.digest) for entry in entries)
            ):
                raise ValueError("its shards do not make up the model")
            positions = saved.get("positions")
            if positions is not None:
                positions = arrays.finite(positions, "positions").reshape(len(states), 2)
            outline = Outline(discount, states, actions, list(teams), links, notices, positions)
            return Index(path, outline, entries, saved["mass"])

    def write(self) -> None:
        saved = {"format": "teamrl-shards", "format_version": FORMAT_VERSION}
        saved |= archive.describe(self.outline)
        saved |= {"mass": self.mass, "shards": [entry._asdict() for entry in self.entries]}
        if self.outline.positions is not None:
            saved["positions"] = self.outline.positions.tolist()
        with atomic(self.path) as file:
            file.write(json.dumps(saved).encode())
        kept = {_file(self.path, entry.digest).name for entry in self.entries}
        ours = re.compile(re.escape(self.path.name) + r"\.[0-9a-f]{32}\.npz")
        for file_name in os.listdir(self.path.parent):
            if ours.fullmatch(file_name) and file_name not in kept:
                (self.path.parent / file_name).unlink()

    def load(self, entries: Sequence[Entry]) -> ModelPart:
        """The rows of these shards."""
        states, moves = sum(e.states for e in entries), sum(e.transitions for e in entries)
        limits.check_model(states, len(self.outline.action_names), moves)
        rows = parts.merged([self._part(entry) for entry in entries])
        if (twice := np.flatnonzero(np.diff(rows.states) == 0)).size:
            raise InputError(f"{self.path}: state {rows.states[twice[0]]} belongs to two teams.")
        return replace(rows, initial=rows.initial / self.mass)

    def model(self) -> TeamMDP:
        return parts.model_of(self.outline, self.load(self.entries))

    def _part(self, entry: Entry) -> ModelPart:
        path = _file(self.path, entry.digest)
        size, actions = len(self.outline.state_names), len(self.outline.action_names)
        with _reading(path), zipfile.ZipFile(path) as file:
            limits.check_memory(sum(item.file_size for item in file.infolist()), "unpacking it")
            states, *moves, rewards, initial = (archive.read_array(file, key) for key in _ARRAYS)
            matrix = sp.csr_array(tuple(moves), (len(states) * actions, size))
            part = ModelPart(states, np.full(len(states), entry.team), matrix, rewards, initial)
            if part.digest() != entry.digest or _entry(entry.team, entry.digest, part) != entry:
                raise ValueError("it is not the shard that the index lists")
            _check(part, size, actions, 1e-12)
            return part


@contextmanager
def _reading(path: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (*archive.DAMAGE, ZeroDivisionError) as error:
        raise InputError(f"{path} is a damaged model file: {error!r}.") from None


def _file(index: Path, digest: str) -> Path:
    return index.with_name(f"{index.name}.{digest}.npz")


def _entry(team: int, digest: str, part: ModelPart) -> Entry:
    return Entry(team, digest, len(part.states), part.transitions.nnz, math.fsum(part.initial))


def _write(index: Path, team: int, part: ModelPart) -> Entry:
    matrix, digest = part.transitions, part.digest()
    values = (part.states, matrix.data, matrix.indices, matrix.indptr, part.rewards, part.initial)
    members: dict[str, Any] = dict(zip(_ARRAYS, values, strict=True))
    with atomic(_file(index, digest)) as file:
        np.savez(file, **members)
    return _entry(team, digest, part)


def _given(team: TeamRows) -> ModelPart:
    states, rewards = np.asarray(team.states), arrays.finite(team.rewards, "rewards")
    moves = arrays.numbers(team.transitions, "transitions")
    if states.dtype.kind not in "iu" or (states.ndim, rewards.ndim, moves.ndim) != (1, 2, 2):
        raise InputError("expected (n,) state indices, (n·A, S) transitions and (n, A) rewards.")
    matrix = arrays.pair_rows(moves, "state-first", "transitions")
    matrix.eliminate_zeros()
    if rewards.size == matrix.shape[0]:
        rewards[(np.diff(matrix.indptr) == 0).reshape(rewards.shape)] = 0
    weights = np.ones(len(states)) if team.initial is None else team.initial
    initial = arrays.finite(weights, "initial")
    return ModelPart(states.astype(np.int64), np.zeros(len(states), int), matrix, rewards, initial)


def _check(part: ModelPart, size: int, actions: int, rounding: float) -> None:
    """What `TeamMDP` checks of a whole model. A rank's rows meet no other check."""
    states, matrix, count = part.states, part.transitions, len(part.states)
    shapes = (matrix.shape, part.rewards.shape, part.initial.shape)
    if shapes != (expected := ((count * actions, size), (count, actions), (count,))):
        raise InputError(f"transitions, rewards and initial have shapes {shapes}, not {expected}.")
    if not (count and states[0] >= 0 and states[-1] < size and (np.diff(states) > 0).all()):
        raise InputError(f"its states must be ascending indices below {size}.")
    matrix.check_format(full_check=True)
    used = (np.diff(matrix.indptr) > 0).reshape(count, actions)
    totals = matrix.sum(1).reshape(count, actions)
    faults = {
        "has no available action": ~used.any(1),
        "has probabilities that do not sum to 1": (used & ~(abs(totals - 1) <= rounding)).any(1),
        "has a reward that is not finite": ~np.isfinite(part.rewards).all(1),
        "has a reward that it cannot earn": (
            (part.rewards != 0) & (~used | (part.teams == TERMINAL)[:, None])
        ).any(1),
        "has a negative start weight": ~(part.initial >= 0),
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"state {states[found.argmax()]} {fault}.")
    if not matrix.data.min() > 0:
        row = np.searchsorted(matrix.indptr, matrix.data.argmin(), "right") - 1
        raise InputError(f"state {states[row // actions]} has a negative probability.")
