"""The rounds of a run: explore, refit, and note the bounds."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from teamrl.learning import bounds, checking
from teamrl.learning.confidence import Confidence
from teamrl.learning.experience import Experience, Tally
from teamrl.learning.exploring import Explorer, aim_of
from teamrl.learning.fitting import Fit, Fitter
from teamrl.learning.playing import Player
from teamrl.learning.returns import require_within_range
from teamrl.learning.task import Task
from teamrl.welfare import Gini, Leximin

NEGLIGIBLE = 1e-3  # the discount at which an exploring episode is cut off
FIRST_ROUND, ROUND_GROWTH = 100, 1.5  # the steps before the first fit, and their factor to the next
# A plan is kept for at least the first share of the steps so far, and at most the second.
LEAST_KEPT, MOST_KEPT = 0.02, 0.1
WORK_A_STEP = 5000  # entries that planning may touch for each step played
CLOCK_EPISODES = 10  # so many of one length are no accident
BATCH = 500  # steps between two reports of progress
RESETS, RESETS_A_START = 200, 30  # that must show no new start, before all counts as known


@dataclass(frozen=True)
class Round:
    """A row of `Learnt.history`, for the policy fitted after so many steps.

    `fitted_value` is its welfare on the fitted model alone. The lower bound of a row before the
    last comes from the upper bound's confidence sets, with no fresh episodes, and is looser.
    """

    steps: int
    observations: int
    fitted_value: float
    lower_bound: float
    upper_bound: float
    seconds: float = field(compare=False)


@dataclass
class Learner:
    """`on_steps` is called every few hundred steps, and `on_round` with each row of `history`."""

    task: Task
    experience: Experience
    history: list[Round]
    seed: int
    on_steps: Callable[[int], None]
    on_round: Callable[[Round], Any]

    def __post_init__(self) -> None:
        self.experience.horizon = self.task.criterion.horizon
        self.fitter = Fitter(self.task, self.experience)
        self.time_limit: int | None = None  # the step at which the simulator truncated episodes
        self.length: int | None = None  # of the longest episodes, if many and all terminated
        self._began = time.perf_counter() - (self.history[-1].seconds if self.history else 0)

    def explore(self, env: Any, steps: int) -> None:
        """Until there are so many steps in all, or a deterministic simulator is known."""
        task, (of_env, own) = self.task, self._seeds("explore")
        player = Player(env, self.experience, task, of_env, task.episode_steps(NEGLIGIBLE), "")
        limit = getattr(getattr(env, "spec", None), "max_episode_steps", None) or player.most_steps
        explorer = Explorer(task, player, np.random.default_rng(own), limit)
        player.reset()
        if player.name_teams():
            self.history.clear()
        if player.steps and task.returns.given:
            require_within_range(self.experience, task, "The earlier run")
        self.fitter.example, due, checked = player.example, max(FIRST_ROUND, player.steps), False
        while player.steps < steps:
            if player.steps and (tally := self.experience.tally()).pair.size:
                if not checked and self.experience.vector_names is not None:
                    task.returns.require(self.experience.vector_names)
                    self.fitter.check()
                checked = True
                if task.deterministic and self._is_known(tally, player, explorer.limit):
                    break
                if player.steps >= due:
                    explorer.aim, due = (
                        aim_of(self._round(), task),
                        int(player.steps * ROUND_GROWTH),
                    )
                explorer.plan(tally)
            kept = max(1, int(LEAST_KEPT * player.steps), explorer.work // WORK_A_STEP)
            most = min(steps, player.steps + max(kept, int(MOST_KEPT * player.steps)))
            self._play(player, explorer, min(most, player.steps + kept), patient=True)
            self._play(player, explorer, most, patient=False)
            self._check_returns(player)
        player.end_episode()
        self._check_returns(player)
        self.time_limit = player.time_limit
        if (clock := self.experience.clock) and player.endings[clock] >= CLOCK_EPISODES:
            self.length = clock

    def check(
        self, env: Any, fit: Fit, episodes: int, on_progress: Callable[[int], None]
    ) -> checking.Check:
        seeds = self._seeds("check")
        return checking.check(
            env, self.experience, self.task, fit.policy(), episodes, seeds, on_progress
        )

    def costs_on(self, check: checking.Check) -> list[np.ndarray]:
        """Of each budget, on all the states that the check met."""
        fitter = Fitter(self.task, check.experience)
        fitter.example = self.fitter.example
        return fitter.costs()

    def note(self, fit: Fit, lower: float, upper: float) -> None:
        value = fit.result.value if fit.as_asked else -math.inf
        seconds, steps = time.perf_counter() - self._began, self.experience.steps
        row = Round(steps, len(self.experience.states), value, lower, upper, seconds)
        self.history[:] = [earlier for earlier in self.history if earlier.steps < steps] + [row]

    def _seeds(self, purpose: str) -> tuple[int, int]:
        """The simulator's and our own. A resumed run must not replay chance that it has seen."""
        entropy = [self.seed, self.experience.steps, int(sum(self.experience.starts.values()))]
        one, other = (
            np.random.SeedSequence([*entropy, *purpose.encode()]).generate_state(2).tolist()
        )
        return one >> 1, other  # some simulators take only 31 bits

    def _play(self, player: Player, explorer: Explorer, until: int, patient: bool) -> None:
        choose, going = explorer.chooser(patient), True
        while going and player.steps < until:
            going = player.play(choose, min(BATCH, until - player.steps))
            self.on_steps(player.steps)

    def _check_returns(self, player: Player) -> None:
        if self.task.returns.given:
            player.trace.take(self.experience, self.task)
        player.trace.drop()

    def _round(self) -> Fit:
        task, fit, lower, upper = self.task, self.fitter.rough(), -math.inf, math.inf
        if task.linear and task.returns.given and fit.as_asked:
            confidence = Confidence(fit.tally, task)
            lower, upper = (
                bounds.lower_by_model(fit, confidence),
                bounds.upper(fit, confidence, False),
            )
        if not self.history or self.history[-1].steps < self.experience.steps:  # or it was checked
            self.note(fit, lower, upper)
            self.on_round(self.history[-1])
        # A leximin's prices are its first level's, so every other round serves the later ones.
        later = isinstance(task.welfare, Leximin) and len(self.history) % 2
        return self.fitter.rough(Gini()) if later else fit

    def _is_known(self, tally: Tally, player: Player, limit: int) -> bool:
        """Whether no episode can reach an untried action. Resets are free, so many are tried."""
        if tally.steps_to_untried() < limit:
            return False
        starts = len(self.experience.starts)
        for _ in range(max(RESETS, RESETS_A_START * starts)):
            player.end_episode()
            player.reset()
        return len(self.experience.starts) == starts
