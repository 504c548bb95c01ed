"""`pareto_front`, and what it returns."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from teamrl.constraints import Budget, Floor
from teamrl.core import arrays
from teamrl.core.clock import OutOfTime
from teamrl.core.errors import InputError, warn
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.core.terminal import printable, table
from teamrl.solvers import choices
from teamrl.solvers.policies import require_model
from teamrl.solvers.progress_bar import bar
from teamrl.solvers.result import Result
from teamrl.studies.pareto import corners, saving
from teamrl.studies.pareto.search import Search
from teamrl.studies.pareto.weighted import Weighted
from teamrl.welfare import Leximin, Nash, Utilitarian

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TEAMS = 6  # the corners multiply about tenfold with each team
LEAST_TOL = 1e-7  # ten times the corners' own rounding
MARK_TOL = 1e-6
_SHOWN = 20  # points in a summary
_STOPS = {
    Status.OPTIMAL: "The front is proven to be within the tolerance.",
    Status.ITERATION_LIMIT: "Stopped at the limit on points; raise it, or loosen the tolerance.",
    Status.TIME_LIMIT: "Stopped at the time limit; raise it, or loosen the tolerance.",
    Status.INTERRUPTED: "Interrupted. These are the points so far, and their error holds.",
}
_STALLED = "Stopped because some solves did not close their gaps; loosen the tolerance."


@dataclass(frozen=True, repr=False)
class ParetoFront:
    """The best trade-offs between the teams. Any mixture of the points can be had too.

    Attributes:
        points: (K, teams), the utilities, from the best for the first team down.
        policies: one for each point, like `Result.policy`.
        weights: (K, teams), weights of `Utilitarian` under which each point is the best.
        error: proven. Under any weights that sum to 1, no policy beats the best point by more,
            relative to the points' largest magnitude.
        marks: the `Result`s of "max-min", "Nash" where every utility can be positive, and "total",
            which counts groups by their shares.
        status, message: `optimal` if `error` is within the tolerance, or else why it is not.
        mdp, team_names, notices, seconds: the model, its teams, what else to know, and the effort.
    """

    points: Tensor
    policies: list[Tensor]
    weights: Tensor
    error: float
    marks: dict[str, Result]
    status: Status
    message: str
    mdp: TeamMDP
    team_names: list[Any]
    notices: list[str]
    seconds: float

    def __repr__(self) -> str:
        return f"ParetoFront({len(self.points)} points, error={self.error:.2g})"

    def __str__(self) -> str:
        count = len(self.points)
        shown = np.unique(np.linspace(0, count - 1, _SHOWN).round().astype(int)).tolist()
        named = [(str(k), self.points[k]) for k in shown]
        named += [(name, mark.team_utilities) for name, mark in self.marks.items()]
        rows = [(name, *(f"{u:#.6g}" for u in point.tolist())) for name, point in named]
        lines = table([("point", *map(printable, self.team_names)), *rows])
        lines += [
            "",
            f"points  {count:,}" + f", of which {len(shown)} are shown" * (count > _SHOWN),
        ]
        lines += [f"error   {self.error:.1e}", f"status  {self.status} ({self.seconds:.2f} s)"]
        lines += [self.message] * (self.status != Status.OPTIMAL)
        return "\n".join(map(printable, lines + [f"Note: {notice}" for notice in self.notices]))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The points and the marks, for each pair of teams. It is saved if `path` is given."""
        from teamrl.studies.pareto.picture import draw

        return draw(path, self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the files that `teamrl pareto` does, and return the folder.

        Raises:
            InputError: if it cannot be written, or holds a front and `overwrite` is not set.
        """
        with saving.claimed(path := Path(folder).expanduser(), overwrite) as stored:
            saving.write(stored, self)
        return path


def pareto_front(
    mdp: TeamMDP,
    utility: Any = None,
    *,
    constraints: Sequence[Budget | Floor] = (),
    tol: float = 1e-3,
    max_points: int = 3000,
    time_limit: float | None = None,
    device: Any = "cpu",
    progress: bool = False,
) -> ParetoFront:
    """Find every best trade-off between up to six teams, with a policy for each.

    Args:
        mdp: the model. Its teams may split the states, share them, or be groups by their start.
        utility, constraints, device: as for `solve`.
        tol: the `error` to prove.
        max_points: the search ends once it has more points. With five or six teams, halving `tol`
            can take several times as many.
        time_limit: in seconds, for the search, and as long again for the marks.
        progress: whether to show a progress bar.

    Returns:
        The front. If a limit or Ctrl-C ends the search, its `status` and a warning say so, and
        its `error` is larger than `tol` but still proven.

    Raises:
        InputError: for a bad argument, more than six teams, constraints that no policy meets, or
            at discount 1 a team whose utility has no limit.

    Example:
        >>> shop = teamrl.TeamMDP([[1], [1]], {"gold": [[1, 0]], "gem": [[0, 2]]}, discount=0.5)
        >>> front = pareto_front(shop)
        >>> front.team_names, front.points.round().tolist()
        (['gem', 'gold'], [[4.0, 0.0], [0.0, 2.0]])
    """
    began = time.perf_counter()
    _check(require_model(mdp), tol, max_points, time_limit)
    limits = choices.constraints(constraints)
    utility = choices.utility(utility)
    weighted = Weighted(
        mdp, utility, limits, device, None if time_limit is None else began + time_limit
    )
    layout = "front {elapsed}{postfix}"
    with bar(bar_format=layout, leave=False, disable=not progress) as shown:

        def show() -> None:
            figures = f"{len(search.points):,} points, {search.solves:,} weights"
            shown.set_postfix_str(f"{figures}, error {search.error:.1e}")

        search = Search(weighted, tol, show)
        status = _searched(search, max_points)
    message = _STOPS[status]
    if search.error <= tol:
        status, message = Status.OPTIMAL, _STOPS[Status.OPTIMAL]
    elif status == Status.OPTIMAL:
        status, message = Status.ITERATION_LIMIT, _STALLED
    weighted.deadline = None if time_limit is None else time.perf_counter() + time_limit
    marks, notices = ({}, []) if status == Status.INTERRUPTED else _marks(weighted)
    if status != Status.OPTIMAL:
        warn(f"The front is proven only to an error of {search.error:.2g}. {message}")
    search.keep(np.lexsort(-search.points.T[::-1]))
    points, weights = (torch.as_tensor(x, device=device) for x in (search.points, search.weights))
    return ParetoFront(
        points=points,
        policies=search.policies,
        weights=weights,
        error=search.error,
        marks=marks,
        status=status,
        message=message,
        mdp=mdp,
        team_names=list(mdp.team_names),
        notices=mdp.notices + notices,
        seconds=time.perf_counter() - began,
    )


def _searched(search: Search, max_points: int) -> Status:
    """Why the search ended."""
    try:
        while search.round():
            if len(search.points) > max_points and search.excess < np.inf:
                status = Status.ITERATION_LIMIT
                break
        else:
            status = Status.OPTIMAL
    except OutOfTime:
        status = Status.TIME_LIMIT
    except KeyboardInterrupt:
        if not len(search.points):
            raise
        status = Status.INTERRUPTED
    if not len(search.points):
        cause = _STOPS[status] if status == Status.TIME_LIMIT else "No solve gave finite utilities."
        raise InputError(f"No point of the front was found. {cause}")
    search.keep(corners.undominated(search.points))
    return status


def _marks(weighted: Weighted) -> tuple[dict[str, Result], list[str]]:
    marks, notices = {}, []
    # Of the max-min policies, only a leximin is sure to lie on the front.
    welfares = {"max-min": Leximin(), "Nash": Nash(), "total": Utilitarian(weighted.mdp.shares)}
    for name, welfare in welfares.items():
        try:
            marks[name] = weighted.under(welfare, MARK_TOL)
        except InputError as error:
            notices.append(f"{name} is not marked. {str(error).partition('. ')[0]}.")
        except (KeyboardInterrupt, OutOfTime):
            return marks, [*notices, f"Stopped before {name} was marked."]
        else:
            if marks[name].status != Status.OPTIMAL:
                notices.append(f"The mark of {name} is not proven. {marks[name].message}")
    return marks, notices


def _check(mdp: TeamMDP, tol: Any, max_points: Any, time_limit: Any) -> None:
    if mdp.ranks.count > 1:
        raise InputError("A Pareto front needs the whole model, in one process.")
    if mdp.n_teams > MOST_TEAMS:
        raise InputError(
            f"A Pareto front serves up to {MOST_TEAMS} teams, and this model has {mdp.n_teams}. "
            "Merge some, or solve it under a few welfares."
        )
    if not LEAST_TOL <= arrays.real(tol, "tol") < 1:
        raise InputError(f"A front's tol must be at least {LEAST_TOL:g} and below 1, but is {tol}.")
    if arrays.real(max_points, "max_points") < 1:
        raise InputError(f"max_points must be at least 1, but is {max_points}.")
    if time_limit not in (None, np.inf) and arrays.real(time_limit, "time_limit") < 0:
        raise InputError(f"time_limit is in seconds and must not be negative: {time_limit}.")
