"""The simulator's rgb_array view, painted straight into an array so that a frame is quick."""

import colorsys
import math

import networkx as nx
import numpy as np

from teamrl.core.model import TeamMDP

SIDE = 512
DRAWN_STATES = 300  # more are shown as tiles, team by team, with no links


class StateMap:
    """A fixed picture of the states, coloured by team, on which one can be ringed."""

    def __init__(self, mdp: TeamMDP) -> None:
        hues = [colorsys.hsv_to_rgb((0.58 + 0.382 * k) % 1, 0.65, 0.85) for k in range(mdp.n_teams)]
        colours = (255 * np.array([*hues, (0.6, 0.6, 0.6)])).astype(np.uint8)[mdp.teams]
        self.picture = np.full((SIDE, SIDE, 3), 255, np.uint8)
        if mdp.n_states <= DRAWN_STATES:
            self._draw_network(mdp, colours)
        else:
            self._draw_tiles(mdp, colours)

    def _draw_network(self, mdp: TeamMDP, colours: np.ndarray) -> None:
        moves = mdp.transitions.tocoo()
        graph = nx.empty_graph(mdp.n_states)
        graph.add_edges_from(np.column_stack([moves.row // mdp.n_actions, moves.col]).tolist())
        places = np.array(list(nx.spring_layout(graph, seed=0).values()))
        self.centres = SIDE / 2 + places * (SIDE / 2 - 24)
        self.radius = min(12.0, 70 / math.sqrt(mdp.n_states))
        for tail, head in graph.edges:
            line = np.linspace(self.centres[tail], self.centres[head], SIDE).astype(int)
            self.picture[line[:, 0], line[:, 1]] = 215
        for state, colour in enumerate(colours):
            self._ring(self.picture, state, 0, self.radius, colour)

    def _draw_tiles(self, mdp: TeamMDP, colours: np.ndarray) -> None:
        across = math.ceil(math.sqrt(mdp.n_states))
        order = np.argsort(mdp.teams, kind="stable")
        self.centres = (np.column_stack(np.divmod(np.argsort(order), across)) + 0.5) * SIDE / across
        self.radius = max(3.0, SIDE / across / 2)
        tile = np.arange(SIDE) * across // SIDE
        shown = tile[:, None] * across + tile
        used = shown < mdp.n_states
        self.picture[used] = colours[order[shown[used]]]

    def _ring(
        self, picture: np.ndarray, state: int, inner: float, outer: float, colour: np.ndarray | int
    ) -> None:
        y, x = self.centres[state]
        box = tuple(slice(max(0, int(c - outer)), min(SIDE, int(c + outer) + 2)) for c in (y, x))
        rows, columns = np.ogrid[box]
        distance = np.hypot(rows - y, columns - x)
        picture[box][(inner <= distance) & (distance <= outer)] = colour

    def frame(self, state: int) -> np.ndarray:
        picture = self.picture.copy()
        self._ring(picture, state, self.radius + 1, self.radius + 5, 0)
        return picture
