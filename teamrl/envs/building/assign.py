"""The teams, the start and the criterion, from any of the forms in which a user may give them."""

import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

from teamrl.core import arrays, names
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.envs import limits
from teamrl.envs.building import districts, lists, places, starts
from teamrl.envs.building.moves import neighbours
from teamrl.envs.building.nodes import with_node_table
from teamrl.envs.building.places import Attributes
from teamrl.envs.options import COLUMNS, DISCOUNT, Options

_NEARLY_DISTRICTS = re.compile(r"(?i:district:|districts[:=])([0-9]+)")


def is_count(teams: Any) -> bool:
    if isinstance(teams, str):
        return teams.isascii() and teams.removeprefix("-").isdigit()
    whole = isinstance(teams, float) and teams.is_integer()
    return whole or (isinstance(teams, numbers.Integral) and not isinstance(teams, bool))


def is_rule(teams: Any) -> bool:
    """Whether `teams` names a way to find the teams."""
    if not isinstance(teams, str):
        return False
    misspelt = bool(_NEARLY_DISTRICTS.fullmatch(teams)) and not os.path.exists(teams)
    return teams == "auto" or teams.startswith(("attr:", "districts:", COLUMNS)) or misspelt


def is_file(teams: Any) -> bool:
    if isinstance(teams, str):
        return not (is_count(teams) or is_rule(teams))
    return isinstance(teams, os.PathLike)


def assign(
    mdp: TeamMDP,
    options: Options,
    attributes: Attributes | None = None,
    encoding: str | None = None,
) -> TeamMDP:
    """`mdp` with the options' teams, start and criterion, and the positions that its nodes give.

    None keeps what it has. A network's `attributes` already include the table of nodes. For any
    other model that is read here, too late to set the rewards.
    """
    mdp, teams, initial = _counted(mdp, options), options.teams, options.initial
    if options.reward_titles is not None:
        raise InputError(f"teams={teams!r} names columns of rewards, which only a table has.")
    if attributes is None and options.nodes is not None:
        attributes, notices = with_node_table({}, options.nodes, mdp.state_names, teams, encoding)
        if "demand" in attributes:
            notices.append("The nodes' demand is not used: this model has its own rewards.")
        for message in notices:
            mdp.notice(message)
    if attributes and (positions := places.positions(mdp, attributes)) is not None:
        mdp.place(positions)
    if is_file(teams):
        if not os.path.exists(teams) and (column := os.path.basename(teams)) in (attributes or ()):
            raise InputError(f"There is no file {teams}. Did you mean 'attr:{column}'?")
        teams = lists.read_list(teams, "team", mdp.state_names, encoding)
    if isinstance(initial, str) and not os.path.exists(os.path.expanduser(initial)):
        initial = _start_named(mdp, initial)
    if isinstance(initial, str | os.PathLike):
        initial = lists.read_list(initial, "probability", mdp.state_names, encoding)
    for listed in (teams, initial):
        for message in listed.file.notices if isinstance(listed, lists.StateList) else ():
            mdp.notice(message)
    mdp.reading += _origins(teams, initial)
    if isinstance(teams, lists.StateList):
        teams = lists.team_labels(teams, mdp.state_names, mdp.terminal)
    elif is_count(teams):
        teams = _by_count(mdp, limits.whole(int(teams), "The number of teams"))
    elif isinstance(teams, str) and teams == "auto":
        teams = _communities(mdp)
    elif isinstance(teams, str) and teams.startswith("attr:"):
        teams = _by_attribute(mdp, teams.removeprefix("attr:"), attributes)
    elif isinstance(teams, str) and teams.startswith("districts:"):
        teams = _districts(mdp, teams.removeprefix("districts:").strip())
    elif isinstance(teams, str) and (meant := _NEARLY_DISTRICTS.fullmatch(teams)):
        raise InputError(f"There is no file {teams}. Did you mean 'districts:{meant[1]}'?")
    elif isinstance(teams, Mapping):
        teams = names.spread(teams, mdp.state_names, "state", None)
    if isinstance(initial, lists.StateList):
        initial = lists.start_probabilities(initial, mdp.state_names)
    elif isinstance(initial, Mapping):
        initial = names.spread(initial, mdp.state_names, "state", 0.0)
    mdp = mdp.replace(teams=_padded(mdp, teams, 0), initial=_padded(mdp, initial, 0.0))
    return mdp if options.groups is None else _grouped(mdp, options, encoding)


def _start_named(mdp: TeamMDP, given: str) -> Any:
    """A start in the one state that `given` names. A config has put its folder before the name."""
    named = [
        name
        for name in mdp.state_names
        if given == str(name) or (os.path.isabs(given) and given.endswith(f"{os.sep}{name}"))
    ]
    if named:
        return {max(named, key=lambda name: len(str(name))): 1.0}
    if os.path.splitext(given)[1]:
        return given  # its reader says that there is no such file
    no_state = unknown("state", os.path.basename(given), map(str, mdp.state_names))
    raise InputError(f"The start is a state or a file, but there is no file {given}. {no_state}")


def _grouped(mdp: TeamMDP, options: Options, encoding: str | None) -> TeamMDP:
    groups, shares = options.groups, options.shares
    if isinstance(groups, str | os.PathLike):
        groups, listed_shares = starts.read(groups, mdp, encoding)
        shares = listed_shares if shares is None else shares
    elif isinstance(groups, Mapping):
        groups = {name: _padded(mdp, start, 0.0) for name, start in groups.items()}
    if mdp.n_teams > 1 and not (mdp.membership.shares_states or mdp.grouped):
        mdp.notice(f"The groups take the place of the {mdp.n_teams} teams, and earn every reward.")
    mdp.reading = tuple(line for line in mdp.reading if line[0] != "teams")
    return mdp.by_start(groups, shares)


def _counted(mdp: TeamMDP, options: Options) -> TeamMDP:
    """A source makes its model at the default discount, or as it was saved, and it ends here."""
    already_read = options.duration_title is not None and mdp.durations is not None
    discount, durations = options.discount, None if already_read else options.durations
    if mdp.average and options.average is False and discount is None and options.horizon is None:
        discount = DISCOUNT
    if durations is not None and not isinstance(durations, str) and mdp.terminal[-1]:
        durations = arrays.dense(durations, "durations")
        if durations.shape[:1] == (mdp.n_states - 1,):  # as in `_padded`
            durations = np.concatenate([durations, np.ones_like(durations[:1])])
    return mdp.replace(
        discount=discount, horizon=options.horizon, average=options.average, durations=durations
    )


def _origins(teams: Any, initial: Any) -> tuple[tuple[str, str], ...]:
    found = []
    for topic, given in (("teams", teams), ("start", initial)):
        if isinstance(given, lists.StateList):
            column = f", column {given.title!r}" * bool(given.title)
            found.append((topic, f"from {given.file.path.name}{column}"))
        elif is_count(given) or is_rule(given):
            found.append((topic, "by the states' order" if is_count(given) else f"by {given}"))
    return tuple(found)


def _padded(mdp: TeamMDP, given: Any, filler: float) -> Any:
    """A list need not cover the terminal state that a reader added at the end."""
    listed = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if listed and len(given) == mdp.n_states - 1 and mdp.terminal[-1]:
        return [*given, filler]
    return given


def _live(mdp: TeamMDP, count: int) -> np.ndarray:
    """The states that need a team, if there are enough for `count` teams."""
    live = np.flatnonzero(~mdp.terminal)
    if count > len(live):
        raise InputError(f"{count} teams are more than the model's {len(live)} states.")
    return live


def _districts(mdp: TeamMDP, number: str) -> np.ndarray:
    if not re.fullmatch(r"[1-9][0-9]{0,17}", number):
        raise InputError(
            f"teams='districts:{number}' needs a whole number of at least 1, as in districts:24."
        )
    live, teams = _live(mdp, int(number)), np.zeros(mdp.n_states, np.int64)
    if mdp.positions is None:
        mdp.notice(
            "The states have no coordinates, so the districts are cut by links. For districts on "
            "a map, give a table of nodes (--nodes)."
        )
        teams[live] = districts.from_links(neighbours(mdp), int(number))
    else:
        teams[live] = districts.from_positions(mdp.positions[live], int(number))
    return teams


def _by_count(mdp: TeamMDP, count: int) -> np.ndarray:
    live, teams = _live(mdp, count), np.zeros(mdp.n_states, np.int64)
    teams[live] = np.arange(len(live)) * count // len(live)
    return teams


def _by_attribute(mdp: TeamMDP, name: str, attributes: Attributes | None) -> list[Any]:
    if not attributes:
        raise InputError(
            f"teams='attr:{name}' needs node attributes, as in GML or GraphML, and this model has "
            "none. Give a table of nodes, or a file of state and team, 'auto' or a number."
        )
    if name not in attributes:
        raise unknown("node attribute", name, attributes)
    live = np.flatnonzero(~mdp.terminal).tolist()
    if missing := [k for k in live if k not in attributes[name]]:
        raise InputError(
            f"Node {mdp.state_names[missing[0]]!r} has no team: it lacks the attribute {name!r}"
            + (f", as do {len(missing) - 1} more." if len(missing) > 1 else ".")
        )
    return [attributes[name].get(k) for k in range(mdp.n_states)]


def _communities(mdp: TeamMDP) -> np.ndarray:
    """Louvain communities of the graph of possible moves, numbered by their first state."""
    live = np.flatnonzero(~mdp.terminal)
    edges = sp.triu(neighbours(mdp), k=1, format="coo")
    if edges.nnz > limits.COMMUNITY_LINKS:
        raise InputError(
            f"teams='auto' takes at most {limits.COMMUNITY_LINKS:,} links, and this model has "
            f"{edges.nnz:,}. Give a file of state and team, or a number."
        )
    graph = nx.Graph(sorted(zip(edges.row.tolist(), edges.col.tolist(), strict=True)))
    groups = sorted(nx.community.louvain_communities(graph, seed=0), key=min) if graph else []
    teams = np.full(mdp.n_states, len(groups))
    for number, group in enumerate(groups):
        teams[live[list(group)]] = number
    if (alone := len(live) - len(graph)) and groups:
        mdp.notice(f"The {alone} state(s) linked to no other make up team {len(groups)}.")
    return teams
