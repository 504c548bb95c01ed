"""Ready models on fixed networks: Figure 1's stand-in, a grid, and the karate club."""

from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from teamrl.core.model import Owned, TeamMDP
from teamrl.envs import limits
from teamrl.envs.building.assign import assign
from teamrl.envs.building.dynamics import is_route, route_rows
from teamrl.envs.building.networks import Network, from_graph, network_mdp
from teamrl.envs.options import DISCOUNT, NetworkOptions, takes

_MOVES = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}


@takes(NetworkOptions)
def figure1(*, teams: Any = None, **options: Any) -> TeamMDP:
    """A stand-in for the network of Figure 1, which the paper does not describe.

    Three wheels of 6, 7 and 8 nodes, one team each, with one link between every two of them.

    Args:
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for a bad option.

    Example:
        >>> envs.figure1().n_states
        21
    """
    graph = nx.Graph([(2, 11), (8, 18), (15, 4)])
    for cluster, wheel in enumerate([range(6), range(6, 13), range(13, 21)]):
        nx.add_star(graph, wheel)
        nx.add_cycle(graph, wheel[1:])
        graph.add_nodes_from(wheel, cluster=cluster)
    ordered = nx.empty_graph(len(graph))
    ordered.update(graph)
    return from_graph(ordered, "attr:cluster" if teams is None else teams, **options)


@takes(NetworkOptions)
def karate(*, teams: Any = None, **options: Any) -> TeamMDP:
    """Zachary's karate club, with its two factions as teams.

    Args:
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for a bad option.

    Example:
        >>> envs.karate(dynamics="route").team_names
        ['Mr. Hi', 'Officer']
    """
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, 1, "weight")
    return from_graph(graph, "attr:club" if teams is None else teams, **options)


@takes(NetworkOptions)
def grid(rows: int = 10, cols: int | None = None, **options: Any) -> TeamMDP:
    """A grid whose quadrants are the teams.

    The cell in row r and column c is state r·cols + c. With `route` dynamics the actions are up,
    down, left and right, where the grid allows them.

    Args:
        rows, cols: its size. It is square if `cols` is left out.
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: for a bad option, or a grid that would not fit in memory.

    Example:
        >>> envs.grid(3, dynamics="route").action_names
        ['up', 'down', 'left', 'right']
    """
    chosen = NetworkOptions(**options)
    rows = limits.whole(rows, "rows")
    cols = rows if cols is None else limits.whole(cols, "cols")
    route = is_route(chosen)
    states = rows * cols
    limits.check_model(states, int(chosen.actions), len(_MOVES) * states * chosen.actions)
    row, col = np.divmod(np.arange(states), cols)
    down, right = np.array(list(_MOVES.values())).T
    to_row, to_col = row[:, None] + down, col[:, None] + right
    tails, moves = np.nonzero((to_row >= 0) & (to_row < rows) & (to_col >= 0) & (to_col < cols))
    heads = (to_row * cols + to_col)[tails, moves]
    network = Network(range(states), tails, heads, directed=True)
    network.add_node_table(chosen)
    if route and states > 1:
        transitions = Owned(route_rows(tails, moves, heads, (states, len(_MOVES)), chosen.slip))
        mdp = TeamMDP(transitions, network.demand(), discount=DISCOUNT, action_names=list(_MOVES))
        for message in network.notices:
            mdp.notice(message)
    else:
        mdp = network_mdp(network, chosen)
    mdp.place(np.column_stack([col, -row]))
    if chosen.teams is None:
        quadrants = 2 * (2 * row // rows) + 2 * col // cols
        chosen = replace(chosen, teams=np.unique(quadrants, return_inverse=True)[1])
    return assign(mdp, chosen, network.attributes)
