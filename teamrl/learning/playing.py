"""The one loop over `reset` and `step`, which checks and records all that they return."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from teamrl.core import arrays, names
from teamrl.core.errors import InputError
from teamrl.learning import spaces
from teamrl.learning.experience import END, Experience, Outcome, Seen
from teamrl.learning.returns import Trace
from teamrl.learning.spaces import key_of
from teamrl.learning.task import Contradiction, Task

PAUSE = -1  # in place of an action: stop playing for now
MOST_STATES = 1_000_000
# From this many states on, a simulator is refused if more than this share of its steps found one.
NEVER_REPEATS_FROM, MOST_NEW = 20_000, 0.95

Choose = Callable[[int, int], int]  # an action's index, from the state and the episode's step


class Player:
    """Adds to `experience`. An episode is cut off after `most_steps`; `label` is for messages."""

    def __init__(
        self, env: Any, experience: Experience, task: Task, seed: int, most_steps: int, label: str
    ) -> None:
        self._env, self.experience, self._task = env, experience, task
        self._seed: int | None = seed
        self.most_steps, self._label = most_steps, label
        self._actions = list(map(spaces.playable, experience.actions))
        self._every = tuple(range(len(experience.actions)))
        self._index = {seen.key: state for state, seen in enumerate(experience.states)}
        self._numbers = {outcome: k for k, outcome in enumerate(experience.outcomes)}
        self._known: dict[Hashable, tuple[int, int]] = {}  # by a step's raw key: outcome and next
        self._masks: dict[int, bytes] = {}
        self._only: dict[tuple[int, int], Outcome] = {}  # each pair's, if deterministic
        self._state, self._time = END, 0
        self.steps, self.episodes, self.longest = experience.steps, 0, 0
        self.time_limit: int | None = None  # the latest step at which an episode was truncated
        self.endings = Counter[int]()  # by the step at which episodes terminated
        self.example: Any = None  # an observation, as the simulator gives it
        self.trace = Trace(self.steps, label)
        for outcome in experience.outcomes:
            self._require_no_contradiction(outcome)

    def play(self, choose: Choose, steps: int, episodes: float = math.inf) -> bool:
        """For so many more steps. Returns False if `episodes` have ended, or `choose` paused."""
        step, actions, known = self._env.step, self._actions, self._known
        counts, played, horizon = (
            self.experience.counts,
            self.trace.outcomes,
            self._task.criterion.horizon,
        )
        for _ in range(steps):
            if self._state == END:
                if self.episodes >= episodes:
                    return False
                self.reset()
            state = self._state
            if (action := choose(state, self._time)) == PAUSE:
                return False
            answer = step(actions[action])
            try:
                observation, reward, ended, truncated, info = answer
                time = self._time + 1
                late = time == horizon
                seen = None if ended or late else key_of(observation)
                paid = reward.tolist() if type(reward) is np.ndarray else reward
                key = (state, action, seen, tuple(paid) if type(paid) is list else paid, late)
                number, later = known.get(key) or self._outcome(key, observation, info)
                if later != END and info and "action_mask" in info:
                    self._require_same_mask(later, info)
            except (TypeError, ValueError) as error:
                raise self._blamed(error, answer) from error.__cause__
            counts[number] += 1
            self.steps += 1
            played.append(number)
            self._state, self._time = later, time
            if ended or truncated or time == self.most_steps:
                if truncated and not ended:
                    self.time_limit = max(self.time_limit or 0, time)
                self._note_length(time, bool(ended), late)
                self.end_episode(whole=bool(ended) or late)
        return True

    def reset(self) -> None:
        """Begin an episode, and count its start."""
        answer = self._env.reset() if self._seed is None else self._env.reset(seed=self._seed)
        self._seed = None
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], dict)):
            raise InputError(f"reset must return (observation, info), not {answer!r:.60}.")
        self.example, info = answer
        try:
            state = self._number(key_of(self.example), self.example, info)
            if "action_mask" in info:
                self._require_same_mask(state, info)
        except InputError as error:
            raise self._blamed(error, answer) from error.__cause__
        self.experience.starts[state] = self.experience.starts.get(state, 0) + 1
        self._state, self._time = state, 0

    def name_teams(self) -> bool:
        """Give earlier experience this task's teams, after a reset. Says whether any changed."""
        experience, states = self.experience, self.experience.states
        if not experience.outcomes:
            return False
        before = experience.vector_names, list(states)
        if self._task.teams is not None or experience.vector_names is None:
            experience.vector_names = vector_names(self._task, len(experience.outcomes[0].reward))
        for k, seen in enumerate(states):
            own = spaces.like(self.example, seen.key)
            states[k] = seen._replace(team=team_of(self._task.teams, own))
        return before != (experience.vector_names, states)

    def end_episode(self, whole: bool = False) -> None:
        """It is `whole` if nothing more could be earned."""
        if self._state != END or whole:
            if self._time:
                self.trace.ends.append((len(self.trace.outcomes), whole))
                self.episodes, self.longest = self.episodes + 1, max(self.longest, self._time)
            self._state, self._time = END, 0

    @property
    def time(self) -> int:
        return self._time

    def _note_length(self, time: int, ended: bool, late: bool) -> None:
        experience = self.experience
        experience.last_going = max(experience.last_going, time - ended)
        if ended and not late:
            experience.last_ending = max(experience.last_ending, time)
            self.endings[time] += 1

    def _outcome(self, key: Any, observation: Any, info: Any) -> tuple[int, int]:
        state, action, seen, paid, late = key
        reward = self._checked(paid)
        later = END if seen is None else self._number(seen, observation, info)
        outcome = Outcome(state, action, later, reward, late)
        if outcome not in self._numbers:
            self._require_no_contradiction(outcome)
            self._numbers[outcome] = self.experience.add(outcome)
        self._known[key] = found = self._numbers[outcome], later
        return found

    def _number(self, key: Hashable, observation: Any, info: Any) -> int:
        if key in self._index:
            return self._index[key]
        return self._add(Seen(key, self._allowed(info), team_of(self._task.teams, observation)))

    def _add(self, seen: Seen) -> int:
        states = self.experience.states
        if len(states) >= MOST_STATES or (
            len(states) >= NEVER_REPEATS_FROM and len(states) > MOST_NEW * self.steps
        ):
            raise InputError(
                f"there have been {len(states):,} different observations. The limit is "
                f"{MOST_STATES:,}, or {NEVER_REPEATS_FROM:,} if they hardly ever repeat. Leave out "
                "what never repeats, such as a counter, or make the observations coarser."
            )
        states.append(seen)
        self._index[seen.key] = len(states) - 1
        return len(states) - 1

    def _allowed(self, info: Any) -> tuple[int, ...]:
        if not info or info.get("action_mask") is None:
            return self._every
        mask = arrays.dense(info["action_mask"], "the action_mask")
        if mask.shape != (len(self._every),) or not mask.any():
            raise InputError(
                f"the action_mask must have an entry for each of the {len(self._every)} actions, "
                f"and allow one, but is {mask.tolist()!r:.60}."
            )
        return self._every if mask.all() else tuple(np.flatnonzero(mask).tolist())

    def _require_same_mask(self, state: int, info: dict[str, Any]) -> None:
        raw = np.asarray(info["action_mask"]).tobytes()
        if self._masks.get(state) == raw:
            return
        seen, allowed = self.experience.states[state], self._allowed(info)
        if allowed != seen.allowed:
            raise InputError(
                f"observation {seen.key!r:.60} allows the actions {allowed!r:.60}, but earlier "
                f"{seen.allowed!r:.60}. The mask must come with every observation, from reset too, "
                "and depend on nothing else."
            )
        self._masks[state] = raw

    def _checked(self, paid: Any) -> tuple[float, ...]:
        if paid is None:
            raise InputError("the reward must be finite numbers, but is None.")
        experience, array = self.experience, arrays.dense(paid, "the reward")
        if array.ndim > 1 or not array.size or not np.isfinite(array).all():
            raise InputError(f"the reward must be finite numbers, but is {array.tolist()!r:.60}.")
        if not experience.outcomes:
            experience.vector_names = vector_names(self._task, array.size)
        elif array.size != (width := len(experience.outcomes[0].reward)):
            raise InputError(f"the reward has {array.size} entries, but earlier ones had {width}.")
        return tuple((array.ravel() + 0.0).tolist())

    def _require_no_contradiction(self, outcome: Outcome) -> None:
        if not self._task.deterministic:
            return
        first = self._only.setdefault(outcome[:2], outcome)
        moves_differ = first.next != outcome.next and not (first.late or outcome.late)
        if first.reward != outcome.reward or moves_differ:
            experience = self.experience
            raise Contradiction(
                "deterministic=True is contradicted. Action "
                f"{experience.actions[outcome.action]!r} at observation "
                f"{experience.states[outcome.state].key!r:.80} gave {self._described(first)}, and "
                f"now {self._described(outcome)}. Leave that option out."
            )
        if first.late:  # it says nothing of the move
            self._only[outcome[:2]] = outcome

    def _described(self, outcome: Outcome) -> str:
        reward = ", ".join(f"{amount:.9g}" for amount in outcome.reward)
        ended = outcome.next == END
        where = "the end" if ended else f"{self.experience.states[outcome.next].key!r:.80}"
        return f"the reward {reward if len(outcome.reward) == 1 else f'[{reward}]'} and {where}"

    def _blamed(self, error: Exception, answer: Any) -> InputError:
        cause = str(error)
        if not isinstance(error, InputError):
            cause = (
                "step must return (observation, reward, terminated, truncated, info), with a "
                f"number or a vector as the reward, not {answer!r:.100}."
            )
        kind = Contradiction if isinstance(error, Contradiction) else InputError
        return kind(f"At {self.trace.place(self.steps)}: {cause}")


def team_of(teams: Any, observation: Any) -> Any:
    if not callable(teams):
        return 0
    try:
        name = teams(observation)
    except Exception as error:
        message = f"teams raised {error!r} on the observation {observation!r:.60}."
        raise InputError(message) from error
    if isinstance(name := arrays.plain(name), Hashable):
        return next(iter(names.by_name({name: None}, "team")))
    raise InputError(f"teams must return a team's name, not {name!r:.60}.")


def vector_names(task: Task, width: int) -> list[Any] | None:
    """The teams of a reward with so many entries, or None if they go by the observation."""
    teams = task.teams
    if callable(teams) and width > 1:
        raise InputError(
            f"the reward is a vector, so each of its {width} entries is a team. teams must then be "
            "a list of their names, not a function."
        )
    if not isinstance(teams, Sequence):
        return list(range(width)) if width > 1 else None
    if len(teams) != width:
        raise InputError(f"teams has {len(teams)} names, but the reward has {width} entries.")
    return list(teams)
