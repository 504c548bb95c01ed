"""The bounds and their parts, against true tables and simulation."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import teamrl
from teamrl.learning import betting, confidence
from tests.learning import coverage_cases, simulators


def test_the_bounds_hold_on_random_models():
    lower, earned, best, upper = np.array([coverage_cases.run(seed) for seed in range(30)]).T
    assert ((lower > earned + 1e-7) | (upper < best - 1e-7)).sum() <= 0.1 * 30
    assert np.isfinite(upper).all()
    assert np.isfinite(lower).sum() >= 25


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("check_episodes", [0, 4000])
def test_the_bounds_close_in(noise, check_episodes):
    env = simulators.random(3, noise=noise)
    learnt = teamrl.learn(
        env,
        discount=0.8,
        steps=60_000,
        check_episodes=check_episodes,
        return_range=env.return_range(),
    )
    best, earned = (
        teamrl.solve(env.model()).value,
        simulators.true_utilities(learnt, env.model()).min(),
    )
    assert 0.8 * best < learnt.lower_bound < earned <= best + 1e-6 < learnt.upper_bound < 1.2 * best


def test_a_jackpot_that_was_never_seen_is_still_under_the_upper_bound():
    env = simulators.Tabular(
        np.array([[[1, 0], [1 - 2e-4, 2e-4]]]),
        np.full((1, 2, 2), -1),
        np.array([[[1, 1], [0, 5e4]]], float)[..., None],
        np.ones(1),
    )
    learnt = teamrl.learn(env, steps=500, check_episodes=200, return_range=(0, 5e4))
    assert learnt.result.value == pytest.approx(1)
    assert 0.9 < learnt.lower_bound < 1
    assert learnt.upper_bound > 10


@pytest.mark.parametrize("chance", [0.02, 0.5, 0.97])
def test_betting_fails_no_more_often_than_allowed_and_is_not_loose(chance):
    samples = np.random.default_rng(0).random((300, 400)) < chance
    found = np.array([betting.least_mean(row * 10.0 - 3, -3, 0.1) for row in samples])
    assert (found > 10 * chance - 3).mean() <= 0.1
    assert np.median(found) > 10 * (chance - 4 * math.sqrt(chance * (1 - chance) / 400)) - 3


def test_betting_on_a_constant():
    assert betting.least_mean(np.ones(1000), 0, 0.05) == pytest.approx(0.995, abs=1e-3)
    assert betting.least_mean(np.zeros(9), 0, 0.05) == 0
    assert betting.least_mean(np.ones(9), -math.inf, 0.05) == -math.inf


def sets(counts, error):
    labels = np.column_stack([np.zeros(len(counts)), np.arange(len(counts))])
    return confidence.OutcomeSets(labels, np.array(counts, float), 1, error)


@pytest.mark.parametrize("counts", [[40], [300, 200], [50, 9, 2], [5000, 30, 700]])
def test_the_most_in_a_set_is_just_above_that_of_a_direct_search(counts):
    worth, top, repeats = np.array([0.3, 1.5, -1])[: len(counts)], 2.0, np.array(counts) - 1
    log_q, seen = 0.0, 0
    for count in counts:  # the restaurant, one guest at a time
        for k in range(count):
            log_q, seen = log_q + math.log((k or 0.5) / (seen + 0.5)), seen + 1
    rules = [lambda p: (repeats @ np.log(p) - log_q - math.log(0.01)) / seen, lambda p: 1 - p.sum()]
    found = minimize(
        lambda p: p @ (top - worth),
        repeats / repeats.sum(),
        bounds=[(1e-12, 1)] * len(counts),
        constraints=[{"type": "ineq", "fun": rule} for rule in rules],
        options={"ftol": 1e-12},
    )
    best, mean = top - found.fun, repeats @ worth / repeats.sum()
    assert best - 1e-7 <= sets(counts, 0.01).most(worth, top)[0] <= best + 0.15 * (best - mean)


def test_the_sets_hold_at_every_sample_size_at_once():
    chances, worth, rng = (
        np.array([0.6, 0.38, 0.02]),
        np.array([0, 0.1, 1]),
        np.random.default_rng(0),
    )
    failures = 0
    for _ in range(60):
        counts = np.eye(3)[rng.choice(3, 400, p=chances)].cumsum(0)
        row, outcome = np.nonzero(counts)
        found = confidence.OutcomeSets(
            np.column_stack([row, outcome]), counts[row, outcome], 400, 0.3
        )
        failures += (found.most(worth[outcome[found.outcomes]], 1.0) < chances @ worth).any()
    assert failures <= 0.3 * 60


def test_hidden_state_voids_the_upper_bound_but_not_the_lower():
    class Clock(simulators.Scripted):
        """Each episode has 20 steps, but the fit thinks that it may end at any."""

        def step(self, action):
            self.calls += 1
            return 0, 1.0, self.calls % 20 == 0, False, {}

    true = (1 - 0.9**20) / 0.1
    learnt = teamrl.learn(Clock(None), discount=0.9, steps=40_000, return_range=(0, true))
    assert 0.98 * true < learnt.lower_bound <= true
    assert learnt.upper_bound == math.inf
    assert "hidden state" in str(learnt)
