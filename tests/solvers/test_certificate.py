"""The bound holds for any proposal, is tight for the right one, and keeps the best of each side."""

import numpy as np
import pytest
import torch

from teamrl.constraints import Budget
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.certificate import Certificate, Proposal, upper_bound
from teamrl.solvers.evaluation import EvaluatedPolicy, evaluate_policy, unevaluated
from teamrl.solvers.objective import Objective
from teamrl.solvers.team_problem import TeamProblem
from teamrl.utilities import Entropy, MeanVariance
from teamrl.welfare import Gini, MaxMin, Nash
from tests import models, oracle
from tests.envs.support import optimal_values


def posed(mdp, utility=None, welfare=None, constraints=()):
    problem = TeamProblem(TensorMDP(mdp), utility, None, constraints)
    teams = np.eye(mdp.n_teams, problem.n_outcomes)
    return problem, Objective(welfare or MaxMin(), teams, problem.constraints)


def proposal(problem, objective, policy, values):
    evaluated = evaluate_policy(problem, policy)
    tangent = problem.tangent(evaluated.occupancy(problem.model))
    prices = objective.first_prices(evaluated.outcomes)
    return Proposal(evaluated, prices, tangent, torch.as_tensor(values, dtype=torch.float64))


@pytest.mark.parametrize("welfare", [MaxMin(), Gini(), Nash()], ids=repr)
@pytest.mark.parametrize("utility", [None, MeanVariance(20), Entropy(0.3)], ids=repr)
def test_no_proposal_gives_a_bound_below_the_optimum(utility, welfare):
    mdp, rng = models.random(1), np.random.default_rng(0)
    budgets = [Budget(rng.random((30, 3)), 4.0)]
    problem, objective = posed(mdp, utility, welfare, budgets)
    optimum, bounds = oracle.clarabel(mdp, utility, welfare, budgets), []
    some = evaluate_policy(problem, problem.model.pairs.uniform())
    for _ in range(40):
        point = torch.tensor(rng.exponential(0.1, 90))  # it keeps no flow
        prices = objective.first_prices(rng.random(4) * 5, rng.random(3), rng.exponential(0.2, 1))
        values = torch.tensor(rng.normal(size=30) * 10 ** rng.uniform(-2, 2))
        made_up = Proposal(some, prices, problem.tangent(point), values, sweeps=200)
        bounds.append(upper_bound(problem, made_up, -np.inf))
    assert optimum <= min(bounds) < 2 * optimum


@pytest.mark.parametrize("error", [0, 5])
def test_the_optimal_values_give_the_optimum_even_if_shifted(error):
    mdp = models.random(2, teams=1)
    problem, objective = posed(mdp)
    values = optimal_values(mdp)
    made = proposal(problem, objective, problem.model.pairs.uniform(), values + error)
    assert 0 < upper_bound(problem, made, -np.inf) - mdp.initial @ values < 1e-11


def test_it_keeps_the_best_policy_and_the_least_bound_and_closes_on_them():
    mdp = models.random(2, teams=1)
    (problem, objective), values = posed(mdp), optimal_values(mdp)
    pairs = problem.model.pairs
    worth = mdp.rewards.ravel() + mdp.discount * mdp.transitions @ values
    best = pairs.deterministic(pairs.argmax(torch.tensor(worth)))
    certificate = Certificate(problem, objective, 1e-9, unevaluated(problem, pairs.uniform()))
    certificate.update(proposal(problem, objective, pairs.uniform(), values))
    assert not certificate.closed
    certificate.update(proposal(problem, objective, best, np.zeros(30)))
    certificate.update(proposal(problem, objective, pairs.uniform(), np.zeros(30)))
    assert certificate.closed
    assert certificate.value == pytest.approx(mdp.initial @ values, rel=1e-12)


def test_an_estimate_that_meets_the_bound_is_evaluated_before_it_counts():
    mdp = models.random(2, teams=1)
    (problem, objective), values = posed(mdp), optimal_values(mdp)
    honest = proposal(problem, objective, problem.model.pairs.uniform(), values)
    policy, visits = honest.evaluated.policy, honest.evaluated.visits
    boast = EvaluatedPolicy(policy, visits, np.array([mdp.initial @ values]), error=1e-12)
    certificate = Certificate(problem, objective, 1e-6, unevaluated(problem, policy))
    certificate.update(Proposal(boast, honest.prices, honest.tangent, honest.values))
    assert not certificate.closed
    assert certificate.value == pytest.approx(honest.evaluated.outcomes[0])
