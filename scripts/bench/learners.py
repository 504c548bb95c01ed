"""The peers of `learn`. Each maximises a weighted sum, and gives its greedy policy's chances."""

import importlib.util
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np

from . import games

Policy = Callable[[Any], np.ndarray]


@dataclass(frozen=True)
class Learner:
    """`train` takes the game, the weights, the steps, a seed and one of `settings`."""

    name: str
    train: Callable[..., Policy]
    settings: Sequence[dict[str, Any]]
    package: str = "numpy"

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.package) is not None


def _greedy(values: Sequence[float]) -> np.ndarray:
    best = np.asarray(values) == max(values)
    return best / best.sum()


def _q_learning(
    env: Any, weights: np.ndarray, steps: int, seed: int, rate: float, epsilon: float, first: float
) -> Policy:
    rng, actions = Random(seed), range(env.action_space.n)
    table: dict[games.Key, list[float]] = defaultdict(lambda: [first for _ in actions])
    values = table[games.key(env.reset(seed=seed)[0])]
    for _ in range(steps):
        least = -np.inf if rng.random() < epsilon else max(values)
        action = rng.choice([a for a in actions if values[a] >= least])
        observation, reward, ended, cut, _ = env.step(action)
        later = table[games.key(observation)]
        target = float(weights @ np.atleast_1d(reward)) + games.DISCOUNT * max(later) * (not ended)
        values[action] += rate * (target - values[action])
        values = table[games.key(env.reset()[0])] if ended or cut else later
    return lambda observation: _greedy(table[games.key(observation)])


def _morl_baselines(env: Any, weights: np.ndarray, steps: int, seed: int, **setting: Any) -> Policy:
    from gymnasium import spaces, wrappers
    from morl_baselines.single_policy.ser.mo_q_learning import MOQLearning

    if len(weights) == 1:  # it takes arrays only
        env.reward_space = spaces.Box(0, 1, (1,))
        env = wrappers.TransformObservation(env, np.atleast_1d, spaces.Box(0, np.inf, (1,)))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    agent = MOQLearning(env, weights=weights, gamma=games.DISCOUNT, log=False, seed=seed, **setting)
    agent.train(time.time(), steps)
    return lambda seen: _greedy(agent.scalarized_q_values(np.atleast_1d(seen), weights).tolist())


ALL = (
    Learner(
        "Q-learning",
        _q_learning,
        [
            {"rate": rate, "epsilon": epsilon, "first": first}
            for rate, epsilon, first in itertools.product((0.1, 0.5, 1), (0.02, 0.3), (0, 2, 30))
        ],
    ),
    Learner(
        "MORL-Baselines",
        _morl_baselines,
        [
            {},
            {"learning_rate": 0.3, "initial_epsilon": 0.5},
            {"learning_rate": 0.3, "initial_epsilon": 1.0, "dyna": True},
        ],
        "morl_baselines",
    ),
)
