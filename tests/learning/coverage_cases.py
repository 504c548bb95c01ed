"""Seeded runs on random models, each judged by the true table."""

import warnings

import numpy as np

import teamrl
from teamrl import welfare
from teamrl.constraints import Budget, Floor
from tests.learning import simulators
from tests.solvers import criteria_oracle

WELFARES = [welfare.MaxMin(), welfare.Utilitarian(), welfare.Gini(), welfare.Nash()]
WELFARES += [welfare.MaxMin([1, 2])]


def run(seed, confidence=0.9):
    """The lower bound, the policy's true welfare, the true optimum and the upper bound."""
    rng, kind = np.random.default_rng(seed), WELFARES[seed % 5]
    low = -1.0 * (seed % 4 == 1 and not kind.positive)
    env = simulators.random(seed, jackpot=seed % 2 == 0, noise=0.5 * (seed % 7 == 3), low=low)
    criterion = {"horizon": 4} if seed % 6 == 5 else {"discount": simulators.DISCOUNT}
    mdp, limits, own = env.model(**criterion), [], []
    if seed % 3 == 2:
        cost = np.pad(rng.random((4, 2)), ((0, 1), (0, 0)))
        even = teamrl.evaluate(mdp, mdp.available / mdp.available.sum(1, keepdims=True))
        spent = float((even.occupancy.numpy() * cost).sum())
        floor = Floor(0, float(even.team_utilities[0]) - 0.1)
        limits, own = [Budget(cost, spent), floor], [Budget(lambda s, a: cost[s, a], spent), floor]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", teamrl.Notice)
        learnt = teamrl.learn(
            env,
            welfare=kind,
            constraints=own,
            steps=int(rng.choice([60, 600, 6000])),
            check_episodes=int(rng.choice([0, 30, 300])),
            confidence=confidence,
            return_range=env.return_range(criterion.get("horizon", 5)),
            seed=seed,
            **criterion,
        )
    earned = float(kind(simulators.true_utilities(learnt, mdp)))
    if kind.weights if isinstance(kind, welfare.MaxMin) else None:
        mdp = _divided(mdp, kind.weights)
    best = criteria_oracle.optimum(mdp, None, kind, limits)
    return learnt.lower_bound, earned, best, min(row.upper_bound for row in learnt.history)


def _divided(mdp, weights):
    """The oracle's max-min has no weights. The first is 1, so the floor stays."""
    rewards = dict(enumerate(mdp.team_rewards / np.array(weights)[:, None, None]))
    kept = {key: getattr(mdp, key) for key in ("discount", "horizon", "initial", "terminal")}
    return teamrl.TeamMDP(mdp.transitions, rewards, **kept)
