"""Any team MDP as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.core.parameters import truth
from teamrl.envs.simulators.frames import StateMap

ENV_ID = "teamrl/Team-v0"


class TeamEnv(gymnasium.Env[int, int]):
    """Observations and actions are indices into the model, and a step's reward is r(s, a).

    `info` holds the new state's `action_mask` and `team` (an index, −1 if terminal), and after a
    step `team_rewards`, which gives the reward to the team of the state that was left. An
    unavailable action is replaced by the state's first available one, so that it is never a free
    way to wait; `info["action"]` is the action taken, and `info["duration"]` how long it took.

    Where the teams share the states, `team` is 0, `team_rewards` has each team's own reward, and a
    step's reward is their total. With `vector_reward` it is `team_rewards` itself, in the
    `reward_space` that MO-Gymnasium's wrappers expect.

    `info["time"]` is the time gone by. Nothing is discounted: a reward counts for γ to the power of
    the time before its step. `info["step"]` counts the moves, but under a horizon it is the time,
    in whole steps, and the episode is truncated when that reaches the horizon.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        mdp: TeamMDP | None = None,
        render_mode: str | None = None,
        vector_reward: bool = False,
    ) -> None:
        if not isinstance(mdp, TeamMDP):
            raise InputError(f"{ENV_ID} needs mdp=, a TeamMDP, not {mdp!r:.60}.")
        if render_mode not in (None, "rgb_array"):
            raise unknown("render_mode", render_mode, ["rgb_array"])
        self.mdp, self.render_mode = mdp, render_mode
        self.observation_space: Any = spaces.Discrete(mdp.n_states)
        self.action_space: Any = spaces.Discrete(mdp.n_actions)
        self._membership, self._vector_reward = (
            mdp.membership,
            truth(vector_reward, "vector_reward"),
        )
        if self._vector_reward:
            self.reward_space, self.reward_dim = _reward_space(mdp), mdp.n_teams
        self.state: int | None = None
        self.steps, self.time = 0, 0.0
        self._durations = mdp.durations if mdp.horizon is None else mdp.step_counts()
        self._starts = np.cumsum(mdp.initial)
        self._map = StateMap(mdp) if render_mode else None

    def _draw(self, cumulative: np.ndarray) -> int:
        return int(cumulative.searchsorted(self.np_random.random() * cumulative[-1], side="right"))

    def _current(self) -> int:
        if self.state is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return self.state

    def action_masks(self) -> np.ndarray:
        """1 for each action that is available now. Maskable agents ask for it by this name."""
        return self.mdp.available[self._current()].astype(np.int8)

    def _info(self) -> dict[str, Any]:
        return {
            "action_mask": self.action_masks(),
            "team": int(self.mdp.teams[self._current()]),
            "step": self.steps,
            "time": self.time,
        }

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Start in a state drawn from ξ, or in the one with the index `options["state"]`."""
        super().reset(seed=seed)
        start = (options or {}).get("state")
        if start is not None and start not in self.observation_space:
            raise InputError(f"The state must be an index below {self.mdp.n_states}: {start!r}.")
        self.state = self._draw(self._starts) if start is None else int(start)
        self.steps, self.time = 0, 0.0
        return self.state, self._info()

    def step(self, action: Any) -> tuple[int, Any, bool, bool, dict[str, Any]]:
        mdp, state = self.mdp, self._current()
        index = action.item() if hasattr(action, "item") and np.prod(action.shape) == 1 else action
        if not (isinstance(index, int) and 0 <= index < mdp.n_actions):
            raise InputError(f"The action must be an index below {mdp.n_actions}: {action!r}.")
        if self._time_is_up():
            raise gymnasium.error.ResetNeeded("The horizon has been reached. Call reset().")
        taken = int(index if mdp.available[state, int(index)] else mdp.available[state].argmax())
        row = state * mdp.n_actions + taken
        first, last = mdp.transitions.indptr[row : row + 2]
        entry = first + self._draw(mdp.transitions.data[first:last].cumsum())
        self.state = int(mdp.transitions.indices[entry])
        paid = self._membership.paid(state, taken)
        reward = paid.copy() if self._vector_reward else float(mdp.rewards[state, taken])
        duration = 1.0 if self._durations is None else float(self._durations[state, taken])
        self.time += duration
        self.steps += 1 if mdp.horizon is None else int(duration)
        info = self._info() | {"action": taken, "duration": duration}
        info["team_rewards"] = paid
        ended = bool(mdp.terminal[self.state])
        return self.state, reward, ended, self._time_is_up() and not ended, info

    def _time_is_up(self) -> bool:
        return self.mdp.horizon is not None and self.steps >= self.mdp.horizon

    def render(self) -> Any:
        """The states, coloured by team, with the current one ringed: (height, width, 3) uint8."""
        return self._map.frame(self._current()) if self._map else None


def _reward_space(mdp: TeamMDP) -> spaces.Box:
    """It takes in 0, which a team gets where it earns nothing."""
    own = [mdp.membership.rewards_of(i)[states] for i, states in enumerate(mdp.team_states())]
    low, high = np.array([(each.min(initial=0), each.max(initial=0)) for each in own]).T
    return spaces.Box(low, high, dtype=np.float64)


if ENV_ID not in gymnasium.registry:
    # Gymnasium's checker would warn of a reward that is a vector.
    gymnasium.register(ENV_ID, "teamrl.envs.simulators:TeamEnv", disable_env_checker=True)
