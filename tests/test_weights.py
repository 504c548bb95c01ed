"""Weights on the teams: a list, a dict by name, or their sizes."""

import numpy as np
import pytest
import torch

import teamrl
from teamrl.constraints import Budget, Floor
from teamrl.utilities import Entropy, Linear
from teamrl.welfare import Gini, Leximin, MaxMin, Utilitarian
from tests import models, oracle
from tests.cli.harness import CLINIC, in_an_empty_folder, no_pictures, refusal, train, write  # noqa: F401
from tests.test_welfare import Coverage

NAMES, SIZES, WEIGHTS = ["a", "b", "c"], [4, 10, 16], [1.0, 2.0, 5.0]


def named():
    base = models.random(3)
    teams = np.repeat(NAMES, SIZES)
    return teamrl.TeamMDP(base.transitions, base.rewards, teams, discount=0.8)


@pytest.mark.parametrize("shared", [None, Coverage()], ids=["alone", "shared"])
@pytest.mark.parametrize("utility", [Linear(), Entropy(0.1)], ids=repr)
def test_a_weighted_max_min_matches_clarabel(utility, shared):
    mdp, welfare = named(), MaxMin(WEIGHTS)
    result = teamrl.solve(mdp, utility, welfare, shared=shared)
    optimum = oracle.clarabel(mdp, utility, welfare, shared=shared)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=2e-6)
    assert result.history[-1].value == pytest.approx(optimum, rel=2e-6)
    assert all(optimum <= row.upper_bound * (1 + 1e-8) for row in [result, *result.history])


def test_multipliers_are_slopes_in_the_users_units():
    mdp, welfare = named(), MaxMin(WEIGHTS)
    cost, free = (
        np.random.default_rng(0).random(mdp.rewards.shape),
        teamrl.solve(mdp, None, welfare),
    )
    limits = [Budget(cost, 0.9 * (free.occupancy.numpy() * cost).sum()), Floor("a", 0.5)]
    result = teamrl.solve(mdp, None, welfare, constraints=limits)
    _, prices = oracle.clarabel(mdp, None, welfare, limits, duals=True)
    assert prices[0] > 0
    np.testing.assert_allclose(result.shadow_prices, prices, rtol=1e-3, atol=1e-6)
    assert float(free.team_weights @ free.team_utilities) == pytest.approx(free.value, rel=1e-5)
    assert free.value == pytest.approx(float(welfare(free.team_utilities)), rel=1e-12)


@pytest.mark.parametrize("kind", [MaxMin, Leximin])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_weights_changes_only_the_values(kind, unit):
    plain, scaled = (teamrl.solve(named(), None, kind(np.array(WEIGHTS) * k)) for k in (1, unit))
    assert scaled.status == "optimal"
    assert scaled.value * unit == pytest.approx(plain.value, rel=1e-6)
    assert scaled.upper_bound - scaled.value <= 1e-6 * scaled.upper_bound


@pytest.mark.parametrize("weights", [[1e-6, 1, 1], [1, 1e6, 1], [1e-4, 1, 1e4]], ids=str)
def test_weights_of_very_different_sizes(weights):
    result = teamrl.solve(named(), None, MaxMin(weights))
    assert result.status == "optimal"
    relative = MaxMin(np.array(weights) / max(weights))
    assert result.value * max(weights) == pytest.approx(
        oracle.clarabel(named(), None, relative), rel=2e-6
    )


@pytest.mark.parametrize("kind", [MaxMin, Leximin, Utilitarian])
def test_names_and_sizes_give_what_the_list_gives(kind):
    listed = teamrl.solve(named(), None, kind(SIZES))
    for weights in ("size", {"c": 16, "a": 4, "b": 10}):
        assert teamrl.solve(named(), None, kind(weights)).value == listed.value
        assert hash(kind(weights)) == hash(kind(weights))


@pytest.mark.parametrize("solver", ["egmm", "seg-admm"])
def test_the_papers_methods_take_weights(solver):
    result = teamrl.solve(named(), None, MaxMin("size"), solver=solver, tol=1e-3)
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(named(), None, MaxMin(SIZES)), rel=1e-3)


def test_a_warm_start_from_a_weighted_result_saves_steps():
    mdp, welfare = models.block(0, 400), MaxMin(np.linspace(1, 1.3, models.block(0, 400).n_teams))
    cold = teamrl.solve(mdp, None, welfare)
    assert teamrl.solve(mdp, None, welfare, warm_start=cold).iterations < cold.iterations


def test_the_summary_and_the_notice_speak_of_the_ratios():
    result = teamrl.solve(named(), None, MaxMin([1, 1, 100]))
    assert str(result).split("\n")[0].split()[:4] == ["team", "utility", "weight", "utility/weight"]
    assert f"Team 'c' holds the max-min at {result.value:.6g}" in result.notices[-1]


def test_a_team_left_out_of_utilitarians_weights_gets_1_and_a_notice():
    result = teamrl.solve(named(), None, Utilitarian({"b": 3}))
    assert result.team_weights.tolist() == [1, 3, 1]
    assert "leave out teams 'a', 'c'" in result.notices[-1]


@pytest.mark.parametrize(
    ("kind", "weights", "cause"),
    [
        (MaxMin, [1, 0, 1], "above 0"),
        (Leximin, {"a": 1, "b": -1, "c": 1}, "team 'b' must be above 0"),
        (MaxMin, [1, float("nan"), 1], "finite"),
        (MaxMin, {"a": "x"}, "finite number"),
        (MaxMin, [1, 2], "2 weights for 3 teams"),
        (MaxMin, [1, 1, 1e200], "Rescale"),
        (MaxMin, "sizes", "or 'size'"),
        (MaxMin, {"a": 1, "b": 1}, "leave out team 'c'"),
        (MaxMin, {}, "leave out teams"),
        (Utilitarian, {"a": 1, "bb": 1}, "Unknown team 'bb'"),
        (Utilitarian, {"a": 0, "b": 0, "c": 0}, "not all 0"),
        (Gini, "size", "numbers"),
    ],
)
def test_bad_weights_are_refused(kind, weights, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.solve(named(), None, kind(weights))


def test_weights_that_need_a_model_cannot_be_called_without_one():
    with pytest.raises(teamrl.InputError, match="need a model"):
        MaxMin("size")(torch.ones(3))


@pytest.mark.usefixtures("no_pictures")
def test_weights_in_a_config_in_set_and_in_a_resumed_run():
    config = write(
        "c.yaml", "env: karate\nwelfare: {name: leximin, weights: {Officer: 3, Mr. Hi: 1}}"
    )
    expected = teamrl.solve(teamrl.envs.karate(), None, Leximin([1, 3])).value
    record = train(config, "--out", "whole")
    assert record["value"] == pytest.approx(expected, rel=1e-6)
    assert record["welfare_weights"] == {"Mr. Hi": 1, "Officer": 3}
    assert train("whole/config.yaml", "--out", "again")["value"] == record["value"]
    by_size = (CLINIC, "--set", "welfare.weights=size")
    assert (
        train(*by_size, "--max-iterations", 2, "--out", "run", status=3)["status"]
        == "iteration_limit"
    )
    assert "welfare changed" in refusal("train", CLINIC, "--out", "run", "--resume")
    resumed = train("--out", "run", "--resume")
    assert resumed["value"] == pytest.approx(train(*by_size)["value"], rel=1e-6)
    assert "leave out" in refusal("train", CLINIC, "--set", "welfare.weights={hills: 2}")
