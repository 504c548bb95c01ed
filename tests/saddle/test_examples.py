"""Each example runs, and its builder states the problem that CVXPY is given here."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples" / "saddle"


def example(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    assert names["solution"].status == "optimal"
    return names


def test_minimisation_recovers_the_signal():
    names = example("minimisation")
    assert names["found"] == pytest.approx(names["signal"], abs=1e-5)


def test_stage_game():
    names = example("stage_game")
    loss, effort = names["LOSS"].numpy(), np.arange(3)
    x, worst, price = cp.Variable((3, 3), nonneg=True), cp.Variable(3), cp.Variable(nonneg=True)
    constraints = [cp.sum(x, 1) == 1, cp.sum(x @ effort) <= 3]
    constraints += [(i + 1) * x[i] @ loss <= worst[i] + price * effort for i in range(3)]
    value = cp.Problem(cp.Minimize(cp.sum(worst) + 2.5 * price), constraints).solve(cp.HIGHS)
    assert names["solution"].value == pytest.approx(value, abs=2e-6)


def test_group_game_leaves_neither_group_a_better_reply():
    names = example("group_game")
    solution, worth = names["solution"], names["WORTH"].numpy()
    x, y = cp.Variable((3, 4), nonneg=True), cp.Variable((2, 4), nonneg=True)

    def payoff(x, y):
        passing = cp.multiply(cp.sum(y, 0), cp.exp(-cp.sum(x, 0))) @ worth
        return passing + cp.sum(np.array([0.1, 0.1, 0.2]) @ cp.square(x)) - cp.sum_squares(y) / 4

    fuel = cp.sum(cp.multiply([[1, 1, 2, 2], [2, 1, 1, 2], [2, 2, 1, 1]] * np.ones(4), x))
    patrols = cp.Minimize(payoff(x, torch.stack(solution.y).numpy()))
    smugglers = cp.Maximize(payoff(torch.stack(solution.x).numpy(), y))
    budget = cp.sum(y[0]) + y[1] @ np.array([2, 2, 1, 1]) <= 4
    least = cp.Problem(patrols, [x <= 1, fuel <= 3]).solve(cp.CLARABEL)
    most = cp.Problem(smugglers, [y[0] <= 1, y[1] <= 2, budget]).solve(cp.CLARABEL)
    assert (least, most) == pytest.approx((solution.value, solution.value), abs=3e-6)


def test_team_rl_through_the_conjugate():
    names = example("team_rl")
    mdp = names["mdp"]
    mu = cp.Variable(mdp.rewards.shape, nonneg=True)
    flow = cp.sum(mu, 1) - mdp.discount * mdp.transitions.T @ cp.vec(mu, "C") == mdp.initial
    utility = cp.sum(cp.multiply(mdp.rewards, mu)) - cp.sum_squares(mu)
    value = cp.Problem(cp.Maximize(utility), [flow]).solve(cp.CLARABEL)
    assert -names["solution"].value == pytest.approx(value, abs=2e-4)
