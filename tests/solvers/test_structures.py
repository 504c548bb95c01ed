"""Models with the shapes of real ones, of a few thousand states, against HiGHS and Clarabel."""

from functools import cache

import numpy as np
import pytest

import teamrl
from scripts.bench import families
from teamrl.constraints import Budget, Floor
from teamrl.utilities import Entropy, MeanVariance
from teamrl.welfare import Gini, Nash, Utilitarian
from tests import oracle

MODELS = {
    "roads": lambda: families.roads(3000, 12, seed=3),
    "roads from one start": lambda: families.roads(2000, 4, start=0, discount=0.999, seed=4),
    "slippery roads": lambda: families.roads(2000, 30, slip=0.1, seed=5),
    "hubs": lambda: families.hubs(3000, 15, 6, seed=1),
    "queues": lambda: families.tandem(45, seed=1),
    "forest": lambda: families.forest(3000, seed=1),
    "lake": lambda: families.lake(45, seed=1),
    "maze": lambda: families.maze(45, seed=1),
    "layers": lambda: families.layers(50, 40, seed=1),
    "savings": lambda: families.savings(100, seed=1),
}


@cache
def model(name):
    return MODELS[name]()


@pytest.mark.parametrize("name", MODELS)
def test_linear_utilities_match_highs(name):
    result = teamrl.solve(model(name))
    assert result.status == "optimal"
    oracle.assert_sound(model(name), result, oracle.highs_max_min(model(name)), slack=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_the_binding_beta_matches_clarabel(name):
    mdp = model(name)
    if name == "lake":  # from one start Clarabel falls 1e-3 short, even of HiGHS at β = 0
        mdp = mdp.replace(initial=np.full(mdp.n_states, 1 / mdp.n_states))
    utility = MeanVariance(oracle.binding_beta(mdp))
    result = teamrl.solve(mdp, utility)
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, oracle.clarabel(mdp, utility), utility.beta, slack=1e-7)


@pytest.mark.parametrize("name", ["roads", "hubs"])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("welfare", [Gini(), Nash(), Utilitarian()], ids=repr)
def test_other_welfares_match_clarabel(name, curved, welfare):
    mdp = model(name)
    utility = MeanVariance(0.01 * oracle.binding_beta(mdp) * curved)  # Nash needs positive values
    result = teamrl.solve(mdp, utility, welfare)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(mdp, utility, welfare), rel=1.2e-6)


def test_entropy_matches_clarabel():
    mdp = families.roads(1000, 5, seed=2)
    result = teamrl.solve(mdp, Entropy(0.05))
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(mdp, Entropy(0.05)), rel=1.2e-6)


@pytest.mark.parametrize("name", ["roads", "hubs", "queues", "layers"])
def test_a_budget_binds_at_its_price_and_a_slack_floor_is_free(name):
    mdp = model(name)
    cost = np.random.default_rng(0).random(mdp.rewards.shape)
    free = teamrl.solve(mdp)
    spent = float((free.occupancy.numpy() * cost).sum())
    limits = [Budget(cost, 0.95 * spent), Floor(mdp.team_names[0], free.value - abs(free.value))]
    optimum, prices = oracle.clarabel(mdp, limits=limits, duals=True)
    result = teamrl.solve(mdp, constraints=limits)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=2e-6)
    assert (oracle.occupancy(mdp, result.policy) * cost).sum() <= 0.95 * spent * (1 + 1e-6)
    assert result.shadow_prices[0] == pytest.approx(prices[0], rel=0.02)
    assert result.shadow_prices[1] == 0
