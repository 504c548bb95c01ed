import numpy as np
import pytest

import teamrl
from scripts.bench import families
from teamrl.constraints import Budget, Floor
from teamrl.core.clock import OutOfTime
from teamrl.solvers.cleaning.repair import Repair
from teamrl.utilities import Entropy, MeanVariance
from teamrl.welfare import Gini, Leximin, Nash, Utilitarian
from tests import models, oracle

MODELS = {
    **models.KINDS,
    "roads": lambda seed: families.roads(400, 12, seed=seed),
    "one start": lambda seed: families.roads(400, 4, layout="lattice", start=0, seed=seed),
    "queue": lambda seed: families.tandem(18, seed=seed),
    "inventory": lambda seed: families.inventory(15, mean=4, seed=seed),
    "maze": lambda seed: families.maze(10, seed=seed),
    "bandits": lambda seed: families.bandits(3, 3, seed=seed),
}


def extra_actions(result):
    return int((result.policy > 0).sum()) - len(result.policy)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", MODELS)
def test_a_linear_answer_mixes_in_no_more_states_than_there_are_teams(kind, seed):
    mdp = MODELS[kind](seed)
    result = teamrl.solve(mdp)
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, oracle.highs_max_min(mdp))
    assert extra_actions(result) <= mdp.n_teams
    assert (result.history[-1].value, result.history[-1].gap) == (result.value, result.gap)


def test_proximal_steps_end_on_a_clean_policy():
    mdp = models.random(0, 700, links=12)  # HiGHS would take many seconds
    result = teamrl.solve(mdp)
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, teamrl.solve(mdp, tol=1e-9).value)
    assert extra_actions(result) <= mdp.n_teams


@pytest.mark.parametrize("solver", ["egmm", "seg-admm"])
def test_the_papers_methods_give_clean_policies_too(solver):
    mdp = models.random(0, 12, discount=0.5)
    result = teamrl.solve(mdp, solver=solver, tol=1e-3)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.highs_max_min(mdp), rel=1e-3)
    assert extra_actions(result) <= mdp.n_teams


@pytest.mark.parametrize("welfare", [None, Utilitarian(), Gini(), Nash(), Leximin()], ids=repr)
def test_the_clean_policy_itself_meets_the_constraints_and_every_level(welfare):
    mdp = families.roads(150, 4, discount=0.9)
    cost = np.random.default_rng(0).random(mdp.rewards.shape) + mdp.rewards
    even = teamrl.evaluate(mdp, mdp.available / mdp.available.sum(1, keepdims=True))
    limits = [
        Budget(cost, (cost * even.occupancy.numpy()).sum()),
        Floor(int(even.team_utilities.argmax()), even.team_utilities.max().item()),
    ]
    result = teamrl.solve(mdp, welfare=welfare, constraints=limits)
    assert result.status == "optimal"
    assert extra_actions(result) <= mdp.n_teams + len(limits)
    mu = oracle.occupancy(mdp, result.policy)
    earned = oracle.team_values(mdp, mu)
    assert result.team_utilities.numpy() == pytest.approx(earned, rel=1e-10)
    assert (cost * mu).sum() <= limits[0].limit * (1 + 1e-6)
    assert earned[limits[1].team] >= limits[1].at_least * (1 - 1e-6)
    assert result.value == pytest.approx(oracle.clarabel(mdp, None, welfare, limits), rel=1e-6)
    for level in result.levels:
        least = np.delete(earned, list(level.floors)).min()
        assert least >= level.value * (1 - 1e-12)
        assert level.value >= level.upper_bound * (1 - 1e-6)


def test_a_weighted_leximin_is_cleaned_in_the_users_units():
    mdp, weights = families.roads(150, 4, discount=0.9), np.array([30.0, 10, 20, 50])
    result = teamrl.solve(mdp, welfare=Leximin(weights))
    assert result.status == "optimal"
    assert extra_actions(result) <= mdp.n_teams
    reached = oracle.team_values(mdp, oracle.occupancy(mdp, result.policy)) / weights
    for level in result.levels:
        assert np.delete(reached, list(level.floors)).min() >= level.value * (1 - 1e-12)
        assert level.value >= level.upper_bound * (1 - 1e-6)
    assert result.history[-1].value == result.levels[-1].value


@pytest.mark.parametrize("kind", ["block", "roads"])
def test_a_curved_utility_keeps_its_real_mixing_and_no_more(kind):
    mdp = MODELS[kind](0)
    beta = oracle.binding_beta(mdp)
    result = teamrl.solve(mdp, MeanVariance(beta))
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, oracle.clarabel(mdp, MeanVariance(beta)), beta)
    assert mdp.n_teams < extra_actions(result) < mdp.available.sum() - mdp.n_states
    assert result.occupancy[result.policy > 0].min() > 1e-6 * result.occupancy.sum(1).mean()


@pytest.mark.parametrize("weight", [0.02, 1])
def test_entropy_keeps_every_action(weight):
    mdp = models.masked(0)
    result = teamrl.solve(mdp, Entropy(weight))
    assert result.status == "optimal"
    assert ((result.policy > 0).numpy() == mdp.available).all()


def test_a_state_that_is_never_visited_gets_its_best_action():
    mdp = models.deterministic(0)
    result = teamrl.solve(mdp)
    rewards = mdp.rewards * result.team_weights.numpy()[mdp.teams, None]
    values = np.zeros(mdp.n_states)
    for _ in range(300):
        q = rewards + mdp.discount * (mdp.transitions @ values).reshape(rewards.shape)
        values = q.max(1)
    unvisited = mdp.reachable().states[result.occupancy[mdp.reachable().states].sum(1) == 0]
    assert len(unvisited) > mdp.n_states / 2
    assert (q * result.policy.numpy()).sum(1)[unvisited] == pytest.approx(values[unvisited], 1e-3)


@pytest.mark.parametrize("trouble", [None, OutOfTime, KeyboardInterrupt])
def test_the_uncut_policy_stands_if_no_clean_one_is_found(monkeypatch, trouble):
    def fail(*_):
        if trouble:
            raise trouble

    monkeypatch.setattr(Repair, "by", fail)
    monkeypatch.setattr("teamrl.solvers.cleaning.cleaner.RETRIES", 0)
    mdp = MODELS["roads"](0)
    result = teamrl.solve(mdp)
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, oracle.highs_max_min(mdp))
    assert extra_actions(result) > mdp.n_states


def test_further_steps_make_a_cut_possible_without_a_repair(monkeypatch):
    monkeypatch.setattr(Repair, "by", lambda *_: None)
    mdp = MODELS["roads"](0)
    result = teamrl.solve(mdp)
    assert result.status == "optimal"
    oracle.assert_sound(mdp, result, oracle.highs_max_min(mdp))
    assert extra_actions(result) <= 2 * mdp.n_teams


def test_a_clean_policy_is_a_good_warm_start():
    mdp = MODELS["roads"](0)
    cold = teamrl.solve(mdp)
    warm = teamrl.solve(mdp, warm_start=cold)
    assert warm.status == "optimal"
    assert warm.iterations < cold.iterations
    assert extra_actions(warm) <= mdp.n_teams
