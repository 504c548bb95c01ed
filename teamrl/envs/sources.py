"""One entry for every source of a model: a built-in name, a Gymnasium game or a file."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP, check_discount
from teamrl.envs.building import lists
from teamrl.envs.building.assign import assign, is_file
from teamrl.envs.building.dynamics import ACTIONS, DISCOUNT, SLIP
from teamrl.envs.building.networks import Network, network_mdp
from teamrl.envs.formats import markup, shards, tables, tntp
from teamrl.envs.formats.archive import read_archive
from teamrl.envs.formats.edgelists import read_edge_list
from teamrl.envs.generators.blocks import sbm
from teamrl.envs.generators.builtin import figure1, grid, karate
from teamrl.envs.simulators.games import make_game
from teamrl.envs.text.cells import name_key
from teamrl.envs.text.decoding import TextFile, existing

BUILT_IN: dict[str, Callable[..., TeamMDP]] = {
    "sbm": sbm,
    "figure1": figure1,
    "figure2": sbm,
    "grid": grid,
    "karate": karate,
}


def make(source: str | os.PathLike[str], /, **options: Any) -> TeamMDP:
    """The model that `source` names: a built-in one, `gym:ID`, or a file for `load`.

    The options are the keyword arguments of that source's function; None means its default.
    Every source takes `teams`, `initial`, `nodes`, `discount` and `seed`.
    """
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(source, str) and source.startswith("gym:"):
        return make_game(source.removeprefix("gym:"), options)
    built_in = BUILT_IN.get(source) if isinstance(source, str) else None
    if not built_in and str(source).isidentifier() and not os.path.exists(source):
        raise InputError(f"{unknown('environment', source, BUILT_IN)} Or give gym:ID or a file.")
    known = [key for key in inspect.signature(built_in or load).parameters if key != "path"]
    for key in options:
        if key not in known:
            raise unknown("option", key, known)
    return built_in(**options) if built_in else load(source, **options)


def load(
    path: str | os.PathLike[str],
    *,
    discount: float | None = None,
    teams: Any = None,
    initial: Any = None,
    nodes: str | os.PathLike[str] | None = None,
    dynamics: str | None = None,
    directed: bool = False,
    seed: int = 0,
    actions: int = ACTIONS,
    slip: float = SLIP,
    rewards: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
) -> TeamMDP:
    """The model in a transition table, a log, an edge list, GML, GraphML, TNTP, .npz or shards.

    The content decides the format; docs/files.md describes each. `discount` is 0.9, or an .npz's
    own. `teams` is a file of state and team, "attr:NAME", "districts:N", "auto", a number, a list
    or a dict by state, and `initial` a file, a list or a dict. `nodes` is a table of the states'
    coordinates and other attributes. `dynamics`, `actions`, `slip` and `seed` are as
    for `from_graph`, and `directed` makes an edge list's links one-way. `rewards` is a second file,
    for a table with no reward column or for a route's demand. `encoding` is the code page of files
    that are not Unicode.
    """
    path = existing(path)
    if not isinstance(directed, bool):
        raise InputError(f"directed must be true or false, not {directed!r}.")
    rate = DISCOUNT if discount is None else check_discount(discount)
    for_networks = {
        "dynamics": dynamics is not None,
        "directed": directed,
        "actions": actions != ACTIONS,
        "slip": slip != SLIP,
    }
    with path.open("rb") as start:
        is_archive = start.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
    if is_archive or shards.is_index(path):
        _refuse(for_networks | {"rewards": rewards is not None}, path, "a saved model")
        saved = read_archive(path) if is_archive else shards.Index.read(path).model()
        saved = saved.replace(discount=discount)
        return assign(saved, teams, initial, encoding=encoding, nodes=nodes)

    file = TextFile(path, encoding)
    if markup.is_xml(file):
        network = markup.read_graphml(file, directed)
    elif markup.is_gml(file):
        network = markup.read_gml(file, directed)
    elif tntp.is_tntp(file):
        network = tntp.read_tntp(file)
        if dynamics is None:
            file.notice(
                "the moves and rewards are drawn at random. For a patrol that drives these roads, "
                "choose the dynamics route (--dynamics route)."
            )
    elif table := tables.find_table(file):
        _refuse(for_networks, path, "a table of transitions")
        second = None if rewards is None else TextFile(rewards, encoding)
        mdp = tables.read_table(table, rate, second)
        for message in file.notices + (second.notices if second else []):
            mdp.notice(message)
        return assign(mdp, teams, initial, encoding=encoding, nodes=nodes)
    else:
        network = read_edge_list(file, directed)

    if is_file(teams):
        network, teams = _with_team_file(network, teams, encoding)
    if nodes is not None:
        file.notices += network.add_node_table(nodes, teams, encoding)
    if isinstance(teams, lists.StateList) and "demand" in teams.columns.values:
        _add_demand(network, teams)
    if rewards is not None:
        _refuse({"rewards": dynamics != "route"}, path, "a network with random dynamics")
        demand = lists.read_list(rewards, "reward", network.names, encoding)
        network.attributes["demand"] = dict(enumerate(demand.spread("reward", network.names, 1.0)))
        file.notices += demand.file.notices
    mdp = network_mdp(network, dynamics, rate, actions, slip, seed)
    for message in file.notices:
        mdp.notice(message)
    return assign(mdp, teams, initial, network.attributes, encoding)


def _refuse(given: dict[str, bool], path: Path, kind: str) -> None:
    for option in filter(given.get, given):
        raise InputError(f"The option {option} does not apply to {path}, which is {kind}.")


def _with_team_file(
    network: Network, path: Any, encoding: str | None
) -> tuple[Network, lists.StateList]:
    """The team file, and the network with the nodes that only that file has."""
    ids = network.attributes.get("id", {})
    listed = lists.read_list(path, "team", [*network.names, *ids.values()], encoding)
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
