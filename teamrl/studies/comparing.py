"""A comparison's picture and its files."""

from contextlib import AbstractContextManager
from dataclasses import astuple, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from teamrl.envs.text.delimited import escape_name
from teamrl.runs import files, policyfile
from teamrl.runs.fileset import FileSet
from teamrl.runs.reports import titles
from teamrl.runs.reports.pictures import SOLVER_STYLES, log_axis, picture, short, team_colours
from teamrl.solvers.result import Record, Result

if TYPE_CHECKING:
    from teamrl.studies.compare import Comparison

TABLE, PLOT = "compare.csv", "compare.png"
POLICIES, HISTORIES = "compare-policies.csv", "compare-history.csv"
_BARS, _LABELLED_BARS = 100, 40  # more are drawn as curves; more have no room for their numbers
_BAR_INCHES = 0.16  # room for its number
_FILLED = 0.8  # of a team's row; the rest parts its bars from the next team's
_LEAST_GAP = 1e-16


def label(name: str, result: Result) -> str:
    """With whether restarts and scaling were on."""
    return name + result.method.removeprefix(result.solver)


def utilities(comparison: "Comparison") -> np.ndarray:
    """(results, teams)."""
    return np.array([result.team_utilities.tolist() for result in comparison.values()])


def together(comparison: "Comparison") -> tuple[str, np.ndarray]:
    """Each result's sum of the utilities, with its name. Groups count by their shares."""
    each, shares = utilities(comparison), comparison.mdp.shares
    return ("all teams", each.sum(1)) if shares is None else ("mean member", each @ shares)


def claimed(folder: Path, overwrite: bool) -> AbstractContextManager[FileSet]:
    return files.claimed_set(folder, "compare", [TABLE, PLOT, POLICIES, HISTORIES], overwrite)


def write(stored: FileSet, comparison: "Comparison", title: str | None = None) -> None:
    kind, mdp = comparison.of.removesuffix("s"), comparison.mdp
    figures = ("value", "upper_bound", "gap", "status", "iterations", "seconds", "method")
    header = [kind, *figures, *(f"utility of {name}" for name in mdp.team_names)]
    rows, histories = [], []
    for name, result in comparison.items():
        own = [getattr(result, figure) for figure in figures]
        rows.append([escape_name(name), *own, *result.team_utilities.tolist()])
        histories += [[escape_name(name), *astuple(row)] for row in result.history]
    policies = ((name, result.policy.cpu().numpy()) for name, result in comparison.items())
    with stored.replacing() as draft:
        files.write_csv(draft / TABLE, header, rows)
        files.write_csv(draft / HISTORIES, [kind, *(f.name for f in fields(Record))], histories)
        policyfile.write_several(draft / POLICIES, mdp, kind, policies)
        draw(draft / PLOT, comparison, title)


def draw(path: Any, comparison: "Comparison", title: str | None = None) -> Figure:
    bars = len(comparison) * comparison.mdp.n_teams
    by_solver = comparison.of == "solvers"
    height = 5.5 if by_solver or bars > _BARS else max(4, 1.8 + _BAR_INCHES * bars)
    with picture(path, 12 if by_solver else 10, height) as figure:
        figure.suptitle(title or titles.of_model(comparison.mdp))
        if by_solver:
            _convergence(figure, comparison)
        else:
            teams, totals = figure.subplots(1, 2, width_ratios=[2.2, 1])
            _teams(teams, comparison)
            _totals(totals, comparison)
            figure.legend(loc="outside lower center", ncols=min(len(comparison), 4), fontsize=10)
    return figure


def _entry(name: str, result: Result) -> str:
    """In a legend, which would hide one that starts with an underscore."""
    return " " * name.startswith("_") + short(label(name, result), 80)


def _teams(axes: Axes, comparison: "Comparison") -> None:
    each, colours = utilities(comparison), team_colours(len(comparison))
    (count, teams), width = each.shape, _FILLED / len(comparison)
    for k, (name, result) in enumerate(comparison.items()):
        text = _entry(name, result)
        text += f" ({result.status})" * (result.status != "optimal")
        if each.size > _BARS:
            axes.plot(np.arange(1, teams + 1), np.sort(each[k]), color=colours[k], label=text)
            continue
        places = np.arange(teams) + width * (k - (count - 1) / 2)
        drawn = axes.barh(places, each[k], width, color=colours[k], label=text)
        if each.size <= _LABELLED_BARS:
            axes.bar_label(drawn, [f"{u:.3g}" for u in each[k]], padding=3, fontsize=8)
    axes.set_title("What each team gets, under each welfare")
    if each.size > _BARS:
        axes.update_datalim([(1, 0)])
        axes.set(xlabel="teams, from the worst-off under each welfare", ylabel="utility")
    else:
        axes.set_yticks(range(teams), list(map(short, comparison.mdp.team_names)))
        axes.set(xlabel="utility", ylim=(teams - 0.4, -0.6))
        axes.margins(x=0.1)


def _totals(axes: Axes, comparison: "Comparison") -> None:
    name, totals = together(comparison)
    drawn = axes.bar(range(len(totals)), totals, 0.7, color=team_colours(len(totals)))
    axes.bar_label(drawn, [f"{total:.4g}" for total in totals], padding=3, fontsize=8)
    axes.set(title="What all get together", ylabel=f"utility: {name}", xticks=[])
    axes.margins(y=0.1)


def _convergence(figure: Figure, comparison: "Comparison") -> None:
    steps, seconds = figure.subplots(1, 2, sharey=True)
    styles, colours, every = dict(SOLVER_STYLES), team_colours(len(comparison)), []
    for k, (name, result) in enumerate(comparison.items()):
        rows = [r for r in result.history if r.iteration and np.isfinite(r.gap)]
        points = np.array([(r.iteration, r.seconds, max(r.gap, _LEAST_GAP)) for r in rows])
        every.append(points := points.reshape(-1, 3))
        colour, dash, width, marker = styles.pop(result.solver, (colours[k], "-", 1.5, "P"))
        style = {"color": colour, "linestyle": dash, "linewidth": width, "marker": marker}
        style |= {"markevery": 0.15 if len(rows) > 20 else 1, "markeredgecolor": "w"}
        text = _entry(name, result) + ", which gave no bound" * (not rows)
        steps.plot(points[:, 0], points[:, 2], label=text, **style)
        seconds.plot(points[:, 1], points[:, 2], **style)
    if len(found := np.concatenate(every)):
        longest = max(every, key=len)  # the rates are those of the paper's methods, not of pmm
        ends, top = longest[[0, -1], 0], found[:, 2].max()
        for power, dash, text in ((0.5, "-.", "1/√T"), (1, ":", "1/T")):
            steps.plot(ends, top * (ends[0] / ends) ** power, dash, c="0.4", lw=1, label=text)
        for axes in (steps, seconds):
            log_axis(axes, "x")
            log_axis(axes, "y")
            axes.grid(alpha=0.25)
    steps.set(xlabel="iterations T", ylabel="certified relative gap of the best policy so far")
    seconds.set(xlabel="seconds")
    figure.legend(loc="outside lower center", ncols=3, handlelength=4)
