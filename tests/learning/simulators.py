"""Small simulators whose true tables are known."""

import gymnasium
import numpy as np
from gymnasium import spaces

import teamrl

DISCOUNT = 0.8


class Tabular(gymnasium.Env):
    """Each pair has a few outcomes, each with a chance, a next state or -1, and a reward vector."""

    def __init__(self, chances, nexts, rewards, start, noise=0.0):
        self.chances, self.nexts, self.rewards, self.start = chances, nexts, rewards, start
        self.edges, self.noise = chances.cumsum(-1).tolist(), noise
        self.observation_space, self.action_space = map(spaces.Discrete, chances.shape[:2])
        self.calls = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.start.cumsum()[:-1].searchsorted(self.np_random.random()))
        return self.state, {}

    def step(self, action):
        self.calls += 1
        draw = self.np_random.random()
        k = sum(edge < draw for edge in self.edges[self.state][action][:-1])
        later, reward = int(self.nexts[self.state, action, k]), self.rewards[self.state, action, k]
        if self.noise:
            reward = reward * (1 + self.noise * self.np_random.uniform(-1, 1, reward.shape))
        self.state = max(later, 0)
        return self.state, reward, later < 0, False, {}

    def model(self, **criterion):
        states, actions, _ = self.chances.shape
        moves = np.zeros((states + 1, actions, states + 1))
        state, action, _ = np.indices(self.chances.shape)
        np.add.at(moves, (state, action, self.nexts), self.chances)
        rewards = np.einsum("sak,sakn->nsa", self.chances, self.rewards)
        return teamrl.TeamMDP(
            moves,
            dict(enumerate(np.pad(rewards, ((0, 0), (0, 1), (0, 0))))),
            terminal=[states],
            initial=np.append(self.start, 0),
            layout="state-first",
            **(criterion or {"discount": DISCOUNT}),
        )

    def return_range(self, steps=1 / (1 - DISCOUNT)):
        """A reward that ends the episode comes only once."""
        goes_on, rewards = (self.nexts >= 0)[..., None], self.rewards * (1 + self.noise)
        running, last = rewards * goes_on, rewards * ~goes_on
        return [
            tuple(steps * side(running[..., i]) + side(last[..., i]) for side in (lowest, highest))
            for i in range(rewards.shape[-1])
        ]


def lowest(x):
    return x.min(initial=0)


def highest(x):
    return x.max(initial=0)


def random(seed, states=4, teams=2, jackpot=False, noise=0.0, low=0.0):
    """With a `jackpot`, some pairs end once in 100 to 1,000 times with a reward of 100."""
    rng, shape = np.random.default_rng(seed), (states, 2, 3)
    chances, nexts = rng.dirichlet(np.ones(3), shape[:2]), rng.integers(-1, states, shape)
    rewards = rng.uniform(low, 1, (*shape, teams)).round(1)
    if jackpot:
        lucky = rng.random(shape[:2]) < 0.4
        chances[lucky, 0] = 10 ** rng.uniform(-3, -2, lucky.sum())
        chances[..., 1:] *= ((1 - chances[..., 0]) / chances[..., 1:].sum(-1))[..., None]
        nexts[lucky, 0], rewards[lucky, 0] = -1, 100
    start = rng.dirichlet(np.ones(states)) if rng.random() < 0.5 else np.eye(states)[0]
    return Tabular(chances, nexts, rewards, start, noise)


def true_utilities(learnt, mdp, utility=None):
    """Of the learnt policy on the true model, whose states are the observations."""
    steps = range(mdp.horizon) if mdp.horizon else [None]
    table = np.array([[learnt.probabilities(s, t) for s in range(mdp.n_states)] for t in steps])
    return teamrl.evaluate(mdp, table if mdp.horizon else table[0], utility).team_utilities


class Scripted(gymnasium.Env):
    """`step` returns what `script` makes of the number of the call and the action."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, script, first=0, info=None):
        self.script, self.first, self.info, self.calls = script, first, info or {}, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.first, self.info

    def step(self, action):
        self.calls += 1
        return self.script(self.calls, action)
