"""The true tables of the games that are learnt, to judge policies by. No learner sees them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

DISCOUNT = 0.99
DEATH = 0.1  # resource-gathering's chance of dying on an enemy's cell

Key = tuple[int, ...] | int
Outcome = tuple[float, Any, Any, bool]  # its chance, observation, reward, and whether it ends


@dataclass(frozen=True)
class Table:
    """The first observation is the start. A row of `moves` sums to under 1 if it can end."""

    observations: list[Any]
    moves: np.ndarray  # (S, A, S)
    rewards: np.ndarray  # (S, A, teams)

    def returns(self, probabilities: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Each team's, exactly, under the policy with these chances at each observation."""
        policy = np.array([probabilities(observation) for observation in self.observations])
        chain, earned = (np.einsum("sa,sak->sk", policy, x) for x in (self.moves, self.rewards))
        return np.linalg.solve(np.eye(len(chain)) - DISCOUNT * chain, earned)[0]


def make(name: str) -> Any:
    """The game as a learner gets it."""
    import mo_gymnasium

    env = mo_gymnasium.make(name)
    if name.startswith("FrozenLake"):
        return _hidden(env)
    return env


def key(observation: Any) -> Key:
    return tuple(observation.tolist()) if np.ndim(observation) else int(observation)


def table(name: str) -> Table:
    import mo_gymnasium

    game: Any = mo_gymnasium.make(name).unwrapped
    observations, actions, entries = [game.reset(seed=0)[0]], range(game.action_space.n), []
    index = {key(observations[0]): 0}
    for state, observation in enumerate(observations):  # which grows meanwhile
        for action in actions:
            for chance, after, reward, ended in _outcomes(game, name, observation, action):
                if not ended and index.setdefault(key(after), len(index)) == len(observations):
                    observations.append(after)
                later = None if ended else index[key(after)]
                entries.append((state, action, chance, later, np.array(reward, float, ndmin=1)))
    moves = np.zeros((len(observations), len(actions), len(observations)))
    rewards = np.zeros((*moves.shape[:2], len(entries[0][-1])))
    for state, action, chance, later, reward in entries:
        rewards[state, action] += chance * reward
        if later is not None:
            moves[state, action, later] += chance
    return Table(observations, moves, rewards)


class _Draws:
    """Stands for a game's generator, and always draws one number."""

    def __init__(self, number: float) -> None:
        self.random = lambda: number


def _outcomes(game: Any, name: str, observation: Any, action: int) -> Iterator[Outcome]:
    """From the game's own `step`, with its state set from outside."""
    if name.startswith("FrozenLake"):
        yield from game.P[observation][action]
        return
    for chance, draw in ((DEATH, 0.0), (1 - DEATH, 0.5)):
        game.current_state, game.current_pos = observation.copy(), observation[:2].copy()
        game.has_gold, game.has_gem = np.append(observation, [0, 0])[2:4]
        game.np_random = _Draws(draw)
        after, reward, ended, *_ = game.step(action)
        yield chance, after.copy(), reward, ended


def _hidden(env: Any) -> Any:
    """Only `reset` and `step` lead to the game."""
    import gymnasium

    class Hidden(gymnasium.Env[Any, Any]):
        observation_space, action_space = env.observation_space, env.action_space
        reset, step = staticmethod(env.reset), staticmethod(env.step)

    return Hidden()
