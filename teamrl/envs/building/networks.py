"""A network as a team MDP."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs.building import dynamics as recipes
from teamrl.envs.building.assign import assign
from teamrl.envs.building.dynamics import ACTIONS, DISCOUNT, SLIP
from teamrl.envs.building.nodes import with_node_table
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
        return Network(names, tails, heads, self.directed, attributes, self.weighted)

    def add_node_table(self, path: Any, teams: Any, encoding: str | None = None) -> list[str]:
        """Take the attributes in a table of nodes over this network's own. Returns the notices."""
        self.attributes, notices = with_node_table(
            self.attributes, path, self.names, teams, encoding
        )
        return notices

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


def network_mdp(
    network: Network, dynamics: str | None, discount: float, actions: int, slip: float, seed: int
) -> TeamMDP:
    """The MDP of a network as one team, with the options of `from_graph`."""
    route = recipes.check_options(dynamics, actions, slip, seed)
    if not (states := len(network.names)):
        raise InputError("The network has no nodes.")
    links = network.links()
    start, action_names = None, None
    if route:
        degrees = np.diff(links.starts)
        tails = np.repeat(np.arange(states), degrees)
        moves = np.arange(len(tails)) - links.starts[tails]
        shape = (states, int(degrees.max()))
        transitions = recipes.route_rows(tails, moves, links.ends, shape, slip)
        rewards, action_names = network.demand(), [f"link {k + 1}" for k in range(shape[1])]
    else:
        rows = recipes.random_rows([(0, links)], states, int(actions), int(seed))
        transitions, rewards, start = rows.transitions, rows.rewards, rows.weights
    mdp = TeamMDP(
        Owned(transitions),
        rewards,
        discount=discount,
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
    return mdp


def _notice_dead_ends(mdp: TeamMDP, network: Network) -> None:
    stuck = np.flatnonzero(np.bincount(network.tails, minlength=mdp.n_states) == 0)
    if stuck.size:
        mdp.notice(
            f"{stuck.size:,} node(s), such as {network.names[stuck[0]]!r}, have no way out, so a "
            "route that gets there stays."
        )


def from_graph(
    graph: nx.Graph,
    teams: Any = None,
    *,
    dynamics: str | None = "random",
    discount: float = DISCOUNT,
    initial: Any = None,
    nodes: Any = None,
    actions: int = ACTIONS,
    slip: float = SLIP,
    seed: int = 0,
) -> TeamMDP:
    """A networkx graph of any kind as an MDP whose states are its nodes.

    `random` dynamics are the paper's: for each of `actions` actions, random probabilities over the
    node's neighbours and a random reward. With `route`, an action takes one link, fails with
    probability `slip`, and a visit earns the node's `demand` attribute (1 if it has none).
    `teams`, `initial` and `nodes` are as for `load`; a list follows the order of `graph.nodes`.
    The attributes `x` and `y`, `lon` and `lat`, or `pos` are a node's coordinates.
    """
    if not isinstance(graph, nx.Graph):
        raise InputError(f"from_graph needs a networkx graph, not a {type(graph).__name__}.")
    names = list(graph)
    if all(isinstance(name, numbers.Real) for name in names):
        teams, initial = (
            dict(zip(names, given, strict=True)) if _one_each(given, names) else given
            for given in (teams, initial)
        )
        names.sort()
    index = {name: k for k, name in enumerate(names)}
    edges = np.array([(index[u], index[v]) for u, v in graph.edges()], np.int64).reshape(-1, 2)
    network = Network(names, edges[:, 0], edges[:, 1], graph.is_directed())
    for name, values in graph.nodes(data=True):
        for key, value in values.items():
            network.attributes.setdefault(str(key), {})[index[name]] = value
    network.weighted = len({str(w) for *_, w in graph.edges(data="weight", default=1)}) > 1
    notices = [] if nodes is None else network.add_node_table(nodes, teams)
    mdp = network_mdp(network, dynamics, discount, actions, slip, seed)
    for message in notices:
        mdp.notice(message)
    return assign(mdp, teams, initial, network.attributes)


def _one_each(given: Any, names: list[Any]) -> bool:
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    return listed and len(given) == len(names)
