"""A rank's share of a model: drawn from the block model, loaded from shards, or cut out."""

import inspect
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from teamrl import envs
from teamrl.core import parameters
from teamrl.core.errors import InputError, warn
from teamrl.core.membership import TERMINAL
from teamrl.core.model import TeamMDP
from teamrl.core.parts import ModelPart, Outline, part_of
from teamrl.distributed.group import Group, current
from teamrl.distributed.partition import owners
from teamrl.distributed.shard import Shard
from teamrl.envs import limits
from teamrl.envs.building.assign import is_count
from teamrl.envs.formats import shards
from teamrl.envs.generators import blocks
from teamrl.envs.options import DISCOUNT, Options
from teamrl.envs.sources import BUILT_IN
from teamrl.solvers.policies import require_model

_LARGE = 10**7  # transitions; reading more on every rank deserves a word
_CRITERION = ("discount", "horizon", "average", "durations")


def make(source: str | os.PathLike[str], /, **options: Any) -> TeamMDP:
    """This rank's share of `envs.make(source, **options)`, or in a lone process all of it.

    Of the block model and of a model in shards, a rank makes only its own rows. Any other model
    is read by every rank and then cut.

    Args:
        source, options: as for `envs.make`.

    Returns:
        This rank's `Shard`, or in one process the whole model.

    Raises:
        InputError: as `envs.make` does, or if there are more ranks than teams. Several ranks
            refuse any criterion but a discount below 1, and teams that share the states or are
            groups by their start.

    Example:
        >>> with distributed.join():
        ...     result = teamrl.solve(distributed.make("sbm", states=400, teams=4))
    """
    mdp = read(source, options)
    return mdp if isinstance(mdp, Shard) else split(mdp)


def read(source: str | os.PathLike[str], options: dict[str, Any]) -> TeamMDP:
    """This rank's share where it can be made alone, and else the whole model."""
    group = current()
    if not isinstance(group, Group):
        return envs.make(source, **options)
    given = {key: value for key, value in options.items() if value is not None}
    with group.agreed():
        stated = parameters.read_all(Options, {k: given.pop(k) for k in _CRITERION if k in given})
        asked = Options(**stated).criterion()
        asked.require_for_ranks()  # before a large model is made
        given |= {"discount": asked.discount} if "discount" in stated else {}
        if source in BUILT_IN:
            given = parameters.read_all(BUILT_IN[str(source)], given)
            made = _draw(group, given) if _is_block_model(str(source), given) else None
        else:
            path = Path(source).expanduser()
            made = _load(group, path, given) if shards.is_index(path) else None
        whole = None if made else envs.make(source, **options)
        if whole is not None:  # a saved model has a criterion of its own
            whole.require_divisible()
    group.require_same("the kind of model", made is None)
    if made:
        outline, rows = made
        sizes = [len(outline.state_names), len(outline.action_names), len(outline.team_names)]
        group.require_same("the model", [outline.discount, *sizes, str(given.get("seed"))])
        return Shard(outline, _normalised(group, rows) if source in BUILT_IN else rows)
    assert whole is not None
    if whole.transitions.nnz > _LARGE:
        warn(
            "Every rank has read this whole model. To share the memory, save it with "
            "teamrl.envs.save_shards, with its teams and its start."
        )
    return whole


def split(mdp: TeamMDP) -> TeamMDP:
    """This rank's share of a model that every rank holds, or in a lone process the model.

    Args:
        mdp: the same model on every rank.

    Returns:
        This rank's `Shard`, or in one process the whole model.

    Raises:
        InputError: if the ranks' models differ, there are more ranks than teams, or the criterion
            is not just a discount below 1. Also if the teams share the states, or are groups.

    Example:
        >>> with distributed.join():
        ...     share = distributed.split(envs.karate())
    """
    group = current()
    if not isinstance(group, Group) or isinstance(require_model(mdp), Shard):
        return mdp
    with group.agreed():
        mdp.require_divisible()
    matrix = mdp.transitions
    content = (matrix.data, matrix.indices, matrix.indptr, mdp.rewards, mdp.initial, mdp.teams)
    sums = [zlib.crc32(np.ascontiguousarray(array).data) for array in content]
    group.require_same("the model", [mdp.discount, *sums])
    moves = np.diff(matrix.indptr[:: mdp.n_actions])
    loads = np.bincount(mdp.teams - TERMINAL, moves)[1:]
    rows = part_of(mdp, np.flatnonzero(_mine(group, loads)[mdp.teams]))
    return Shard(Outline.of(mdp), replace(rows, transitions=rows.transitions.copy()))


def _mine(group: Group, loads: Any) -> np.ndarray:
    """Whether each team is this rank's, and last whether the terminal states are."""
    owner = owners(loads, group.count)
    return np.append(owner, np.bincount(owner, loads).argmin()) == group.index


def _is_block_model(name: str, options: dict[str, Any]) -> bool:
    """Whether `_draw` can make it: with a team for each cluster, and no option that it lacks."""
    known = {*inspect.signature(blocks.block_model).parameters, "discount"}
    clusters = "teams" not in options or ("states" in options and is_count(options["teams"]))
    return BUILT_IN[name] is blocks.sbm and options.keys() <= known and clusters


def _draw(group: Group, options: dict[str, Any]) -> tuple[Outline, ModelPart]:
    discount = options.pop("discount", DISCOUNT)
    if "teams" in options:
        options["teams"] = int(options["teams"])
    model = blocks.block_model(**options)
    offsets, loads = model.offsets, model.transitions()
    clusters = np.flatnonzero(_mine(group, loads)[:-1])
    sizes = np.diff(offsets)[clusters]
    limits.check_model(int(sizes.sum()), model.actions, loads[clusters].sum())
    rows = model.rows(clusters.tolist())
    states = np.concatenate([np.arange(offsets[i], offsets[i + 1]) for i in clusters])
    outline = Outline(discount, range(offsets[-1]), range(model.actions), list(range(len(loads))))
    return outline, ModelPart(
        states, np.repeat(clusters, sizes), rows.transitions, rows.rewards, rows.weights
    )


def _normalised(group: Group, rows: ModelPart) -> ModelPart:
    """The start weights are summed as one process sums them, so the model is the same to a bit."""
    weights = np.zeros(rows.transitions.shape[1])
    weights[rows.states] = rows.initial
    return replace(rows, initial=rows.initial / group.add(weights).sum())


def _load(group: Group, path: Path, options: dict[str, Any]) -> tuple[Outline, ModelPart]:
    options = parameters.read_all(envs.load, options)
    for option in sorted(options.keys() - {"discount", "seed"}):
        if options[option] is not False:
            raise InputError(
                f"The option {option} cannot be applied to the shards of {path} on several ranks. "
                "Save the model as it is to be solved."
            )
    index = shards.Index.read(path)
    discount = options.get("discount", index.outline.discount)
    mine = _mine(group, [entry.transitions for entry in index.entries if entry.team != TERMINAL])
    rows = index.load([entry for entry in index.entries if mine[entry.team]])
    return replace(index.outline, discount=discount), rows
