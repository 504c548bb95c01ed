"""The trade between reward and equality within teams: a warm-started sweep over beta."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np

from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.runs import files
from teamrl.runs.reports.pictures import picture
from teamrl.solvers.result import Result

# Multiples of the beta at which the unpenalised policy's penalty would equal its reward.
_MULTIPLES = np.logspace(-1.5, 0.5, 7)


@dataclass(frozen=True)
class FrontierPoint:
    """A row of frontier.csv. `inequality` is the variance that beta weighs, averaged over teams."""

    beta: float
    reward: float
    worst_team_reward: float
    inequality: float
    value: float
    upper_bound: float
    gap: float
    status: Status
    iterations: int
    seconds: float


def sweep(
    mdp: TeamMDP, solve: Callable[[float, Result | None], Result], betas: Sequence[float] | None
) -> Iterator[FrontierPoint]:
    """One point for each beta, ascending, from `solve(beta, warm_start)`.

    With no `betas`, the solution at 0 sets the range. An interrupt or infeasibility ends it.
    """
    waiting, result = sorted(set(betas or [0.0])), None
    while waiting:
        beta, first = waiting.pop(0), result is None
        result = solve(beta, result)
        groups = mdp.membership.earnings(result.occupancy.cpu().numpy())
        rewards = [float(group.sum()) for group in groups]
        inequality = float(np.mean([group.var() for group in groups]))
        certificate = (result.value, result.upper_bound, result.gap, result.status)
        effort = (result.iterations, result.seconds)
        yield FrontierPoint(beta, sum(rewards), min(rewards), inequality, *certificate, *effort)
        if result.status in (Status.INTERRUPTED, Status.INFEASIBLE):
            return
        if first and not betas:
            waiting = _biting_betas(groups, result.team_weights.cpu().numpy())


def _biting_betas(groups: list[np.ndarray], weights: np.ndarray) -> list[float]:
    """Empty if the states of every team already earn alike."""
    sizes = np.array([np.abs(group).sum() for group in groups])
    variances = np.array([group.var() for group in groups])
    # The teams that decide the welfare come first: a penalty on the others costs nothing at first.
    for shares in (np.where(weights > 1e-6 * weights.max(), weights, 0), np.ones(len(groups))):
        size, variance = shares @ sizes, shares @ variances
        if variance > 1e-20 * (shares @ sizes**2):
            return [float(f"{beta:.2g}") for beta in size / variance * _MULTIPLES]
    return []


def write_table(path: Path, points: list[FrontierPoint]) -> None:
    files.write_csv(path, [field.name for field in fields(FrontierPoint)], map(astuple, points))


def draw(path: Path, title: str, points: list[FrontierPoint]) -> None:
    inequality = np.array([point.inequality for point in points])
    proven = np.array([point.status == Status.OPTIMAL for point in points])
    with picture(path, 12, 5) as figure:
        figure.suptitle(title)
        panels = {"reward": "total reward", "worst_team_reward": "worst-off team's reward"}
        for axes, (column, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            reward = np.array([getattr(point, column) for point in points])
            axes.plot(inequality, reward, color="C0")
            axes.plot(inequality[proven], reward[proven], "o", color="C0")
            if not proven.all():
                axes.plot(inequality[~proven], reward[~proven], "X", c="C3", label="not certified")
                axes.legend(loc="lower right")
            axes.set(xlabel="inequality: variance of a state's reward within a team", ylabel=label)
            axes.margins(0.14)
            axes.grid(alpha=0.25)
            axes.ticklabel_format(useOffset=False, scilimits=(-3, 5))
            spots, last = np.column_stack([inequality, reward]), None
            spans = np.array([np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())])
            for point, spot in zip(points, spots, strict=True):
                if last is None or (np.abs(spot - last) / spans > [0.14, 0.04]).any():
                    text, last = f"β = {point.beta:g}", spot
                    axes.annotate(text, spot, (6, -11), textcoords="offset points", fontsize=9)
