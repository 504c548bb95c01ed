"""report.png: convergence, the teams beside the plain optimum, and the network."""

import re
import textwrap
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from teamrl.core import copies
from teamrl.core.model import TeamMDP
from teamrl.core.terminal import printable
from teamrl.envs.building.moves import neighbours
from teamrl.runs.reports import layout, maps
from teamrl.runs.reports.baseline import Baseline
from teamrl.runs.reports.pictures import DPI, NAMED_NODES, name_dots, picture, short, team_colours
from teamrl.solvers.result import Result

MAX_NODES, MAX_LINKS = 2000, 60_000
_NAMED_TEAMS, _LEGEND_TEAMS, _LABELLED_BARS = 50, 12, 8
_BELOW, _ABOVE = 2, 3  # how far other bars may pass the fair ones, in lengths of the longest
_CHART_INCHES = 4.4  # the width of the charts beside a map
_FAIR, _PLAIN = "This policy", "Plain total-reward optimum"


def drawn_sizes(mdp: TeamMDP) -> tuple[int, int]:
    """The most states and links that are drawn. Finding a layout costs far more than a map."""
    return (MAX_NODES, MAX_LINKS) if mdp.positions is None else (maps.MAX_NODES, maps.MAX_LINKS)


def draw(
    path: Path, title: str, mdp: TeamMDP, result: Result, baseline: Baseline | None, tol: float
) -> None:
    places, occupancy = _places(mdp, result.occupancy.cpu().numpy())
    links = _links(places)
    many = _LEGEND_TEAMS < mdp.n_teams <= _NAMED_TEAMS
    panels = [["gap", "network"], ["teams", "network"]] if links is not None else [["gap", "teams"]]
    width, height = (14, 7.5 + 2.5 * many) if links is not None else (12, 4.8 + 3.5 * many)
    city, colours, ratio, dpi = None, team_colours(mdp.n_teams), 1.4, DPI
    if links is not None and mdp.positions is not None:
        city = maps.Map(places, links, occupancy)
        colours = city.colours if places is mdp else colours
        ratio, dpi = city.inches[0] / _CHART_INCHES, maps.DPI
        width, height = round(_CHART_INCHES + 1 + city.inches[0]), max(city.inches[1] + 2, height)
    with picture(path, width, height, dpi) as figure:
        axes = figure.subplot_mosaic(
            panels,  # type: ignore[arg-type]
            width_ratios=[1, ratio],
            height_ratios=[1, 1.3 + 1.7 * many][: len(panels)],
        )
        what = "least utility/weight" if result.welfare_weights else "value"
        heading = (
            f"{title}\n{result.status}: {what} {result.value:.8g}, "
            f"upper bound {result.upper_bound:.8g}"
        )
        figure.suptitle(heading, fontsize=12)
        _convergence(axes["gap"], result, tol)
        _teams(axes["teams"], mdp, result, baseline, colours)
        if city:
            city.draw(axes["network"])
        elif links is not None:
            _network(axes["network"], places, occupancy, links)
        notes = [str(line) for line in (result.meaning, baseline) if line]
        # A picture is passed on, and its reader has no use for the folders of the input files.
        notices = [re.sub(r"^\S*[/\\]", "", notice) for notice in result.notices[:5]]
        notes += [textwrap.shorten(f"Note: {printable(notice)}", 400) for notice in notices]
        figure.supxlabel("\n".join(textwrap.fill(note, 12 * width) for note in notes), fontsize=10)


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
    axes.set_title(f"Convergence: {result.solver}, {result.seconds:.3g} s{levels}")
    axes.set(yscale="log", xlabel="iteration", ylabel="certified gap")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{gap:.0e}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=True, edgecolor="none")


def _teams(
    axes: Axes, mdp: TeamMDP, result: Result, baseline: Baseline | None, colours: np.ndarray
) -> None:
    fair = result.team_utilities.cpu().numpy()
    series = {_FAIR: fair}
    if baseline and baseline.team_utilities is not None:
        series[_PLAIN] = baseline.team_utilities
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
        axes.set(xlabel="teams, from the worst-off under each policy", ylabel="utility")
    else:
        _bars(axes, mdp, series, span, colours)
    every = np.concatenate(list(series.values()))
    beyond = (every.min() < span[0], every.max() > span[1])
    cuts = " and ".join(f"{end:.3g}" for end, passed in zip(span, beyond, strict=True) if passed)
    axes.set_title("Each team's utility" + f" (cut off at {cuts})" * bool(cuts), pad=22)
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
    axes.set(xlabel="utility", ylabel="team", ylim=(count - 1 + spare, -spare))
    axes.margins(x=0.15)


def _links(mdp: TeamMDP) -> sp.csr_array | None:
    """Which of the teams' states lead to which, in either direction, unless there are too many."""
    most_states, most_links = drawn_sizes(mdp)
    if (~mdp.terminal).sum() > most_states or mdp.ranks.count > 1:
        return None
    links = neighbours(mdp)
    return None if links.nnz > 2 * most_links else links


def _network(axes: Axes, mdp: TeamMDP, occupancy: np.ndarray, links: sp.csr_array) -> None:
    live = np.flatnonzero(~mdp.terminal)
    teams, visits = mdp.teams[live], occupancy.sum(1)[live].clip(0)
    places, edges = layout.positions(links, teams), sp.triu(links, format="coo")
    ends = np.stack([places[edges.row], places[edges.col]], 1)
    opacity = float(np.clip(16 / np.sqrt(edges.nnz + 1), 0.08, 0.9))
    axes.add_collection(LineCollection(list(ends), colors="0.72", linewidths=0.6, alpha=opacity))
    largest = min(900, 16_000 * visits.max() / max(visits.sum(), 1e-300))
    areas = np.clip(2000 / len(live), 4, 16) + largest * visits / max(visits.max(), 1e-300)
    order, colours = np.argsort(-areas), team_colours(mdp.n_teams)
    x, y = places[order].T
    axes.scatter(x, y, areas[order], colours[teams[order]], edgecolors="w", lw=0.4, zorder=2)
    if len(live) <= NAMED_NODES:
        name_dots(axes, [mdp.state_names[state] for state in live.tolist()], places, areas)
    if 1 < mdp.n_teams <= _LEGEND_TEAMS:
        dots = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in colours]
        names = [short(name) for name in mdp.team_names]
        axes.legend(dots, names, ncols=6, loc="upper center", bbox_to_anchor=(0.5, 0))
    axes.set_title("States, " + "coloured by team and " * (mdp.n_teams > 1) + "sized by visits")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()
