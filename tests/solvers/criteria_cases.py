"""Seeded problems under each criterion, and what must hold of their results."""

import cvxpy as cp
import numpy as np
import torch

import teamrl
from teamrl import constraints, utilities, welfare
from tests.solvers import criteria_oracle

CRITERIA = {
    "episodic": {"discount": 1},
    "horizon": {"horizon": 7},
    "average": {"average": True},
    "timed": {"discount": 0.8, "durations": True},
    "timed horizon": {"horizon": 9, "discount": 0.95, "durations": True},
    "timed average": {"average": True, "durations": True},
}
ALL = CRITERIA | {"discounted": {"discount": 0.9}}


def shared(mdp, rng, count):
    """The same moves, with `count` teams that each get a random part of every reward."""
    rewards = {f"t{i}": mdp.rewards * rng.random(mdp.rewards.shape) ** 2 for i in range(count)}
    return restated(mdp, rewards)


def restated(mdp, rewards):
    kept = ("discount", "horizon", "average", "durations", "initial", "terminal")
    return teamrl.TeamMDP(mdp.transitions, rewards, **{key: getattr(mdp, key) for key in kept})


def model(rng, criterion):
    """Its moves are certain or not, and it starts in one state or in all.

    An episodic one has cycles that earn nothing or cost, and a long-run one may have a way in.
    """
    options, states, actions = dict(ALL[criterion]), int(rng.integers(4, 16)), 3
    moves, links = np.zeros((states, actions, states)), rng.integers(1, 4)
    for row in moves.reshape(-1, states):
        row[rng.choice(states, links, replace=False)] = rng.dirichlet(np.ones(links))
    ring = np.roll(np.eye(states), 1, 1)
    moves[:, 0] = ring if links == 1 else (moves[:, 0] + ring) / 2
    rewards = rng.uniform(0.1, 1, (states, actions))
    if criterion == "episodic":
        paid = rng.random(rewards.shape) < 0.5
        paid[:, 2] = True
        moves[paid] *= (lasts := rng.uniform(0.3, 0.95, paid.sum()))[:, None]
        moves[paid, -1] += 1 - lasts
        rewards[~paid] *= rng.choice([0, -0.2])
        options["terminal"] = [states - 1]
    if "average" in criterion and rng.random() < 0.3:  # nothing leads back to the first state
        moves[:, :, 1] += moves[:, :, 0]
        moves[:, :, 0] = 0
    if options.get("durations"):
        options["durations"] = rng.uniform(0.3, 3, rewards.shape)
    initial = np.eye(states)[0] if rng.random() < 0.5 else None
    teams = np.arange(states) % rng.integers(1, 4)
    return teamrl.TeamMDP(moves, rewards, teams, initial=initial, layout="state-first", **options)


class Roots:
    def __call__(self, mu, reward):
        return (mu * reward).sum() + 0.3 * (mu * reward.clamp(min=0)).sum(1).add(0.01).sqrt().sum()

    def in_cvxpy(self, mu, reward):
        gains = cp.sum(cp.multiply(mu, reward.clip(0)), 1)
        return cp.sum(cp.multiply(mu, reward)) + 0.3 * cp.sum(cp.sqrt(gains + 0.01))


class Caps(utilities.Capped):
    def in_cvxpy(self, mu, reward):
        return cp.sum(cp.minimum(cp.sum(cp.multiply(mu, reward), 1), self.demand))


class Crowding:
    def __call__(self, mu, reward):
        return -0.05 * torch.square(mu.sum(1)).sum()

    def in_cvxpy(self, mu, reward):
        return -0.05 * cp.sum_squares(cp.sum(mu, 1))


def problem(seed, criterion, sharing=False):
    """The model, and the other arguments of `solve`."""
    rng = np.random.default_rng([seed, list(ALL).index(criterion)])
    mdp = model(rng, criterion)
    mdp = shared(mdp, rng, rng.integers(1, 5)) if sharing else mdp
    even = criteria_oracle.occupancy(mdp, mdp.available / mdp.available.sum(1, keepdims=True))
    size = even.sum() / mdp.n_states
    utility = [
        None,
        utilities.MeanVariance(2 / size),
        utilities.Entropy(0.1),
        None,
        utilities.Imitation(even, 0.3 / size),
        Roots(),
        Caps(0.6 * size),
    ][seed % 7]
    kinds = [welfare.MaxMin(), welfare.Utilitarian(), welfare.Gini(), welfare.MaxMin()]
    kinds += [welfare.Nash()] * (seed % 7 in (0, 3, 5) and criterion != "episodic")
    arguments = {"utility": utility, "welfare": kinds[rng.integers(len(kinds))]}
    if rng.random() < 0.4:
        cost = rng.random(even.shape) * ~mdp.terminal[:, None]
        arguments["constraints"] = [
            constraints.Budget(cost, rng.uniform(0.85, 1) * (cost * even).sum())
        ]
    if rng.random() < 0.1:
        arguments["shared"] = Crowding()
    return mdp, arguments


def check(mdp, arguments):
    """Solve, and hold the result to the oracle. Returns it, and the optimum if that is known."""
    result = teamrl.solve(mdp, **arguments)
    limits = arguments.get("constraints", ())
    best = criteria_oracle.optimum(
        mdp, arguments.get("utility"), arguments.get("welfare"), limits, arguments.get("shared")
    )
    mu = criteria_oracle.occupancy(mdp, result.policy)
    np.testing.assert_allclose(result.occupancy, mu, rtol=1e-8, atol=1e-10 * mu.sum())
    if best == -np.inf:
        assert result.status != "optimal"
    elif best is not None:
        slack = 2e-7 * max(abs(best), 1e-2)  # the oracle's own accuracy
        assert all(
            best <= row.upper_bound + slack for row in result.history if row.stage == "solve"
        )
        assert best <= result.upper_bound + slack
        assert result.value <= best + slack + 10 * result.violation * abs(best)
    return result, best
