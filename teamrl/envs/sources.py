"""One entry for every source of a model: a built-in name, a Gymnasium game or a file."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.core import parameters
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.envs.building import lists
from teamrl.envs.building.assign import assign, is_file
from teamrl.envs.building.networks import Network, network_mdp
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.formats.registry import ROLES, format_name, format_of
from teamrl.envs.generators.blocks import sbm
from teamrl.envs.generators.builtin import figure1, grid, karate
from teamrl.envs.options import ACTIONS, SLIP, NetworkOptions, takes
from teamrl.envs.simulators.making import make_game
from teamrl.envs.text.cells import name_key
from teamrl.envs.text.decoding import existing
from teamrl.envs.text.roles import Choices

BUILT_IN: dict[str, Callable[..., TeamMDP]] = {
    "sbm": sbm,
    "figure1": figure1,
    "figure2": sbm,
    "grid": grid,
    "karate": karate,
}


def make(source: str | os.PathLike[str], /, **options: Any) -> TeamMDP:
    """The model that `source` names.

    Args:
        source: a built-in model's name, `gym:ID`, or a file for `load`.
        options: the keyword arguments of that source's function. Text is read as the number or
            switch that a parameter takes. None means the default, but a game is given it as it is.

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for an unknown name or option, with the nearest that is known.

    Example:
        >>> envs.make("grid", rows=3, teams=2).n_states
        9
    """
    if isinstance(source, str) and source.startswith("gym:"):
        return make_game(source.removeprefix("gym:"), options)
    if isinstance(source, str) and source.startswith("mo:"):
        raise InputError(f"{source} is a simulator with no table. Use teamrl learn.")
    options = {key: value for key, value in options.items() if value is not None}
    built_in = BUILT_IN.get(source) if isinstance(source, str) else None
    if not built_in and str(source).isidentifier() and not os.path.exists(source):
        raise InputError(f"{unknown('environment', source, BUILT_IN)} Or give gym:ID or a file.")
    return (
        built_in(**read_options(built_in, options))
        if built_in
        else load(source, **read_options(load, options))
    )


def read_options(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a source, each known to it, and read by its type if given as text."""
    known = [key for key in inspect.signature(function).parameters if key != "path"]
    for key in options:
        if key not in known:
            raise unknown("option", key, known)
    return parameters.read_all(function, options)


@takes(NetworkOptions)
def load(
    path: str | os.PathLike[str],
    *,
    dynamics: str | None = None,
    directed: bool = False,
    rewards: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    format: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    **options: Any,
) -> TeamMDP:
    """The model in a file: a transition table, a log, a network, a saved model, or YAML.

    The content decides the format; docs/files.md describes each. A saved model keeps its criterion
    unless a discount, a horizon or the average is given. The options about dynamics are for
    networks only.

    Args:
        path: the file. Text may be gzipped, and a table may be a sheet of an .xlsx workbook.
        directed: makes links one-way where the file does not say.
        rewards: a second file, for a table with no reward column or for a route's demand.
        encoding: the code page of files that are not Unicode.
        format: what to read the file as, such as "edge-list", "adjacency" or "table".
        columns: the title of the column for some roles, as in {"probability": "likelihood"}.
            None says that no column has the role, and "ignore" takes titles to pass over.
        sheet: the title of a workbook's sheet.
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: naming the file and the line at fault, or an option that does not apply.

    Example:
        >>> _ = Path("path.txt").write_text("a b\\nb c\\n")
        >>> envs.load("path.txt", teams=3, dynamics="route")
        TeamMDP(3 states, 2 actions, 3 teams, 8 transitions, discount 0.9)
    """
    reading = {"rewards": rewards, "encoding": encoding, "format": format, "columns": columns}
    if str(path).lower().endswith((".yaml", ".yml")) and format is None:
        from teamrl.config.build import model_in  # a layer above, as pyproject.toml allows here

        given = {"dynamics": dynamics, "directed": directed or None, "sheet": sheet}
        return model_in(Path(path).expanduser(), reading | given | options)
    return load_keeping(
        path, None, dynamics=dynamics, directed=directed, sheet=sheet, **reading, **options
    )


def load_keeping(path: Any, steps: list[Any] | None, /, **options: Any) -> TeamMDP:
    """`load`, which adds a log's rows to the list `steps` if there is one."""
    own = ("rewards", "encoding", "format", "columns", "sheet")
    rewards, encoding, format, columns, sheet = (options.pop(key, None) for key in own)
    dynamics, directed = options.pop("dynamics", None), options.pop("directed", False)
    chosen, path = NetworkOptions(dynamics=dynamics, **options), existing(path)
    if not isinstance(directed, bool):
        raise InputError(f"directed must be true or false, not {directed!r}.")
    undiscounted, title = chosen.criterion().discount == 1, chosen.duration_title
    choices = Choices.parse(columns, ROLES)
    team_column = choices.named.get("team")
    if team_column and not is_file(chosen.teams):
        raise InputError("columns names the team's column, but teams names no file.")
    choices = replace(
        choices, named={k: title for k, title in choices.named.items() if k != "team"}
    )
    file = ModelFile(
        path,
        undiscounted=undiscounted,
        directed=directed,
        rewards=rewards,
        encoding=encoding,
        columns=choices,
        format=format_name(format),
        sheet=sheet,
        durations=title,
        team_rewards=chosen.reward_titles,
        steps=steps,
    )
    given = {
        "dynamics": dynamics is not None,
        "directed": directed,
        "actions": chosen.actions != ACTIONS,
        "slip": chosen.slip != SLIP,
        "rewards": rewards is not None,
        "columns": bool(choices),
        "sheet": sheet is not None,
        "durations": title is not None,  # an array applies to any model
    }
    kind = format_of(file)
    for option in filter(given.get, kind.refused):
        raise _inapplicable(option, path, kind.title)
    if sheet is not None and not file.text.sheet:
        raise _inapplicable("sheet", path, "not a workbook")
    file.reading["format"] = kind.title
    found = kind.read(file)
    if isinstance(found, TeamMDP):
        if file.team_rewards and "columns" in file.reading and found.membership.shares_states:
            chosen = replace(chosen, teams=None)
        if is_file(chosen.teams):
            listed = lists.read_list(chosen.teams, "team", found.state_names, encoding, team_column)
            chosen = replace(chosen, teams=listed)
        mdp = assign(found, chosen, encoding=encoding)
    else:
        found.notices[:0] = file.text.notices
        mdp = _from_network(found, file, chosen, team_column)
        if dynamics is None:
            mdp.notice(
                f"{path.name} is a network, so its moves and rewards are drawn at random, and the "
                "result says nothing about travel on it. For a patrol that follows the links, "
                "give --dynamics route (dynamics='route'). If random ones are meant, give "
                "--dynamics random."
            )
    if "text" in vars(file) and file.text.sheet:
        file.reading["format"] += f", in the sheet {file.text.sheet!r}"
    mdp.reading = (*file.reading.items(), *mdp.reading)
    return mdp


def _from_network(
    network: Network, file: ModelFile, options: NetworkOptions, team_column: str | None
) -> TeamMDP:
    """The files beside a network can add nodes and demand, so they are read first."""
    listed = None
    if is_file(options.teams):
        network, listed = _with_team_file(network, options.teams, file.encoding, team_column)
        options = replace(options, teams=listed)
    network.add_node_table(options, file.encoding)
    if listed is not None and "demand" in listed.columns.values:
        _add_demand(network, listed)
    if file.rewards is not None:
        if options.dynamics != "route":
            raise _inapplicable("rewards", file.path, "a network with random dynamics")
        demand = lists.read_list(file.rewards, "reward", network.names, file.encoding)
        network.attributes["demand"] = dict(enumerate(demand.spread("reward", network.names, 1.0)))
        network.notices += demand.file.notices
    return assign(network_mdp(network, options), options, network.attributes, file.encoding)


def _inapplicable(option: str, path: Path, kind: str) -> InputError:
    return InputError(f"The option {option} does not apply to {path}, which is {kind}.")


def _with_team_file(
    network: Network, path: Any, encoding: str | None, column: str | None
) -> tuple[Network, lists.StateList]:
    """The team file, and the network with the nodes that only that file has."""
    ids = network.attributes.get("id", {})
    listed = lists.read_list(path, "team", [*network.names, *ids.values()], encoding, column)
    named = {name_key(name): name for name in listed.columns.names["state"]}
    known = set(map(name_key, network.names))
    if ids and not known <= named.keys() and set(map(name_key, ids.values())) <= named.keys():
        # The file goes by the nodes' ids, where the model goes by their labels.
        labels = {name_key(key): network.names[node] for node, key in ids.items()}
        renamed = [labels.get(name_key(name), name) for name in listed.columns.names["state"]]
        listed.columns.names["state"] = renamed
        named = {name_key(name): name for name in renamed}
    if extra := [name for key, name in named.items() if key not in known]:
        if missing := [name for name in network.names if name_key(name) not in named]:
            raise listed.file.error(
                f"state {missing[0]!r} has no team, and {extra[0]!r} is not in the network."
            )
        network = network.with_nodes(extra)
        listed.file.notice(f"{len(extra)} node(s), such as {extra[0]!r}, have no link, and stay.")
    return network, listed


def _add_demand(network: Network, listed: lists.StateList) -> None:
    demand = listed.spread("demand", network.names, np.nan)
    given = {node: float(demand[node]) for node in np.flatnonzero(~np.isnan(demand)).tolist()}
    network.attributes.setdefault("demand", {}).update(given)
    if blank := len(network.names) - len(network.attributes["demand"]):
        listed.file.notice(f"{blank} node(s) have no demand, and get 1.")
