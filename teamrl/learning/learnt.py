"""What `learn` returns."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from teamrl.core import acting, arrays, notebook
from teamrl.core.errors import InputError, warn
from teamrl.core.model import TeamMDP
from teamrl.core.terminal import printable, table
from teamrl.learning import spaces
from teamrl.learning.experience import Experience
from teamrl.learning.learner import Round
from teamrl.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FINISHED, INTERRUPTED = "finished", "interrupted"


@dataclass(frozen=True, repr=False, eq=False)
class Learnt:
    """A policy learnt from experience, with what is known of it in the simulator.

    Attributes:
        lower_bound, upper_bound, confidence: with that confidence, the policy earns at least the
            one and no policy more than the other. They are ∓inf where nothing can be claimed.
        assumptions: what they rest on, and why one is infinite.
        value, team_utilities, check_episodes: estimates from so many fresh episodes; NaN if none.
        exact: whether a deterministic simulator is known in full, so that they are no estimates.
        model, result: the fitted `TeamMDP` and its certified solution, which says nothing of the
            simulator. Its states are named by their observations.
        status: "finished", or "interrupted" by Ctrl-C or an error.
        history: a row for each fit, with `steps`, `observations`, `fitted_value`, `lower_bound`,
            `upper_bound` and `seconds`.
        notices: what else to know.
        experience, problem, seed: what a resumed run goes on from.
    """

    model: TeamMDP
    result: Result
    value: float
    team_utilities: Tensor
    lower_bound: float
    upper_bound: float
    confidence: float
    assumptions: list[str]
    notices: list[str]
    check_episodes: int
    exact: bool
    status: str
    history: list[Round]
    experience: Experience
    problem: str
    seed: int | None

    @property
    def steps(self) -> int:
        """Those that it learnt from. The check episodes' do not count."""
        return self.experience.steps

    @property
    def team_names(self) -> list[Any]:
        return self.model.team_names

    def probabilities(self, observation: Any, step: int | None = None) -> np.ndarray:
        """The chance of each action, in the action space's order; uniform if it was never seen.

        Raises:
            InputError: under a horizon, if `step` is not the steps gone by in the episode.
        """
        return self._row(self._key(observation), step)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        step: int | None = None,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """Draw an action, as Stable-Baselines3's `predict` does.

        Args:
            observation: one, or a batch along the first axis.
            state, episode_start: not used; they are for recurrent policies.
            deterministic: take the likeliest action. A fair policy often has to mix, and this one
                is then no longer fair.
            step: under a horizon, the steps gone by in the episode.
            action_masks: the actions allowed, which matters at an observation never seen.

        Returns:
            The action or an array of them, and None.
        """
        keys, batch = self._keys(observation)
        rows = np.array([self._row(key, step) for key in keys])
        if action_masks is not None:
            if (mask := arrays.dense(action_masks, "action_masks") != 0).shape[-1:] != rows.shape[
                1:
            ]:
                raise InputError(
                    f"action_masks needs an entry for each of {rows.shape[1]} actions."
                )
            rows = np.where((rows * mask).any(1, keepdims=True), rows * mask, mask)
        actions = [self.experience.actions[k] for k in acting.draw(rows, self._rng, deterministic)]
        return np.array(actions) if batch else spaces.playable(actions[0]), None

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a run folder, which `load_run` opens and `learn` resumes, and return its path.

        Raises:
            InputError: if it cannot be written, or holds a run and `overwrite` is not set.
        """
        from teamrl.learning.folder import LearningFolder

        with LearningFolder.claimed(Path(folder).expanduser(), overwrite) as stored:
            stored.write(self)
        return stored.path

    def report(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The learning curve with both bounds, and the teams. It is saved if `path` is given."""
        from teamrl.learning.report import draw

        return draw(path, self)

    def __repr__(self) -> str:
        return (
            f"Learnt(steps={self.steps}, value={self.value:.6g}, "
            f"lower_bound={self.lower_bound:.6g}, upper_bound={self.upper_bound:.6g})"
        )

    def __str__(self) -> str:
        lines = [*table(self._teams()), "", *(f"{name:13}{text}" for name, text in self._figures())]
        return "\n".join(map(printable, [*lines, "", *self._remarks()]))

    def _repr_html_(self) -> str:
        figures = [list(column) for column in zip(*self._figures(), strict=True)]
        return notebook.page([self._teams(), figures], self._remarks())

    def _remarks(self) -> list[str]:
        said = [t if "can be claimed" in t else f"Assumption: {t}" for t in self.assumptions]
        return said + [f"Note: {notice}" for notice in self.notices]

    def _teams(self) -> list[list[str]]:
        columns = {"utility" if self.exact else "estimate": self.team_utilities}
        columns = {} if math.isnan(self.value) else columns
        columns |= {} if self.exact else {"fitted model": self.result.team_utilities}
        cells = ([f"{u:#.6g}" for u in column.tolist()] for column in columns.values())
        return [["team", *columns], *map(list, zip(map(str, self.team_names), *cells, strict=True))]

    def _figures(self) -> list[tuple[str, str]]:
        origin = (
            "exact, if deterministic"
            if self.exact
            else f"from {self.check_episodes:,} fresh episodes"
        )
        figures = [("value", f"{self.value:#.7g} ({origin})")] * (not math.isnan(self.value))
        for name, bound, meaning in (
            ("lower bound", self.lower_bound, "the policy earns at least this"),
            ("upper bound", self.upper_bound, "no policy earns more"),
        ):
            figures.append(
                (
                    name,
                    f"{bound:#.7g} ({meaning})" if math.isfinite(bound) else f"{bound} (see below)",
                )
            )
        if not self.exact and math.isfinite(min(abs(self.lower_bound), abs(self.upper_bound))):
            figures.append(("confidence", f"{100 * self.confidence:.6g}%, in both together"))
        tally = self.experience.tally()
        seen = f"{self.steps:,} steps and {len(tally.allowed):,} observations"
        untried = f"{tally.untried.sum():,} of their {tally.allowed.sum():,} actions untried"
        return [*figures, ("experience", f"{seen}, with {untried}"), ("status", self.status)]

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    @cached_property
    def _index(self) -> dict[Any, int]:
        """A resumed run that was killed has saved later states than this fit's."""
        fitted = self.experience.states[: int((~self.model.terminal).sum())]
        return {seen.key: state for state, seen in enumerate(fitted)}

    @cached_property
    def _table(self) -> np.ndarray:
        return self.result.policy.cpu().numpy()

    def _key(self, observation: Any) -> Any:
        try:
            return spaces.key_of(observation)
        except InputError as error:
            raise InputError(f"This is no observation of the simulator: {error}") from None

    def _keys(self, observation: Any) -> tuple[list[Any], bool]:
        """The keys of one observation or of a batch, and whether it is a batch."""
        key, usual = self._key(observation), spaces.depth(self.experience.states[0].key)
        if key in self._index or spaces.depth(key) != usual + 1:
            return [key], False
        if isinstance(observation, Mapping):
            labels, columns = zip(*key, strict=True)
            return [
                tuple(zip(labels, row, strict=True)) for row in zip(*columns, strict=True)
            ], True
        return list(key), True

    def _row(self, key: Any, step: Any) -> np.ndarray:
        table, count = acting.at_step(self._table, step), len(self.experience.actions)
        if key in self._index:
            return table[self._index[key]].copy()
        if spaces.form(key) != spaces.form(usual := self.experience.states[0].key):
            warn(f"{key!r:.60} is taken as never seen: the observations are like {usual!r:.60}.")
        return np.full(count, 1 / count)
