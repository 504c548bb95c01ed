"""The promise: value <= optimum <= upper_bound, and the policy bears the value out."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import teamrl
from teamrl import envs
from teamrl.constraints import Budget, Floor
from teamrl.utilities import MeanVariance
from teamrl.welfare import Nash
from tests import models, oracle
from tests.oracle import assert_sound

SHAPES = [(40, 1, 0.9), (64, 4, 0.5), (100, 4, 0.9), (144, 40, 0.9), (100, 3, 0.99), (81, 9, 0.999)]
FOREST = [[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3]
FOREST_REWARDS = [[0, 0], [0, 1], [4, 2]]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", models.KINDS)
def test_linear_problems_match_highs(kind, shape):
    mdp = models.KINDS[kind](sum(shape[:2]), *shape)
    optimum = oracle.highs_max_min(mdp)
    result = teamrl.solve(mdp)
    assert result.status == "optimal"
    assert_sound(mdp, result, optimum)
    for iterations in (1, 3):
        assert_sound(mdp, teamrl.solve(mdp, max_iterations=iterations), optimum)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", models.KINDS)
def test_the_binding_beta_matches_clarabel(kind, shape):
    mdp = models.KINDS[kind](sum(shape[:2]), *shape)
    beta = oracle.binding_beta(mdp)
    optimum = oracle.clarabel(mdp, MeanVariance(beta))
    result = teamrl.solve(mdp, MeanVariance(beta))
    assert result.status == "optimal"
    assert_sound(mdp, result, optimum, beta, slack=1e-7)
    for iterations in (1, 5):
        early = teamrl.solve(mdp, MeanVariance(beta), max_iterations=iterations)
        assert_sound(mdp, early, optimum, beta, slack=1e-7)


@pytest.mark.parametrize("binding", [False, True])
@pytest.mark.parametrize(
    ("kind", "discount"),
    [("block", 0.9), ("grid", 0.99), ("line", 0.98), ("line", 0.999), ("deterministic", 0.999)],
)
def test_models_too_large_for_dense_solves(kind, discount, binding):
    mdp = models.KINDS[kind](1, 500, 4, discount)
    beta = oracle.binding_beta(mdp) * binding
    result = teamrl.solve(mdp, MeanVariance(beta))
    assert result.status == "optimal"
    optimum = oracle.clarabel(mdp, MeanVariance(beta)) if binding else oracle.highs_max_min(mdp)
    assert_sound(mdp, result, optimum, beta, slack=1e-7)


def test_the_papers_beta_is_not_ignored():
    mdp = envs.sbm()
    result = teamrl.solve(mdp, MeanVariance(0.2), tol=1e-9)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(mdp, MeanVariance(0.2)), rel=1e-8)
    assert result.upper_bound < oracle.highs_max_min(mdp) * (1 - 1e-6)


@pytest.mark.parametrize(("start", "value"), list(enumerate([26.244, 29.484, 33.484])))
def test_the_published_forest(start, value):
    mdp = teamrl.TeamMDP(FOREST, FOREST_REWARDS, discount=0.9, initial=np.eye(3)[start])
    assert teamrl.solve(mdp).value == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(("start", "value"), list(enumerate([-8.57142857, -20])))
def test_a_missing_action_is_no_way_out_of_negative_rewards(start, value):
    rows, rewards = [[0.5, 0.5], [0, 1], [0, 1], [0, 0]], [[5, 10], [-1, 0]]
    mdp = teamrl.TeamMDP(rows, rewards, discount=0.95, initial=np.eye(2)[start])
    assert teamrl.solve(mdp).value == pytest.approx(value, rel=1e-8)


def rebuilt(mdp, rewards=None, **changes):
    rewards = mdp.rewards if rewards is None else rewards
    settings = {"discount": mdp.discount, "initial": mdp.initial} | changes
    return teamrl.TeamMDP(mdp.transitions, rewards, mdp.teams, **settings)


BASE = models.random(5)
DEGENERATE = {
    "no rewards": rebuilt(BASE, 0 * BASE.rewards),
    "equal rewards": rebuilt(BASE, 1 + 0 * BASE.rewards),
    "a team with no rewards": rebuilt(BASE, BASE.rewards * (BASE.teams > 0)[:, None]),
    "one action": models.random(5, actions=1),
    "one state": teamrl.TeamMDP([[1.0], [1.0]], [[1.0, 2.0]], discount=0.9),
    "discount 0": rebuilt(BASE, discount=0),
    "discount 0.9999": rebuilt(BASE, discount=0.9999),
    "terminal states": rebuilt(BASE, terminal=[3, 17]),
}


@pytest.mark.parametrize("beta", [0.0, 20.0])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_models_are_solved(name, beta):
    mdp = DEGENERATE[name]
    result = teamrl.solve(mdp, MeanVariance(beta))
    assert result.status == "optimal"
    if name == "no rewards":
        assert result.value == result.upper_bound == 0
    elif name == "a team with no rewards":
        assert_sound(mdp, result, 0.0, beta)
    else:
        assert_sound(mdp, result, oracle.clarabel(mdp, MeanVariance(beta)), beta, slack=1e-7)


@pytest.mark.parametrize("beta", [0.0, 30.0])
@pytest.mark.parametrize("factor", [1e8, 1e-8])
def test_the_unit_of_the_rewards_does_not_matter(factor, beta):
    plain = teamrl.solve(BASE, MeanVariance(beta))
    scaled = teamrl.solve(rebuilt(BASE, factor * BASE.rewards), MeanVariance(beta / factor))
    assert scaled.status == "optimal"
    assert scaled.value == pytest.approx(factor * plain.value, rel=1e-6)
    torch.testing.assert_close(scaled.policy, plain.policy, rtol=0, atol=1e-5)


def test_a_large_ring_stays_sparse():
    size = 100_000
    here = np.arange(size)
    moves = [sp.csr_array((np.ones(size), (here, (here + k) % size))) for k in (0, 1)]
    rewards = np.stack([np.zeros(size), 1.0 + (here >= size // 2)], 1)
    result = teamrl.solve(teamrl.TeamMDP(moves, rewards, here >= size // 2, discount=0.9))
    assert result.status == "optimal"
    assert result.value == pytest.approx(5, rel=1e-3)


def test_an_unreachable_team_gets_a_policy_and_a_notice():
    whole, _ = models.islands(0)
    start = whole.initial * (whole.teams != 2)
    result = teamrl.solve(rebuilt(whole, initial=start / start.sum()))
    assert (result.status, result.value) == ("optimal", 0)
    torch.testing.assert_close(result.policy.sum(1), torch.ones(40, dtype=torch.float64))
    assert "Team 2 cannot be reached" in str(result)
    assert "Leximin" in str(result)


def test_a_team_that_fixes_the_max_min_alone_is_pointed_out():
    assert "Team 0 holds the max-min" in str(teamrl.solve(models.islands(0)[0]))
    assert not teamrl.solve(envs.sbm()).notices


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"callback": 3}, "callback"),
        ({"checkpoints": "folder"}, "load"),
        ({"time_limit": np.array([1, 2])}, "finite number"),
        ({"utility": {"7": None}}, "Unknown team '7'"),
        ({"solver": "pmn"}, "Did you mean 'pmm'"),
        ({"tol": 0}, "between 0 and 1"),
        ({"tol": float("nan")}, "finite number"),
        ({"max_iterations": 0}, "at least 1"),
        ({"time_limit": -1}, "negative"),
        ({"welfare": 3}, "MaxMin"),
        ({"utility": [None] * 2}, "2 utilities for 3 teams"),
        ({"utility": MeanVariance}, "instance"),
        ({"constraints": ["cheap"]}, "Budget or a Floor"),
        ({"device": "abacus"}, "device 'abacus'"),
        ({"warm_start": np.ones((4, 3)) / 3}, "shape"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.solve(BASE, **arguments)


def penalised(size):
    rewards = BASE.rewards.copy()
    rewards[0, 0] = -size
    return rebuilt(BASE, rewards)


def test_a_huge_penalty_that_coarsens_the_proof_is_pointed_out():
    result = teamrl.solve(penalised(1e12))
    coarse = result.upper_bound - result.value > 1e-6 * abs(result.upper_bound)
    assert (result.status, coarse) == ("optimal", True)
    assert "proven only to within" in str(result)


def test_a_huge_penalty_or_cost_loosens_no_constraint():
    floor = teamrl.solve(penalised(1e12), constraints=[Floor(0, 100)])
    assert floor.status == "infeasible" and "floor on team 0" in floor.message
    cost = np.ones((30, 3))  # every policy spends at least 10
    cost[0, 0] = 1e12
    budget = teamrl.solve(BASE, constraints=[Budget(cost, 9)])
    assert (budget.status, budget.value) == ("infeasible", -np.inf)
    assert budget.violation >= 1 / 9 - 1e-12


def test_a_huge_penalty_hides_no_positive_policy():
    mdp = penalised(1e12)
    result = teamrl.solve(mdp, welfare=Nash())
    earned = oracle.team_values(mdp, oracle.occupancy(mdp, result.policy))
    assert earned.min() > 0 and result.value == pytest.approx(np.exp(np.log(earned).mean()))
    forbidden = oracle.exact_nash(penalised(np.inf))  # a clean policy beats Clarabel's by 4e-10
    assert result.value <= forbidden <= result.upper_bound
    assert (result.status, result.value) == ("optimal", pytest.approx(forbidden, rel=1e-6))


def test_rewards_that_would_overflow_are_refused():
    with pytest.raises(teamrl.InputError, match="Rescale"):
        teamrl.solve(rebuilt(BASE, 1e200 * BASE.rewards))
