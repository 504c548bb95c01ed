"""The trade between reward and equality within teams: a warm-started sweep over beta."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from teamrl.core import arrays, notebook
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.core.terminal import table
from teamrl.runs import files
from teamrl.runs.fileset import FileSet
from teamrl.runs.reports import titles
from teamrl.runs.reports.pictures import picture
from teamrl.solvers.policies import require_model
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve
from teamrl.utilities import MeanVariance

TABLE, PLOT = "frontier.csv", "frontier.png"
# Multiples of the beta at which the unpenalised policy's penalty would equal its reward.
_MULTIPLES = np.logspace(-1.5, 0.5, 7)
_DECIDING = 1e-6  # of the largest weight: a smaller one is a solver's noise
_ROUNDING = 1e-20  # of the squared earnings: a smaller variance is none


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


@dataclass(frozen=True, repr=False, eq=False)
class Frontier(Sequence[Result]):
    """The `Result` at each beta, in rising order. It prints as a table.

    Attributes:
        results: a list of them.
        points: for each, its `beta`, the total `reward`, the `worst_team_reward`, and the
            `inequality`, which is the variance that beta weighs, averaged over the teams.
    """

    results: list[Result]
    points: list[FrontierPoint]

    @property
    def betas(self) -> list[float]:
        """One for each result."""
        return [point.beta for point in self.points]

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"Frontier(betas={self.betas})"

    def __str__(self) -> str:
        return "\n".join(table(rows(self.points)))

    def _repr_html_(self) -> str:
        return notebook.page([rows(self.points)])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw reward against inequality, and return the figure. It is saved if `path` is given."""
        return draw(path, titles.of_model(self.results[0].mdp), self.points)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the files that `teamrl frontier` does, and return the folder.

        Raises:
            InputError: if it cannot be written, or holds a frontier and `overwrite` is not set.
        """
        with claimed(path := Path(folder).expanduser(), overwrite) as stored:
            write(stored, titles.of_model(self.results[0].mdp), self.points)
        return path


def beta_frontier(mdp: TeamMDP, betas: Any = None, welfare: Any = None, **options: Any) -> Frontier:
    """Trade reward against equality within the teams, by solving `MeanVariance` at several betas.

    Args:
        mdp: the model.
        betas: numbers of at least 0. By default 0, and seven over the range in which the penalty
            bites.
        welfare: as for `solve`.
        options: any other keyword of `solve`. A limit applies to each beta.

    Returns:
        The results, each solved from the one before. Ctrl-C returns those so far.

    Raises:
        InputError: for a bad argument.

    Example:
        >>> frontier = beta_frontier(envs.karate(), [0, 100])
        >>> frontier.points[1].inequality < frontier.points[0].inequality
        True
        >>> figure = frontier.plot("frontier.png")
    """
    if require_model(mdp).ranks.count > 1:
        raise InputError("beta_frontier runs in one process.")
    if "utility" in options:
        raise InputError("beta_frontier takes no utility: it sweeps the beta of MeanVariance.")
    if betas is not None:
        betas = arrays.finite(betas, "betas").ravel().tolist()
        if not betas or min(betas) < 0:
            raise InputError(f"betas must be one or more numbers of at least 0, not {betas!r:.60}.")
    results: list[Result] = []

    def solve_at(beta: float, earlier: Result | None) -> Result:
        start: dict[str, Any] = {} if earlier is None else {"warm_start": earlier}
        results.append(solve(mdp, MeanVariance(beta), welfare, **options | start))
        return results[-1]

    points = []
    try:
        for point in sweep(mdp, solve_at, betas):
            points.append(point)
    except KeyboardInterrupt:
        if not points:
            raise
    return Frontier(results[: len(points)], points)


def sweep(
    mdp: TeamMDP, solve_at: Callable[[float, Result | None], Result], betas: Sequence[float] | None
) -> Iterator[FrontierPoint]:
    """One point for each beta, ascending, from `solve_at(beta, warm_start)`.

    With no `betas`, the solution at 0 sets the range. An interrupt or infeasibility ends it.
    """
    waiting, result = sorted(set(betas or [0.0])), None
    while waiting:
        beta, first = waiting.pop(0), result is None
        result = solve_at(beta, result)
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
    for shares in (np.where(weights > _DECIDING * weights.max(), weights, 0), np.ones(len(groups))):
        size, variance = shares @ sizes, shares @ variances
        if variance > _ROUNDING * (shares @ sizes**2):
            return [float(f"{beta:.2g}") for beta in size / variance * _MULTIPLES]
    return []


def write_table(path: Path, points: list[FrontierPoint]) -> None:
    files.write_csv(path, [field.name for field in fields(FrontierPoint)], map(astuple, points))


def rows(points: list[FrontierPoint]) -> list[tuple[str, ...]]:
    """For a table to read."""
    found: list[tuple[str, ...]] = [("beta", "reward", "worst team", "inequality", "gap", "status")]
    for point in points:
        rewards = (f"{point.reward:#.7g}", f"{point.worst_team_reward:#.7g}")
        measures = (f"{point.inequality:.4e}", f"{point.gap:.1e}")
        found.append((f"{point.beta:g}", *rewards, *measures, point.status))
    return found


def claimed(folder: Path, overwrite: bool) -> AbstractContextManager[FileSet]:
    return files.claimed_set(folder, "frontier", [PLOT, TABLE], overwrite)


def write(stored: FileSet, title: str, points: list[FrontierPoint]) -> None:
    with stored.replacing() as draft:
        write_table(draft / TABLE, points)
        draw(draft / PLOT, title, points)


def draw(path: Any, title: str, points: list[FrontierPoint]) -> Figure:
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
    return figure
