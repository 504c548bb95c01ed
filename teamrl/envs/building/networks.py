"""A network as a team MDP."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs.building import dynamics as recipes
from teamrl.envs.building.assign import assign
from teamrl.envs.building.nodes import with_node_table
from teamrl.envs.options import NetworkOptions, takes
from teamrl.envs.text.cells import ordered


@dataclass
class Network:
    """Named nodes, links between their indices, and node attributes as {name: {index: value}}."""

    names: Sequence[Any]
    tails: np.ndarray
    heads: np.ndarray
    directed: bool = False
    attributes: dict[str, dict[int, Any]] = field(default_factory=dict)
    weighted: bool = False
    roads: bool = False  # for which random dynamics are seldom meant
    notices: list[str] = field(default_factory=list)  # for the model, once there is one

    def links(self) -> recipes.Links:
        tails, heads = self.tails, self.heads
        if not self.directed:
            tails, heads = np.concatenate([tails, heads]), np.concatenate([heads, tails])
        return recipes.links(tails, heads, range(len(self.names)), len(self.names))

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
    links = network.links()
    start, action_names = None, None
    if route:
        degrees = np.diff(links.starts)
        tails = np.repeat(np.arange(states), degrees)
        moves = np.arange(len(tails)) - links.starts[tails]
        shape = (states, int(degrees.max()))
        transitions = recipes.route_rows(tails, moves, links.ends, shape, options.slip)
        rewards, action_names = network.demand(), [f"link {k + 1}" for k in range(shape[1])]
    else:
        rows = recipes.random_rows([(0, links)], states, int(options.actions), int(options.seed))
        transitions, rewards, start = rows.transitions, rows.rewards, rows.weights
    mdp = TeamMDP(
        Owned(transitions),
        rewards,
        discount=options.discount,
        initial=None if start is None else start / start.sum(),
        state_names=network.names,
        action_names=action_names,
    )
    mdp.actions_are_links = route
    if network.weighted:
        mdp.notice("The links' weights are not used: a move takes one step, however long its link.")
    if route and network.directed and states > 1:
        _notice_dead_ends(mdp, network)
    if "demand" in network.attributes and not route:
        mdp.notice("The nodes' demand is not used: random dynamics draw rewards. Try 'route'.")
    if network.roads and options.dynamics is None:
        mdp.notice(
            "The moves and rewards are drawn at random. For a patrol that drives these roads, "
            "choose the dynamics route (--dynamics route)."
        )
    for message in network.notices:
        mdp.notice(message)
    return mdp


def _notice_dead_ends(mdp: TeamMDP, network: Network) -> None:
    stuck = np.flatnonzero(np.bincount(network.tails, minlength=mdp.n_states) == 0)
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
            of teams or of start probabilities follows the order of `graph.nodes`.
        **options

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
    if all(isinstance(name, numbers.Real) for name in names):
        teams, initial = (
            dict(zip(names, given, strict=True)) if _one_each(given, names) else given
            for given in (chosen.teams, chosen.initial)
        )
        chosen = replace(chosen, teams=teams, initial=initial)
        names.sort()
    index = {name: k for k, name in enumerate(names)}
    edges = np.array([(index[u], index[v]) for u, v in graph.edges()], np.int64).reshape(-1, 2)
    network = Network(names, edges[:, 0], edges[:, 1], graph.is_directed())
    for name, values in graph.nodes(data=True):
        for key, value in values.items():
            network.attributes.setdefault(str(key), {})[index[name]] = value
    network.weighted = len({str(w) for *_, w in graph.edges(data="weight", default=1)}) > 1
    network.add_node_table(chosen)
    return assign(network_mdp(network, chosen), chosen, network.attributes)


def _one_each(given: Any, names: list[Any]) -> bool:
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    return listed and len(given) == len(names)
