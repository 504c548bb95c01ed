"""The returns of the episodes that were played, each held to `return_range`."""

from typing import NamedTuple

import numpy as np

from teamrl.core.errors import InputError
from teamrl.learning.experience import Experience, Stray
from teamrl.learning.ranges import Limits
from teamrl.learning.task import Task

ROUNDING = 1e-12  # of the rewards that a return sums


class OutOfRange(InputError):
    """A return is outside `return_range`."""

    stray: Stray


class Episodes(NamedTuple):
    """`tail` is the discount at which each was cut off, or 0 if it was whole."""

    returns: np.ndarray  # (episodes, teams)
    team_names: list[object]
    tail: np.ndarray
    visits: np.ndarray  # of each outcome, discounted and summed over the episodes


class Trace:
    """The latest `outcomes` in order, and the `ends` of their episodes, each whole or not."""

    def __init__(self, earlier: int, label: str) -> None:
        self.outcomes: list[int] = []
        self.ends: list[tuple[int, bool]] = []
        self._taken, self._label = earlier, label
        self._first = earlier if label else 0  # check episodes count their own steps

    def place(self, steps_before: int) -> str:
        return f"step {steps_before - self._first + 1:,}{self._label}"

    def drop(self) -> None:
        """Forget the finished episodes."""
        if self.ends:
            self._taken += self.ends[-1][0]
            del self.outcomes[: self.ends[-1][0]]
            self.ends.clear()

    def take(self, experience: Experience, task: Task) -> Episodes | None:
        """The finished episodes, if there are any, which are then forgotten."""
        if not self.ends:
            return None
        ends, whole = map(np.array, zip(*self.ends, strict=True))
        numbers, lengths = np.array(self.outcomes[: ends[-1]]), np.diff(ends, prepend=0)
        rows, (teams, names) = experience.table()[numbers], experience.teams()
        rewards, discount = rows[:, 4:], task.criterion.discount
        if teams is not None:
            rewards = rewards * (teams[rows[:, 0].astype(int), None] == np.arange(len(names)))
        left = np.repeat(ends, lengths) - np.arange(len(rows))  # steps, with this one
        onward = _onward(rewards, left, discount)
        tail = np.where(np.repeat(whole, lengths), 0.0, discount**left)
        slack = ROUNDING * np.abs(rewards).max(0) * lengths.max()
        self._require_within(task.returns.of(names), onward, tail, slack, names, task)
        worth = discount ** (np.repeat(lengths, lengths) - left)
        visits = np.bincount(numbers, worth, len(experience.outcomes))
        self.drop()
        return Episodes(onward[ends - lengths], names, tail[ends - lengths], visits)

    def _require_within(
        self,
        limits: Limits,
        onward: np.ndarray,
        tail: np.ndarray,
        slack: np.ndarray,
        names: list[object],
        task: Task,
    ) -> None:
        """An episode that was cut off is at fault only if no rest in the range could save it."""
        least, most = (onward + owed(tail, side) for side in (limits.low, limits.high))
        above, below = least > limits.high + slack, most < limits.low - slack
        if (wrong := above | below).any():
            step, team = np.unravel_index(wrong.argmax(), wrong.shape)
            bounded = ("at least ", least) if above[step, team] else ("at most ", most)
            whose = f" of team {names[team]!r}" * (len(names) > 1)
            error = OutOfRange(
                f"From {self.place(self._taken + int(step))} onward the return{whose} is "
                f"{bounded[0] * bool(tail[step])}{bounded[1][step, team]:.7g}, outside "
                f"return_range, {task.returns.in_words(names)}. It must hold from every step to "
                "the episode's end."
            )
            amounts = float(onward[step, team]), float(tail[step])
            error.stray = Stray(str(task.criterion), str(names[team]), *amounts)
            raise error


def require_within_range(experience: Experience, task: Task, source: object) -> None:
    """Of steps whose order is not known, so only each reward and the strays are held to it."""
    tally = experience.tally()
    limits, teams = task.returns.of(tally.team_names), list(map(str, tally.team_names))
    for criterion, team, earned, tail in experience.strays:
        if criterion == str(task.criterion) and team in teams:
            sides = np.array([limits.low, limits.high])[:, teams.index(team)]
            least, most = earned + owed(np.array([tail]), sides)[0]
            if least > sides[1] or most < sides[0]:
                raise InputError(f"{source} refuted this return_range: it saw {earned:.7g}.")
    ends = limits.of_rewards(task.criterion.discount)
    low, high = (tally.weights_of(side, tally.pair) for side in (ends.low, ends.high))
    if (wrong := (tally.reward < low) | (tally.reward > high)).any():
        state, action = divmod(int(tally.pair[wrong.any(1).argmax()]), len(experience.actions))
        raise InputError(
            f"{source}: the reward {tally.reward[wrong][0]:g} of state "
            f"{experience.states[state].key!r}, action {experience.actions[action]!r} cannot be "
            "part of a return within return_range."
        )


def owed(tail: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """(episodes, teams): what each team's `rest`, infinite or not, is worth after each cut."""
    return tail[:, None] * np.where(tail[:, None] > 0, rest, 0)


def _onward(rewards: np.ndarray, left: np.ndarray, discount: float) -> np.ndarray:
    """Each step's return to its episode's end, by doubling the steps that it covers."""
    totals, span = rewards.copy(), 1
    while span < left.max():
        totals[:-span] += (discount**span * (left[:-span] > span))[:, None] * totals[span:]
        span *= 2
    return totals
