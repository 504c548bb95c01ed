"""What `solve` returns, and what it reports on the way."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from torch import Tensor

from teamrl.core import acting, notebook
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.policy import Policy
from teamrl.core.status import Status
from teamrl.core.terminal import printable, table
from teamrl.solvers.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from teamrl.runs.reports.baseline import PriceOfFairness

_SHOWN_TEAMS = 50


@dataclass(frozen=True)
class Record:
    """The best bounds after one check of the certificate: a row of `Result.history`.

    `stage` is "solve", "level 2" and so on for `Leximin`, or "feasibility" or "positivity" while
    the run looks for a first policy that meets the constraints or suits the welfare. It is
    "refinement" where `Nash` or `AlphaFair` goes on because a utility is tiny. A last row
    "cleaning" takes no iteration, and is the policy without the actions that it hardly took.
    """

    iteration: int
    seconds: float
    value: float
    upper_bound: float
    gap: float
    stage: str


@dataclass(frozen=True)
class Level:
    """One level of `Leximin`.

    No policy that meets `floors` (by team name) gives more than `upper_bound` to the worst-off of
    the other teams; the returned policy gives it `value`. `teams` are those the level fixes.
    With weights, `value` and `upper_bound` are of uᵢ/wᵢ, and `floors` are still utilities.
    """

    teams: list[Any]
    floors: dict[Any, float]
    value: float
    upper_bound: float
    gap: float


@dataclass(frozen=True)
class Evaluation:
    """A policy's (S, A) occupancy, and each team's utility of it."""

    occupancy: Tensor
    team_utilities: Tensor


@dataclass(frozen=True, repr=False)
class Result(acting.Predictor):
    """A policy, what it really earns, and a proven bound on what any policy can earn.

    `predict` and `sample` draw from NumPy's global generator, so `numpy.random.seed` repeats them.

    Attributes:
        policy, occupancy: (S, A). The occupancy is the policy's own. Under a horizon the policy is
            (H, S, A), and the occupancy is summed over the steps. Under the long-run average it is
            visits per unit of time.
        team_names, team_utilities, team_weights: one entry a team. The weights are the multipliers:
            the welfare's slope in each utility.
        welfare_weights: the wᵢ of a max-min or a leximin that compares uᵢ/wᵢ; otherwise empty.
        value, upper_bound, gap: the policy's welfare, the most that any policy's can be, and their
            relative difference.
        status, message: why the run ended, and what to try.
        constraints, shadow_prices, violation: their names, the value's slope in each, and the
            largest relative shortfall.
        levels: those of a `Leximin`.
        history: a `Record` for each check of the certificate.
        meaning: what the returns mean for someone who runs the policy, in a line.
        notices: what was assumed, and what else to know.
        solver, iterations, seconds, ranks: the effort.
        restarts, scaling: whether one of the paper's methods had these additions; None for pmm.
        problem: the arguments of the solve, for `save` and `report`. A pickle has the model, but
            of your own functions only the names.

    Example:
        >>> result = teamrl.solve(envs.karate())
        >>> result.gap <= 1e-6
        True
    """

    policy: Tensor
    occupancy: Tensor
    team_names: list[Any]
    team_utilities: Tensor
    team_weights: Tensor
    value: float
    upper_bound: float
    gap: float
    status: Status
    message: str
    solver: str
    iterations: int
    seconds: float
    shadow_prices: Tensor
    violation: float = 0.0
    constraints: list[str] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    history: list[Record] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    ranks: int = 1
    welfare_weights: list[float] = field(default_factory=list)
    meaning: str = ""
    restarts: bool | None = None
    scaling: bool | None = None
    # No field, so that `dataclasses.asdict` gives plain data. `posed` sets it.
    problem = cast(Problem | None, None)

    @property
    def mdp(self) -> TeamMDP:
        """The model that was solved."""
        return self._posed().mdp

    @property
    def method(self) -> str:
        """The solver's name, and for one of the paper's whether it had restarts and scaling."""
        if self.restarts is None:
            return self.solver
        words = {
            (True, True): "with restarts and scaling",
            (True, False): "with restarts but no scaling",
            (False, True): "with scaling but no restarts",
            (False, False): "with no restarts or scaling",
        }
        return f"{self.solver} {words[self.restarts, bool(self.scaling)]}"

    def probabilities(self, state: Any, step: int | None = None) -> dict[Any, float]:
        """The actions that the policy takes in the state with this name, with their chances.

        Raises:
            InputError: for an unknown state, or under a horizon for a missing `step`.
        """
        return self._named.probabilities(state, step)

    def sample(self, state: Any, step: int | None = None) -> Any:
        """Draw an action, by name, for the state with this name. Its errors are as above."""
        return self._named.sample(state, step)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the run folder that `teamrl train` would, which `load_run` opens.

        Args:
            folder: where. Your own functions are saved by their names alone.
            overwrite: replace the run that it holds.

        Returns:
            Its path.

        Raises:
            InputError: if it cannot be written, or holds a run and `overwrite` is not set.
        """
        from teamrl.runs import results  # a layer above, as pyproject.toml allows here

        if not isinstance(folder, str | os.PathLike) or folder == "":
            raise InputError(f"save takes a folder's path, not {folder!r:.60}.")
        return results.save(self._posed(), self, Path(folder).expanduser(), overwrite)

    def report(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the policy, the teams and the network, as in a run's report.png.

        Args:
            path: where to save it, if anywhere, as PNG, PDF or SVG.

        Returns:
            The figure, which a notebook shows.

        Raises:
            InputError: if the file cannot be written.
        """
        from teamrl.runs import results

        return results.draw(self._posed(), self, path)

    def price_of_fairness(self) -> "PriceOfFairness":
        """What this policy gives up of the most total reward, which takes a second solve.

        Returns:
            The `share` given up, with the totals. It prints as a sentence.

        Raises:
            InputError: if the policy does not meet the constraints.
        """
        from teamrl.runs import results

        return results.price(self._posed(), self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"welfare_weights": []} | state)  # the first release had none

    def __repr__(self) -> str:
        return (
            f"Result(status='{self.status}', value={self.value:.9g}, "
            f"upper_bound={self.upper_bound:.9g}, gap={self.gap:.2g})"
        )

    def __str__(self) -> str:
        lines = [*table(self._teams()), *self._hidden(), ""]
        lines += [*table(self._prices()), ""] if self.constraints else []
        lines += [f"{name:13}{text}" for name, text in self._figures().items()]
        return "\n".join(map(printable, lines + self._remarks()))

    def _repr_html_(self) -> str:
        figures = self._figures()
        tables = [self._teams(), *[self._prices()] * bool(self.constraints)]
        tables.append([list(figures), list(figures.values())])
        return notebook.page(tables, self._hidden() + self._remarks())

    def _acting(self, states: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        return self._table, acting.indices(states, len(self.occupancy)), np.random

    def _posed(self) -> Problem:
        if self.problem is None:
            raise InputError("This Result does not know its model. Use the one that solve returns.")
        return self.problem

    @cached_property
    def _table(self) -> np.ndarray:
        return self.policy.cpu().numpy()

    @cached_property
    def _named(self) -> Policy:
        return Policy(self.mdp, self._table, np.random)

    def _prices(self) -> list[list[str]]:
        prices = zip(self.constraints, self.shadow_prices.tolist(), strict=True)
        return [["constraint", "shadow price"], *([name, f"{price:.6g}"] for name, price in prices)]

    def _figures(self) -> dict[str, str]:
        figures = {"value": f"{self.value:#.9g}", "upper bound": f"{self.upper_bound:#.9g}"}
        figures["gap"] = f"{self.gap:.1e}"
        if self.constraints:
            figures["violation"] = f"{self.violation:.1e}"
        effort = f"{self.method}, {self.iterations} iterations, {self.seconds:.2f} s"
        return figures | {"status": f"{self.status} ({effort})"}

    def _remarks(self) -> list[str]:
        lines = [self.message] * (self.status != Status.OPTIMAL)
        lines += [self.meaning] * bool(self.meaning)
        return lines + [f"Note: {notice}" for notice in self.notices]

    def _hidden(self) -> list[str]:
        hidden = len(self.team_names) - _SHOWN_TEAMS
        return [f"... and {hidden} more teams, none worse off"] * (hidden > 0)

    def _teams(self) -> list[list[str]]:
        utilities, slopes = self.team_utilities.tolist(), self.team_weights.tolist()
        compared = utilities
        columns = {"team": list(map(str, self.team_names)), "utility": _texts(utilities, "#.9g")}
        if weights := self.welfare_weights:
            compared = [u / w for u, w in zip(utilities, weights, strict=True)]
            columns["weight"] = _texts(weights, ".9g")
            columns["utility/weight"] = _texts(compared, "#.9g")
            # Of the ratios, so that they sum to 1 whatever the weights' unit.
            shares = [y * w for y, w in zip(slopes, weights, strict=True)]
            columns["share"] = _texts(shares, ".4f")
        else:
            columns["weight"] = _texts(slopes, ".4f")
        if self.levels:
            level = {team: str(k) for k, each in enumerate(self.levels, 1) for team in each.teams}
            columns["level"] = [level.get(name, "") for name in self.team_names]
        shown = sorted(sorted(range(len(compared)), key=compared.__getitem__)[:_SHOWN_TEAMS])
        return [list(columns), *([cells[i] for cells in columns.values()] for i in shown)]


def posed(result: Result, problem: Problem | None) -> Result:
    """A new result, now with its problem."""
    vars(result)["problem"] = problem
    return result


Callback = Callable[[Record], Any]


def _texts(numbers: list[float], form: str) -> list[str]:
    return [format(number, form) for number in numbers]
