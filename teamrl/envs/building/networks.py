"""A network as a team MDP."""

import math
import numbers
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs.building import dynamics as recipes
from teamrl.envs.building import travel
from teamrl.envs.building.assign import assign
from teamrl.envs.building.nodes import with_node_table
from teamrl.envs.options import DISCOUNT, NetworkOptions, takes
from teamrl.envs.text.cells import ordered
from teamrl.envs.text.roles import listed

_LENGTH = re.compile(
    r"weight|length|dist|cost|time(?!set|stamp)|duration|minute|second|\bkm|mile|met[er]{2}"
)
_TIME = re.compile(r"time|duration|minute|second")
UNTITLED = "weight"  # what the option `durations` calls a link's number that has no title


@dataclass
class Network:
    """Named nodes, links between their indices, and node attributes as {name: {index: value}}."""

    names: Sequence[Any]
    tails: np.ndarray
    heads: np.ndarray
    directed: bool | np.ndarray = False  # for all links, or for each
    attributes: dict[str, dict[int, Any]] = field(default_factory=dict)
    weights: Sequence[str] = ()  # titles of the links' lengths and the like, or "" if untitled
    notices: list[str] = field(default_factory=list)  # for the model, once there is one
    times: np.ndarray | None = None  # (links, 2): there and back, if durations are asked for

    def links(self) -> recipes.Links:
        return recipes.links(*self.arcs(), range(len(self.names)), len(self.names))

    def two_way(self) -> np.ndarray:
        return ~np.broadcast_to(self.directed, len(self.tails))

    def arcs(self) -> tuple[np.ndarray, np.ndarray]:
        """The tails and heads of the links, with each two-way link in both directions."""
        back = self.two_way()
        return np.append(self.tails, self.heads[back]), np.append(self.heads, self.tails[back])

    def arc_times(self) -> np.ndarray:
        """In the order of `arcs`."""
        assert self.times is not None
        return np.append(self.times[:, 0], self.times[self.two_way(), 1])

    def with_nodes(self, extra: Sequence[Any]) -> "Network":
        """This network and some unlinked nodes, in the order of names that were read together."""
        names, place = ordered([str(name) for name in (*self.names, *extra)])
        attributes = {
            key: {int(place[node]): value for node, value in values.items()}
            for key, values in self.attributes.items()
        }
        tails, heads = place[self.tails], place[self.heads]
        return replace(self, names=names, tails=tails, heads=heads, attributes=attributes)

    def add_node_table(self, options: NetworkOptions, encoding: str | None = None) -> None:
        """Take the attributes in the options' table of nodes, if any, over this network's own."""
        if options.nodes is not None:
            self.attributes, notices = with_node_table(
                self.attributes, options.nodes, self.names, options.teams, encoding
            )
            self.notices += notices

    def demand(self) -> np.ndarray:
        demand = np.ones(len(self.names))
        for node, value in self.attributes.get("demand", {}).items():
            try:
                demand[node] = float(value)
            except (TypeError, ValueError, OverflowError):
                demand[node] = math.nan
            if not math.isfinite(demand[node]):
                raise InputError(
                    f"The demand of node {self.names[node]!r} is {value!r}, not a finite number."
                )
        return demand


def network_mdp(network: Network, options: NetworkOptions) -> TeamMDP:
    """The MDP of a network, as one team."""
    route = recipes.is_route(options)
    if not (states := len(network.names)):
        raise InputError("The network has no nodes.")
    if (title := options.duration_title) is not None and not route:
        raise InputError(
            f"The durations {title!r} belong to links, and under random dynamics an action is no "
            "link. Give --dynamics route (dynamics='route')."
        )
    links, notices = network.links(), list(network.notices)
    start, action_names, durations = None, None, None
    if route:
        degrees = np.diff(links.starts)
        tails = np.repeat(np.arange(states), degrees)
        moves = np.arange(len(tails)) - links.starts[tails]
        shape = (states, int(degrees.max()))
        transitions = recipes.route_rows(tails, moves, links.ends, shape, options.slip)
        rewards, action_names = network.demand(), [f"link {k + 1}" for k in range(shape[1])]
        if network.times is not None:
            timed = travel.of_links(links, network.arcs(), network.arc_times(), network.names)
            durations = np.ones(shape)
            durations[tails, moves] = timed.durations
            notices += timed.notices
    else:
        rows = recipes.random_rows([(0, links)], states, int(options.actions), int(options.seed))
        transitions, rewards, start = rows.transitions, rows.rewards, rows.weights
    mdp = TeamMDP(
        Owned(transitions),
        rewards,
        discount=DISCOUNT,
        initial=None if start is None else start / start.sum(),
        state_names=network.names,
        action_names=action_names,
    )
    mdp.actions_are_links = route
    mdp = mdp.replace(durations=durations)  # its notices now name a link by where it leads
    mdp.reading = _reading(network, options, route)
    if network.weights and options.durations is None:
        _notice_weights(mdp, network.weights)
    if route and np.any(network.directed) and states > 1:
        _notice_dead_ends(mdp, network)
    if "demand" in network.attributes and not route:
        mdp.notice("The nodes' demand is not used: random dynamics draw rewards. Try 'route'.")
    for message in notices:
        mdp.notice(message)
    return mdp


def _reading(network: Network, options: NetworkOptions, route: bool) -> tuple[tuple[str, str], ...]:
    two_way = int(network.two_way().sum())
    links = f"{len(network.tails) - two_way:,} one-way and {two_way:,} two-way"
    moves = f"DRAWN AT RANDOM over each node's links, for {options.actions} actions"
    rewards = f"DRAWN AT RANDOM, with seed {options.seed}"
    if route:
        moves = f"a route: an action takes one link, and fails with probability {options.slip:g}"
        demand = "demand" in network.attributes
        rewards = (
            "a visit earns the node's demand" if demand else "a visit earns 1: no demand is given"
        )
    said = ("links", links), ("moves", moves), ("rewards", rewards)
    timed = ("durations", f"the links' {options.duration_title!r}; a failed move takes as long")
    return said if network.times is None else (*said, timed)


def _notice_weights(mdp: TeamMDP, weights: Sequence[str]) -> None:
    titles = [title for title in weights if title]
    likely = sorted(titles, key=lambda title: not _TIME.search(title.lower()))
    title = likely[0] if likely else UNTITLED
    mdp.notice(
        "The links' weights are not used: a move takes one step, however long its link."
        + f" They are in {listed(titles)}." * bool(titles)
        + f" For travel times on a route, give --durations {shlex.quote(title)} "
        + f"(durations={title!r})."
    )


def is_weight(title: str) -> bool:
    """Whether links' data with this title may be how long they are."""
    return bool(_LENGTH.search(title.lower()))


def _notice_dead_ends(mdp: TeamMDP, network: Network) -> None:
    stuck = np.flatnonzero(np.bincount(network.arcs()[0], minlength=mdp.n_states) == 0)
    if stuck.size:
        mdp.notice(
            f"{stuck.size:,} node(s), such as {network.names[stuck[0]]!r}, have no way out, so a "
            "route that gets there stays."
        )


@takes(NetworkOptions)
def from_graph(graph: nx.Graph, teams: Any = None, **options: Any) -> TeamMDP:
    """A networkx graph of any kind as an MDP whose states are its nodes.

    Args:
        graph: the node attributes `x` and `y`, `lon` and `lat`, or `pos` are coordinates. A list
            of teams or of start probabilities follows the order of `graph.nodes`, unless it
            holds pairs of node and value, as `graph.nodes(data=NAME)` does.
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for a bad option, or a graph with no nodes.

    Example:
        >>> envs.from_graph(nx.cycle_graph(4), ["a", "a", "b", "b"], dynamics="route")
        TeamMDP(4 states, 2 actions, 2 teams, 16 transitions, discount 0.9)
    """
    chosen = NetworkOptions(teams=teams, **options)
    if not isinstance(graph, nx.Graph):
        raise InputError(f"from_graph needs a networkx graph, not a {type(graph).__name__}.")
    names = list(graph)
    teams, initial = (_by_node(given, names) for given in (chosen.teams, chosen.initial))
    chosen = replace(chosen, teams=teams, initial=initial)
    if all(isinstance(name, numbers.Real) for name in names):
        names.sort()
    index = {name: k for k, name in enumerate(names)}
    edges = np.array([(index[u], index[v]) for u, v in graph.edges()], np.int64).reshape(-1, 2)
    network = Network(names, edges[:, 0], edges[:, 1], graph.is_directed())
    for name, values in graph.nodes(data=True):
        for key, value in values.items():
            network.attributes.setdefault(str(key), {})[index[name]] = value
    _note_edge_data(graph, network)
    if (title := chosen.duration_title) is not None:
        times = travel.of_edges(list(graph.edges(data=True)), title)
        network.times = np.column_stack([times, times])
    network.add_node_table(chosen)
    return assign(network_mdp(network, chosen), chosen, network.attributes)


def _note_edge_data(graph: nx.Graph, network: Network) -> None:
    edges = [data for *_, data in graph.edges(data=True)]
    keys = [key for key in {key: 0 for data in edges for key in data} if is_weight(str(key))]
    network.weights = [str(k) for k in keys if len({str(data.get(k, 1)) for data in edges}) > 1]
    if not graph.is_directed() and any(
        str(data.get("oneway")) in ("True", "yes") for data in edges
    ):
        network.notices.append("The graph is undirected, so its links marked oneway go both ways.")


def _by_node(given: Any, nodes: list[Any]) -> Any:
    """Values in the graph's order, or pairs of node and value, as a dict. The rest is as it was."""
    if isinstance(given, str | Mapping | set | frozenset) or not np.iterable(given):
        return given
    if hasattr(given, "to_dict") and set(getattr(given, "index", ())) == set(
        nodes
    ):  # a pandas Series by node
        return given.to_dict()
    values = given.tolist() if hasattr(given, "tolist") else list(given)
    if all(isinstance(item, tuple) and len(item) == 2 for item in values) and values:
        with suppress(TypeError):  # of a first entry that cannot be a node
            if len(pairs := dict(values)) == len(values) and pairs.keys() <= set(nodes):
                return pairs
    in_order = all(isinstance(name, numbers.Real) for name in nodes) and len(values) == len(nodes)
    return dict(zip(nodes, values, strict=True)) if in_order else values
