"""report.png: the teams beside the plain optimum, the policy, the network and convergence."""

import re
import textwrap
from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from teamrl.core import copies
from teamrl.core.model import TeamMDP
from teamrl.core.terminal import printable
from teamrl.envs.building.moves import neighbours
from teamrl.runs.reports import choices, layout, maps
from teamrl.runs.reports.baseline import PriceOfFairness
from teamrl.runs.reports.pictures import (
    DPI,
    NAMED_NODES,
    arrows,
    log_axis,
    name_dots,
    picture,
    short,
    team_colours,
)
from teamrl.solvers.result import Result

MAX_NODES, MAX_LINKS = 2000, 60_000
_NAMED_TEAMS, _LEGEND_TEAMS, _LABELLED_BARS = 50, 12, 8
_BELOW, _ABOVE = 2, 12  # how far other bars may pass the fair ones, in lengths of the longest
_CHART_INCHES = 4.4  # the width of the charts beside a map
_LEAST_SHOWN = 0.02  # of the visits: states with less say nothing that the network does not
_TEAM_INCHES, _STATE_INCHES = 0.3, 0.19  # of a row: two labelled bars, and one line of text
_LEAST_POINTS = 3  # that make a curve
_FAIR, _PLAIN = "This policy", "Most total reward"


def drawn_sizes(mdp: TeamMDP) -> tuple[int, int]:
    """The most states and links that are drawn. Finding a layout costs far more than a map."""
    return (MAX_NODES, MAX_LINKS) if mdp.positions is None else (maps.MAX_NODES, maps.MAX_LINKS)


def draw(
    path: Any,
    title: str,
    mdp: TeamMDP,
    result: Result,
    baseline: PriceOfFairness | None,
    tol: float,
) -> Figure:
    """The charts stand in a column, beside the network if there is one."""
    own = result.occupancy.cpu().numpy()
    places, occupancy = _places(mdp, own)
    links, states = _links(places), choices.shown(mdp, own)
    if links is not None and own[states].sum() < _LEAST_SHOWN * occupancy[~places.terminal].sum():
        states = states[:0]
    heights = _chart_heights(mdp, result, len(states), links is not None)
    panels = [[chart, "network"] for chart in heights] or [["network"]]
    width, height = (14.0 if heights else 9.0), max(sum(heights.values()) + 1.6, 7)
    city, colours, ratios, dpi = None, team_colours(mdp.n_teams), [1, 1.25], DPI
    if links is None:
        panels, ratios = [list(heights)], [1] * len(heights)
        width, height = max(5.5 * len(heights), 10), max(*heights.values(), 3) + 1.6
    elif mdp.positions is not None:
        city = maps.Map(places, links, occupancy)
        colours = city.colours if places is mdp else colours
        ratios, dpi = [_CHART_INCHES, city.inches[0]], maps.DPI
        width = round((_CHART_INCHES + 1) * bool(heights) + 1 + city.inches[0])
        height = max(city.inches[1] + 2, height)
    if links is not None and list(heights) == ["teams"] and height > 3 * heights["teams"]:
        panels.append([".", "network"])  # so that one chart is not stretched along a whole city
        heights["."] = heights["teams"]
    with picture(path, width, height, dpi) as figure:
        axes = figure.subplot_mosaic(
            panels,  # type: ignore[arg-type]
            width_ratios=ratios[-len(panels[0]) :],
            height_ratios=list(heights.values()) if len(panels) > 1 else None,
        )
        what = "least utility/weight" if result.welfare_weights else "value"
        heading = (
            f"{title}\n{result.status}: {what} {result.value:.8g}, "
            f"upper bound {result.upper_bound:.8g} ({result.method}, {result.seconds:.3g} s)"
        )
        figure.suptitle(heading, fontsize=12)
        if "teams" in axes:
            _teams(axes["teams"], mdp, result, baseline, colours)
        if "policy" in axes:
            choices.draw(axes["policy"], mdp, own, states)
        if "gap" in axes:
            _convergence(axes["gap"], result, tol)
        if city:
            city.draw(axes["network"])
        elif links is not None:
            _network(axes["network"], places, occupancy, links)
        notes = [str(line) for line in (result.meaning, baseline) if line]
        # A picture is passed on, and its reader has no use for the folders of the input files.
        notices = [re.sub(r"^\S*[/\\]", "", notice) for notice in result.notices[:5]]
        notes += [textwrap.shorten(f"Note: {printable(notice)}", 400) for notice in notices]
        figure.supxlabel(
            "\n".join(textwrap.fill(note, int(12 * width)) for note in notes), fontsize=10
        )
    return figure


def _chart_heights(mdp: TeamMDP, result: Result, states: int, network: bool) -> dict[str, float]:
    """In inches, of the charts that have something to say."""
    heights = {}
    if mdp.n_teams > 1 or not (states or network):
        heights["teams"] = (
            3.0 if mdp.n_teams > _NAMED_TEAMS else min(1.4 + _TEAM_INCHES * mdp.n_teams, 7)
        )
    if states:
        heights["policy"] = 1 + _STATE_INCHES * max(states, 5)
    # That pmm got there is in the heading. The way matters for a study, or where it fell short.
    curve = {record.iteration for record in result.history if np.isfinite(record.gap)}
    if len(curve) >= _LEAST_POINTS and (result.restarts is not None or result.status != "optimal"):
        heights["gap"] = 2.6
    return heights


def _places(mdp: TeamMDP, occupancy: np.ndarray) -> tuple[TeamMDP, np.ndarray]:
    """What to draw as a network. Where teams own no places, it is one team's, with all visits."""
    if mdp.grouped:
        return copies.of_one_member(mdp), occupancy.reshape(mdp.n_teams, -1, mdp.n_actions).sum(0)
    return copies.as_one_team(mdp) if mdp.membership.shares_states else mdp, occupancy


def _convergence(axes: Axes, result: Result, tol: float) -> None:
    stages: dict[str, list[tuple[int, float]]] = {}
    for record in result.history:
        if np.isfinite(record.gap):
            stages.setdefault(record.stage, []).append((record.iteration, max(record.gap, 1e-16)))
    named = 1 < len(stages) <= 6
    for stage, points in stages.items():
        marker = "." if len(points) < 60 else ""
        axes.plot(*np.array(points).T, marker=marker, label=stage if named else None)
    axes.axhline(tol, color="0.4", linestyle=":", label=f"tolerance {tol:g}")
    levels = f", {len(result.levels)} levels" if len(result.levels) > 1 else ""
    axes.set(title=f"Convergence: {result.method}{levels}", xlabel="iteration")
    axes.set_ylabel("certified gap")
    log_axis(axes, "y")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=True, edgecolor="none")


def _teams(
    axes: Axes, mdp: TeamMDP, result: Result, baseline: PriceOfFairness | None, colours: np.ndarray
) -> None:
    series, amount = {_FAIR: result.team_utilities.cpu().numpy()}, "utility"
    if baseline and baseline.team_rewards is not None:
        series, amount = dict(zip((_FAIR, _PLAIN), baseline.team_rewards, strict=True)), "reward"
    elif baseline and baseline.team_utilities is not None:
        series[_PLAIN] = baseline.team_utilities
    fair = series[_FAIR]
    # The plain optimum can sink or raise one team so far that no other bar would be seen.
    reach = np.abs(fair).max() or np.inf
    span = (min(fair.min(), 0) - _BELOW * reach, max(fair.max(), 0) + _ABOVE * reach)
    if mdp.n_teams > _NAMED_TEAMS:
        for (label, values), colour in zip(series.items(), ["C0", "0.6"], strict=False):
            shown = np.sort(values.clip(*span))
            places = np.arange(1, mdp.n_teams + 1)
            axes.plot(places, shown, color=colour, label=label, zorder=2 + (label == _FAIR))
        # From zero, as the bars are, or equal teams would show their rounding errors as a curve.
        axes.update_datalim([(1, 0)])
        axes.set(xlabel="teams, from the worst-off under each policy", ylabel=amount)
    else:
        _bars(axes, mdp, series, span, colours)
        axes.set_xlabel(amount)
    every = np.concatenate(list(series.values()))
    beyond = (every.min() < span[0], every.max() > span[1])
    cuts = " and ".join(f"{end:.3g}" for end, passed in zip(span, beyond, strict=True) if passed)
    axes.set_title(f"Each team's {amount}" + f" (cut off at {cuts})" * bool(cuts), pad=22)
    axes.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.99))


def _bars(
    axes: Axes,
    mdp: TeamMDP,
    series: dict[str, np.ndarray],
    span: tuple[float, float],
    colours: np.ndarray,
) -> None:
    count = mdp.n_teams
    for k, (label, values) in enumerate(series.items()):
        places = np.arange(count) + 0.4 * k - 0.2 * (len(series) - 1)
        label += " (in team colours)" * (k == 0 and count > 1)
        colour = "0.8" if k else colours
        bars = axes.barh(places, values.clip(*span), 0.4, color=colour, label=label)
        if count <= _LABELLED_BARS:
            axes.bar_label(bars, [f"{value:.4g}" for value in values], padding=3, fontsize=8)
    names = [short(name) for name in mdp.team_names]
    axes.set_yticks(range(count), names, fontsize=9 if count <= 25 else 7.5)
    spare = max(3 - count, 0) / 2 + 0.6
    axes.set(ylabel="team", ylim=(count - 1 + spare, -spare))
    axes.margins(x=0.15)


def _links(mdp: TeamMDP) -> sp.csr_array | None:
    """Which of the teams' states lead to which, in either direction, unless there are too many."""
    most_states, most_links = drawn_sizes(mdp)
    if (~mdp.terminal).sum() > most_states or mdp.ranks.count > 1:
        return None
    links = neighbours(mdp)
    # Where every state leads to every other, or none does, a layout shows nothing.
    shapeless = mdp.positions is None and links.nnz in (0, links.shape[0] * (links.shape[0] - 1))
    return None if shapeless or links.nnz > 2 * most_links else links


def _network(axes: Axes, mdp: TeamMDP, occupancy: np.ndarray, links: sp.csr_array) -> None:
    live = np.flatnonzero(~mdp.terminal)
    teams, visits = mdp.teams[live], occupancy.sum(1)[live].clip(0)
    places, edges = layout.positions(links, teams), sp.triu(links, format="coo")
    ends = np.stack([places[edges.row], places[edges.col]], 1)
    opacity = float(np.clip(16 / np.sqrt(edges.nnz + 1), 0.08, 0.9))
    axes.add_collection(LineCollection(list(ends), colors="0.72", linewidths=0.6, alpha=opacity))
    largest = min(900, 16_000 * visits.max() / max(visits.sum(), 1e-300))
    areas = np.clip(2000 / len(live), 4, 16) + largest * visits / max(visits.max(), 1e-300)
    order = np.argsort(-areas)
    colours = team_colours(mdp.n_teams) if mdp.n_teams > 1 else np.array(["slategrey"])
    x, y = places[order].T
    axes.scatter(x, y, areas[order], colours[teams[order]], edgecolors="w", lw=0.4, zorder=3)
    if len(live) <= NAMED_NODES:
        name_dots(axes, [mdp.state_names[state] for state in live.tolist()], places, areas)
    if 1 < mdp.n_teams <= _LEGEND_TEAMS:
        dots = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in colours]
        names = [short(name) for name in mdp.team_names]
        axes.legend(dots, names, ncols=6, loc="upper center", bbox_to_anchor=(0.5, 0))
    title = "States, " + "coloured by team and " * (mdp.n_teams > 1) + "sized by visits"
    axes.set_title(
        title + "; arrows are the policy's moves" * arrows(axes, mdp, occupancy, places, areas)
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()
