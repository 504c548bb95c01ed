"""The report of `learn`: the learning curve with both bounds, and the teams."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from teamrl.core.terminal import printable
from teamrl.runs.reports.pictures import log_axis, picture, short

if TYPE_CHECKING:
    from teamrl.learning.learnt import Learnt

_NAMED_TEAMS = 40
_FLAT = 1e-5  # a curve that varies by less of its size shows only rounding
_CURVES = {
    "upper_bound": ("upper bound: no policy earns more", "C3", "-"),
    "fitted_value": ("value on the fitted model alone", "0.5", ":"),
    "lower_bound": ("lower bound: the policy earns at least this", "C2", "-"),
}


def draw(path: Any, learnt: "Learnt") -> Figure:
    with picture(path, 12, 5.5) as figure:
        curve, teams = figure.subplots(1, 2, width_ratios=[1.6, 1])
        bracket = f"at least {learnt.lower_bound:.5g}, and none over {learnt.upper_bound:.5g}"
        sure = (
            "if deterministic" if learnt.exact else f"at {100 * learnt.confidence:.6g}% confidence"
        )
        bounded = math.isfinite(min(abs(learnt.lower_bound), abs(learnt.upper_bound)))
        claim = f"the policy earns {bracket}, {sure}" if bounded else "no bounds"
        figure.suptitle(f"Learnt from {learnt.steps:,} steps, {learnt.model.criterion}: {claim}")
        _curve(curve, learnt)
        _teams(teams, learnt)
        notes = (
            textwrap.fill(printable(note), 150) for note in learnt.assumptions + learnt.notices
        )
        figure.supxlabel("\n".join(notes), fontsize=9)
    return figure


def _curve(axes: Axes, learnt: "Learnt") -> None:
    steps = np.array([row.steps for row in learnt.history])
    for name, (label, colour, style) in _CURVES.items():
        values = np.array([getattr(row, name) for row in learnt.history])
        if (known := np.isfinite(values)).any():
            axes.plot(steps[known], values[known], style, marker=".", color=colour, label=label)
    if math.isfinite(learnt.value) and not learnt.exact:
        label = f"estimate from {learnt.check_episodes:,} fresh episodes"
        axes.plot(steps[-1:], [learnt.value], "*", color="C0", markersize=12, label=label)
    log_axis(axes, "x")
    axes.set(xlabel="steps", ylabel="welfare", title="Learning curve")
    low, high = axes.get_ylim()
    if high - low < _FLAT * (size := max(abs(low), abs(high))):
        axes.set_ylim(low - size / 10, high + size / 10)
    axes.grid(alpha=0.25)
    if axes.lines:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)


def _teams(axes: Axes, learnt: "Learnt") -> None:
    checked, count = not math.isnan(learnt.value), len(learnt.team_names)
    utilities = (learnt.team_utilities if checked else learnt.result.team_utilities).tolist()
    bars = axes.barh(range(count), utilities, 0.6)
    if count <= _NAMED_TEAMS:
        axes.set_yticks(range(count), list(map(short, learnt.team_names)))
        axes.bar_label(bars, [f"{u:.4g}" for u in utilities], padding=3, fontsize=8)
    origin = "" if learnt.exact else ", in fresh episodes" if checked else ", on the fitted model"
    spare = max(3 - count, 0) / 2 + 0.6
    axes.set(title=f"Each team's utility{origin}", ylabel="team", ylim=(count - 1 + spare, -spare))
    axes.margins(x=0.2)
