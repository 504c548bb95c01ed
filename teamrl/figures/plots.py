"""A figure of three panels: the network, and the five methods at each β."""

from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from teamrl.core.model import TeamMDP
from teamrl.figures.experiment import BETAS, Curve
from teamrl.runs.reports.pictures import SOLVER_STYLES

_TEAM_COLOURS = np.array(["#4477AA", "#EE6677", "#228833", "#CCBB44"])


def draw(mdp: TeamMDP, curves: Sequence[Curve], caption: str, stem: Path) -> list[Path]:
    """Write the figure as PNG and PDF."""
    figure = Figure(figsize=(13.5, 4.7), layout="constrained")
    network, *panels = figure.subplots(1, 3, width_ratios=[0.85, 1, 1])
    _network(network, mdp)
    panels[1].sharey(panels[0])
    errors = np.concatenate([curve.errors for curve in curves])
    for panel, letter, beta in zip(panels, "bc", BETAS, strict=True):
        _errors(panel, [curve for curve in curves if curve.beta == beta])
        panel.set(title=f"({letter}) β = {beta:g}", ylim=(errors.min() / 3, errors.max() * 3))
    figure.supxlabel(caption, fontsize=10)
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    figure.savefig(paths[0], dpi=130)
    # With no date in it, the same curves give the same file.
    figure.savefig(paths[1], metadata={"CreationDate": None})
    return paths


def _network(axes: Axes, mdp: TeamMDP) -> None:
    moves = mdp.transitions.tocoo()
    graph = nx.empty_graph(mdp.n_states)
    graph.add_edges_from(np.column_stack([moves.row // mdp.n_actions, moves.col]).tolist())
    places = np.zeros((mdp.n_states, 2))
    for team, states in enumerate(mdp.team_states()):
        angle = np.pi * (0.5 + 2 * team / mdp.n_teams + (mdp.n_teams % 2 == 0) / mdp.n_teams)
        centre = 1.7 * np.array([np.cos(angle), np.sin(angle)])
        layout = nx.kamada_kawai_layout(graph.subgraph(states.tolist()), center=centre)
        places[list(layout)] = list(layout.values())
    edges = np.array(graph.edges)
    across = mdp.teams[edges[:, 0]] != mdp.teams[edges[:, 1]]
    width = 0.25 if mdp.n_states > 50 else 1.0
    for chosen, colour in ((~across, "0.7"), (across, "0.35")):
        axes.add_collection(LineCollection(list(places[edges[chosen]]), colors=colour, lw=width))
    colours = _TEAM_COLOURS[mdp.teams % len(_TEAM_COLOURS)]
    size = min(130.0, 5000 / mdp.n_states)
    axes.scatter(places[:, 0], places[:, 1], size, colours, edgecolors="white", lw=0.5, zorder=3)
    axes.set(title=f"(a) {mdp.n_states} states in {mdp.n_teams} teams", aspect="equal")
    axes.set_axis_off()


def _errors(axes: Axes, curves: Sequence[Curve]) -> None:
    for i, curve in enumerate(curves):
        colour, dash, width, marker = SOLVER_STYLES[curve.solver]
        axes.loglog(
            curve.iterations,
            curve.errors,
            color=colour,
            linestyle=dash,
            linewidth=width,
            marker=marker,
            markevery=(2 * i, 10),
            markeredgecolor="white",
            markeredgewidth=0.6,
            markersize=7,
            label=curve.solver.upper(),
        )
    ends = np.array([1, curves[0].iterations[-1]])
    peak = max(max(curve.errors) for curve in curves)
    axes.loglog(ends, peak / np.sqrt(ends), "-.", color="0.45", lw=0.9, label=r"$1/\sqrt{T}$")
    axes.loglog(ends, peak / ends, ":", color="0.25", lw=1.1, label="$1/T$")
    axes.set(xlabel="iterations $T$", ylabel="ε-saddle error of the average")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower left", fontsize=8.5, handlelength=4, framealpha=0.9)
