"""The versioned .npz model: plain arrays and a JSON header, so that loading runs no code."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse as sp

from teamrl.core import copies
from teamrl.core.criterion import check_discount
from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.core.writing import atomic
from teamrl.envs import limits
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.options import DISCOUNT
from teamrl.envs.text.workbooks import is_workbook

# The first holds a discount below 1 and nothing else. The second is written only for another
# criterion, which a reader of the first must refuse and not take for a discount. The third is for
# teams that share the states or are groups, in the same way.
FORMAT_VERSION, CRITERION_VERSION, SHARING_VERSION = 1, 2, 3
_KINDS = {  # the NumPy kind of each array
    "header": "u",
    "probabilities": "f",
    "next_states": "i",
    "row_starts": "i",
    "rewards": "f",
    "initial": "f",
    "terminal": "b",
    "teams": "i",
    "positions": "f",  # optional, and ignored by readers that do not know it
    "durations": "f",  # optional, from version 2
    "team_rewards": "f",  # optional, from version 3
}
_OPTIONAL = ("positions", "durations", "team_rewards")
_NAMES = ("state_names", "action_names", "team_names")
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError),
    *(ValueError, TypeError, LookupError, OverflowError, SyntaxError, TokenError),
)


def _plain(name: Any) -> Any:
    """A name as JSON. Numbers, text and tuples of them keep their types; the rest become text."""
    name = name.item() if isinstance(name, np.generic) else name
    if type(name) is tuple:
        return [_plain(part) for part in name]
    return name if name is None or type(name) in (bool, int, float, str) else str(name)


def _hashable(name: Any) -> Any:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def encode(names: Sequence[Any]) -> Any:
    if isinstance(names, range):
        return {"range": [names.start, names.stop, names.step]}
    return [_plain(name) for name in names]


def decode(names: Any) -> Sequence[Any]:
    return range(*names["range"]) if isinstance(names, dict) else list(map(_hashable, names))


def describe(model: Any) -> dict[str, Any]:
    """What a header says of a model, or of its outline."""
    plain = {key: getattr(model, key) for key in ("discount", "actions_are_links", "notices")}
    return plain | {key: encode(getattr(model, key)) for key in _NAMES}


def read_names(header: dict[str, Any]) -> list[Sequence[Any]]:
    """Of the states, the actions and the teams."""
    return [decode(header[key]) for key in _NAMES]


def check_version(header: dict[str, Any], *versions: int) -> None:
    if header["format_version"] not in versions:
        raise InputError(
            f"its format version is {header['format_version']!r}, and this teamrl reads version "
            f"{' or '.join(map(str, versions))}. Upgrade teamrl."
        )


def save(mdp: TeamMDP, path: str | os.PathLike[str]) -> None:
    """Write a model as an .npz that `load` gives back bit for bit.

    Args:
        mdp: a whole model.
        path: the file, which appears whole or not at all.

    Raises:
        InputError: if it cannot be written.

    Example:
        >>> envs.save(envs.karate(), "club.npz")
        >>> envs.load("club.npz").n_states
        34
    """
    if mdp.ranks.count > 1:
        raise InputError("This is one rank's share of a model. Save it with envs.save_shards.")
    header = {"format": "teamrl-model", "format_version": FORMAT_VERSION} | describe(mdp)
    sharing = mdp.grouped or mdp.membership.shares_states
    if sharing or not mdp.criterion.plain:
        header |= {"format_version": CRITERION_VERSION}
        header |= {"horizon": mdp.horizon, "average": mdp.average}
    if sharing:
        header |= {"format_version": SHARING_VERSION, "grouped": mdp.grouped}
    optional = {name: array for name in _OPTIONAL if (array := getattr(mdp, name)) is not None}
    with atomic(Path(path)) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            probabilities=mdp.transitions.data,
            next_states=mdp.transitions.indices,
            row_starts=mdp.transitions.indptr,
            rewards=mdp.rewards,
            initial=mdp.initial,
            terminal=mdp.terminal,
            teams=mdp.teams,
            **optional,
        )


def recognise(file: ModelFile) -> bool:
    with file.path.open("rb") as start:
        zipped = start.read(4) in (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty one
    return zipped and not is_workbook(file.path)


def read(file: ModelFile) -> TeamMDP:
    path = file.path
    try:
        with zipfile.ZipFile(path) as archive:
            return _model(archive)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except DAMAGE as error:
        raise InputError(f"{path} is a damaged model file: {error!r}.") from None


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One member, once its header is known to ask for no more memory than the member fills."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{name} has an unknown array format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        stated = math.prod(shape) * dtype.itemsize
        if dtype.kind != _KINDS.get(name, "i") or stated != member.file_size - file.tell():
            raise ValueError(f"{name} has the wrong type or size")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _model(archive: zipfile.ZipFile) -> TeamMDP:
    members = archive.namelist()
    if "header.npy" not in members:
        sheet = any(name.startswith("xl/") or name == "content.xml" for name in members)
        raise InputError(
            "this is a spreadsheet workbook. Save the sheet as CSV."
            if sheet
            else "this archive is not a model written by teamrl.envs.save. Unpack it, or pass its "
            "arrays to teamrl.TeamMDP."
        )
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > limits.ARCHIVE_BYTES:
        raise InputError(
            f"it unpacks to {limits.size(unpacked)}, over the limit of "
            f"{limits.size(limits.ARCHIVE_BYTES)}."
        )
    limits.check_memory(unpacked + 20 * archive.getinfo("header.npy").file_size, "unpacking it")
    header = json.loads(read_array(archive, "header").tobytes())
    check_version(header, FORMAT_VERSION, CRITERION_VERSION, SHARING_VERSION)
    parts = {
        name: read_array(archive, name) for name in _KINDS if name not in ("header", *_OPTIONAL)
    }
    states, actions = parts["rewards"].shape
    limits.check_model(states, actions, len(parts["probabilities"]))
    entries = (np.asarray(parts["probabilities"], float), parts["next_states"], parts["row_starts"])
    state_names, action_names, team_names = read_names(header)
    plain = header["format_version"] == FORMAT_VERSION
    shared = "team_rewards.npy" in members
    mdp = TeamMDP(
        Owned(sp.csr_array(entries, shape=(states * actions, states))),
        dict(enumerate(read_array(archive, "team_rewards"))) if shared else parts["rewards"],
        None if shared else parts["teams"],
        discount=header["discount"] if plain else DISCOUNT,
        initial=parts["initial"],
        terminal=parts["terminal"],
        state_names=state_names,
        action_names=action_names,
    )
    if len(team_names) != mdp.n_teams or len(set(team_names)) != mdp.n_teams:
        raise ValueError("the team names do not fit the teams")
    mdp.team_names = list(team_names)
    if header.get("grouped"):
        copies.require_copies(mdp)
        mdp.grouped = True
    mdp.actions_are_links = bool(header["actions_are_links"])
    if "positions.npy" in members:
        mdp.place(read_array(archive, "positions"))
    mdp.notices[:0] = map(str, header["notices"])
    if plain:
        return mdp
    return mdp.replace(  # after the notices, so that those about durations are not repeated
        discount=check_discount(header["discount"]),
        horizon=header["horizon"],
        average=header["average"],
        durations=read_array(archive, "durations") if "durations.npy" in members else None,
    )
