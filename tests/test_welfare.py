import cvxpy as cp
import numpy as np
import pytest
import torch

import teamrl
from teamrl.constraints import Budget, Floor
from teamrl.solvers.welfare_forms import form_of
from teamrl.utilities import Entropy, Imitation, Linear, MeanVariance
from teamrl.welfare import AlphaFair, Gini, Leximin, MaxMin, Nash, Utilitarian, Welfare
from tests import models, oracle


class Coverage:
    """A utility that only this test knows: diminishing returns on each state's reward."""

    def __call__(self, mu, reward):
        return torch.log1p(5 * (mu * reward).sum(1)).sum() / 5

    def in_cvxpy(self, mu, reward):
        return cp.sum(cp.log1p(5 * cp.sum(cp.multiply(mu, reward), axis=1))) / 5


class SoftMin(Welfare):
    smooth = True

    def __call__(self, utilities):
        return -torch.logsumexp(-3 * utilities, 0) / 3

    def in_cvxpy(self, u):
        return -cp.log_sum_exp(-3 * u) / 3


class Capped(Welfare):
    def __call__(self, utilities):
        return utilities.clamp(max=2.0).sum() + utilities.min()

    def in_cvxpy(self, u):
        return cp.sum(cp.minimum(u, 2.0)) + cp.min(u)


TARGET = np.random.default_rng(0).dirichlet(np.ones(90)).reshape(30, 3) * 10
UTILITIES = {
    "linear": Linear(),
    "mean-variance": MeanVariance(15.0),
    "entropy": Entropy(0.1),
    "imitation": Imitation(TARGET, 0.5),
    "own": Coverage(),
    "one each": [Entropy(0.2), Coverage(), Imitation(TARGET, 0.5)],
    "one built-in each": [Entropy(0.2), MeanVariance(15.0), Imitation(TARGET, 0.5)],
}
WELFARES = [
    MaxMin(),
    Utilitarian(),
    Utilitarian([3, 0, 1]),
    Gini(),
    Gini([2, 2, 0.5]),
    Nash(),
    AlphaFair(0),
    AlphaFair(0.5),
    AlphaFair(4),
    SoftMin(),
    Capped(),
]


def binding_limits(mdp, utility, welfare, seed):
    """Limits that a mixture of two other policies meets, and that the free optimum does not."""
    free = teamrl.solve(mdp, utility, welfare)
    cost = np.random.default_rng(seed).random(mdp.rewards.shape)
    thrifty = teamrl.TeamMDP(mdp.transitions, -cost, discount=mdp.discount, initial=mdp.initial)
    selfish = teamrl.solve(mdp, utility, Utilitarian([1, 0, 0]))
    mu = 0.8 * selfish.occupancy + 0.2 * teamrl.solve(thrifty).occupancy
    earned = teamrl.evaluate(mdp, teamrl.recover_policy(mu), utility).team_utilities
    limits = [Budget(cost, 1.01 * float((mu.numpy() * cost).sum())), Floor(0, 0.99 * earned[0])]
    assert (free.occupancy.numpy() * cost).sum() > limits[0].limit or (
        free.team_utilities[0] < limits[1].at_least
    )
    return limits


@pytest.mark.parametrize("welfare", WELFARES, ids=lambda w: type(w).__name__)
@pytest.mark.parametrize("name", UTILITIES)
def test_every_utility_with_every_welfare_matches_clarabel(name, welfare):
    mdp, utility = models.random(len(name)), UTILITIES[name]
    optimum = oracle.clarabel(mdp, utility, welfare)
    result = teamrl.solve(mdp, utility, welfare)
    assert result.status == "optimal"
    assert result.value == pytest.approx(float(welfare(result.team_utilities)), rel=1e-12)
    assert result.value == pytest.approx(optimum, rel=2e-6)
    for run in (result, teamrl.solve(mdp, utility, welfare, max_iterations=2)):
        assert run.value - 1e-7 <= optimum <= run.upper_bound + 1e-7


@pytest.mark.parametrize(
    "welfare", [MaxMin(), Utilitarian(), Gini(), Nash(), AlphaFair(4)], ids=repr
)
@pytest.mark.parametrize("name", list(UTILITIES)[:5])
def test_the_same_under_a_budget_and_a_floor(name, welfare):
    mdp, utility = models.random(len(name)), UTILITIES[name]
    budget, floor = limits = binding_limits(mdp, utility, welfare, 1)
    optimum, prices = oracle.clarabel(mdp, utility, welfare, limits, duals=True)
    result = teamrl.solve(mdp, utility, welfare, constraints=limits)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=1e-5)
    assert optimum <= result.upper_bound + 1e-7
    assert (oracle.occupancy(mdp, result.policy) * budget.cost).sum() <= budget.limit * (1 + 1e-6)
    assert result.team_utilities[0] >= floor.at_least * (1 - 1e-6)
    np.testing.assert_allclose(result.shadow_prices, prices, rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("name", list(UTILITIES)[:5])
@pytest.mark.parametrize("constrained", [False, True])
def test_each_leximin_level_matches_clarabel_given_its_floors(name, constrained):
    base = models.random(3)
    rewards = base.rewards * np.array([1, 0.2, 3])[base.teams, None]
    mdp = teamrl.TeamMDP(base.transitions, rewards, base.teams, discount=0.5, initial=base.initial)
    utility = Imitation(TARGET / 5, 0.5) if name == "imitation" else UTILITIES[name]
    limits = binding_limits(mdp, utility, Leximin(), 2)[:constrained]
    result = teamrl.solve(mdp, utility, Leximin(), constraints=limits)
    assert result.status == "optimal"
    assert len(result.levels) > 1
    assert sorted(team for level in result.levels for team in level.teams) == [0, 1, 2]
    assert result.value == pytest.approx(result.levels[0].value, rel=1e-6)
    for level in result.levels:
        optimum = oracle.clarabel(mdp, utility, limits=limits, floors=level.floors)
        assert level.value == pytest.approx(optimum, rel=1e-5)
        assert level.gap <= 1e-6
        assert all(result.team_utilities[team] >= level.value for team in level.teams)
        for team, floor in level.floors.items():
            assert result.team_utilities[team] >= floor - 1e-6 * abs(floor)


def test_leximin_gives_teams_that_never_meet_their_own_optima():
    whole, parts = models.islands(0)
    result = teamrl.solve(whole, welfare=Leximin())
    own = [oracle.highs_max_min(part) * (i + 1) / 4 for i, part in enumerate(parts)]
    assert result.status == "optimal"
    np.testing.assert_allclose(result.team_utilities, own, rtol=1e-6)
    assert [level.teams for level in result.levels] == [[0], [1], [2], [3]]


def test_leximin_with_levels_that_need_huge_multipliers():
    mdp = models.line(9, 200, 10, 0.5)
    result = teamrl.solve(mdp, welfare=Leximin())
    assert result.status == "optimal" and len(result.levels) >= 3
    for level in result.levels:
        optimum = oracle.clarabel(mdp, floors=level.floors)
        assert level.value == pytest.approx(optimum, rel=1e-6)
        assert optimum <= level.upper_bound * (1 + 1e-8)
    # The multipliers are the last optimum's slope in its floors.
    lower = {team: floor - 1e-8 for team, floor in level.floors.items()}
    assert oracle.clarabel(mdp, floors=lower) - optimum > 100 * 1e-8


def test_leximin_stopped_early_still_bears_out_its_levels():
    mdp = models.line(9, 200, 10, 0.5)
    first = oracle.highs_max_min(mdp)
    whole = teamrl.solve(mdp, welfare=Leximin())
    result = teamrl.solve(mdp, welfare=Leximin(), max_iterations=whole.iterations - 12)
    assert result.status == "iteration_limit"
    assert result.value == pytest.approx(first, rel=1e-6)
    for level in result.levels:
        assert all(result.team_utilities[team] >= level.value for team in level.teams)


@pytest.mark.parametrize("welfare", [MaxMin(), Nash(), Leximin()], ids=repr)
def test_a_shared_utility_is_added_to_the_welfare(welfare):
    mdp = models.random(2)
    result = teamrl.solve(mdp, MeanVariance(5.0), welfare, shared=Coverage())
    assert result.status == "optimal"
    optimum = oracle.clarabel(mdp, MeanVariance(5.0), welfare, shared=Coverage())
    assert result.value == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("welfare", [Nash(), AlphaFair(2)], ids=repr)
def test_a_positive_start_is_found_or_its_absence_explained(welfare):
    mdp = models.random(4, low=-1.2)
    assert teamrl.evaluate(mdp, np.full((30, 3), 1 / 3)).team_utilities.min() < 0
    optimum = oracle.clarabel(mdp, None, welfare)
    assert teamrl.solve(mdp, welfare=welfare).value == pytest.approx(optimum, rel=2e-6)
    rewards = np.where((mdp.teams == 1)[:, None], -1.0, mdp.rewards)
    hopeless = teamrl.TeamMDP(mdp.transitions, rewards, mdp.teams, discount=0.9)
    with pytest.raises(teamrl.InputError, match=r"positive.*teams 0, 1 can get at most -0.7086"):
        teamrl.solve(hopeless, welfare=welfare)


class Greedy(Welfare):
    def __call__(self, utilities):
        return utilities.max()


class Spiteful(Welfare):
    def __call__(self, utilities):
        return utilities[0] - utilities[1]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: AlphaFair(-1), "must not be negative"),
        (lambda: Utilitarian([1, -1, 1]), "must not be negative"),
        (lambda: Utilitarian([1, 1]), "2 weights for 3 teams"),
        (lambda: Utilitarian([0, 0, 0]), "not all 0"),
        (lambda: Gini([1, 2, 3]), "must not rise"),
        (Greedy, "not concave"),
        (Spiteful, "must not fall"),
    ],
)
def test_a_welfare_that_would_break_the_proof_is_refused(make, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.solve(models.random(0), welfare=make())


@pytest.mark.filterwarnings("error")
def test_nash_of_utilities_whose_ratio_overflows():
    value = form_of(Nash()).value(np.array([1e-300, 1e10]))
    assert value == pytest.approx(1e-145, rel=1e-12, abs=0)
