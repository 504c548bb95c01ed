"""Ready models on fixed networks: Figure 1's stand-in, a grid, and the karate club."""

from typing import Any

import networkx as nx
import numpy as np

from teamrl.core.model import Owned, TeamMDP
from teamrl.envs import limits
from teamrl.envs.building.assign import assign
from teamrl.envs.building.dynamics import ACTIONS, DISCOUNT, SLIP, check_options, route_rows
from teamrl.envs.building.networks import Network, from_graph, network_mdp

_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}


def figure1(
    *,
    teams: Any = None,
    dynamics: str | None = "random",
    discount: float = DISCOUNT,
    initial: Any = None,
    nodes: Any = None,
    actions: int = ACTIONS,
    slip: float = SLIP,
    seed: int = 0,
) -> TeamMDP:
    """A stand-in for the network of Figure 1, which the paper does not describe.

    Three wheels of 6, 7 and 8 nodes, one team each, with one link between every two of them.
    """
    graph = nx.Graph([(2, 11), (8, 18), (15, 4)])
    for cluster, wheel in enumerate([range(6), range(6, 13), range(13, 21)]):
        nx.add_star(graph, wheel)
        nx.add_cycle(graph, wheel[1:])
        graph.add_nodes_from(wheel, cluster=cluster)
    ordered = nx.empty_graph(len(graph))
    ordered.update(graph)
    options: dict[str, Any] = {"actions": actions, "slip": slip, "seed": seed, "initial": initial}
    teams = "attr:cluster" if teams is None else teams
    return from_graph(ordered, teams, dynamics=dynamics, discount=discount, nodes=nodes, **options)


def karate(
    *,
    teams: Any = None,
    dynamics: str | None = "random",
    discount: float = DISCOUNT,
    initial: Any = None,
    nodes: Any = None,
    actions: int = ACTIONS,
    slip: float = SLIP,
    seed: int = 0,
) -> TeamMDP:
    """Zachary's karate club, with its two factions as teams."""
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, 1, "weight")
    options: dict[str, Any] = {"actions": actions, "slip": slip, "seed": seed, "initial": initial}
    teams = "attr:club" if teams is None else teams
    return from_graph(graph, teams, dynamics=dynamics, discount=discount, nodes=nodes, **options)


def grid(
    rows: int = 10,
    cols: int | None = None,
    *,
    teams: Any = None,
    dynamics: str | None = "random",
    discount: float = DISCOUNT,
    initial: Any = None,
    nodes: Any = None,
    actions: int = ACTIONS,
    slip: float = SLIP,
    seed: int = 0,
) -> TeamMDP:
    """A grid (square if `cols` is left out) whose quadrants are the teams.

    The cell in row r and column c is state r·cols + c. With `route` dynamics the actions are up,
    down, left and right, where the grid allows them.
    """
    rows = limits.whole(rows, "rows")
    cols = rows if cols is None else limits.whole(cols, "cols")
    route = check_options(dynamics, actions, slip, seed)
    states = rows * cols
    limits.check_model(states, int(actions), 4 * states * actions)
    row, col = np.divmod(np.arange(states), cols)
    down, right = np.array(list(_MOVES.values())).T
    to_row, to_col = row[:, None] + down, col[:, None] + right
    tails, moves = np.nonzero((to_row >= 0) & (to_row < rows) & (to_col >= 0) & (to_col < cols))
    heads = (to_row * cols + to_col)[tails, moves]
    network = Network(range(states), tails, heads, directed=True)
    notices = [] if nodes is None else network.add_node_table(nodes, teams)
    if route and states > 1:
        transitions = Owned(route_rows(tails, moves, heads, (states, len(_MOVES)), slip))
        mdp = TeamMDP(transitions, network.demand(), discount=discount, action_names=list(_MOVES))
    else:
        mdp = network_mdp(network, dynamics, discount, actions, slip, seed)
    for message in notices:
        mdp.notice(message)
    mdp.place(np.column_stack([col, -row]))
    quadrants = 2 * (2 * row // rows) + 2 * col // cols
    teams = np.unique(quadrants, return_inverse=True)[1] if teams is None else teams
    return assign(mdp, teams, initial, network.attributes)
