import math

import numpy as np
import pytest

import teamrl
from teamrl.constraints import Budget, Floor
from teamrl.utilities import MeanVariance
from teamrl.welfare import Utilitarian
from tests import models, oracle

MDP = models.random(7)
COST = np.random.default_rng(7).random((30, 3))
BEST = [teamrl.solve(MDP, welfare=Utilitarian(np.eye(3)[i])).value for i in range(3)]


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_a_shadow_price_is_the_slope_of_the_optimum(unit):
    def run(limit):
        return teamrl.solve(MDP, MeanVariance(5), constraints=[Budget(COST * unit, limit * unit)])

    slope = (run(3.52).value - run(3.48).value) / 0.04
    assert slope > 0.01
    assert run(3.5).shadow_prices.item() * unit == pytest.approx(slope, rel=0.02)


def test_a_slack_constraint_costs_nothing():
    result = teamrl.solve(MDP, constraints=[Budget(COST, 100), Floor(1, -5)])
    assert result.value == pytest.approx(oracle.highs_max_min(MDP), rel=1e-6)
    assert result.shadow_prices.tolist() == [0, 0]


@pytest.mark.parametrize("beta", [0, 20])
def test_a_budget_of_zero_forbids_actions(beta):
    banned = np.tile([1.0, 0, 0], (30, 1))
    result = teamrl.solve(MDP, MeanVariance(beta), constraints=[Budget(banned, 0)])
    without = teamrl.TeamMDP(
        MDP.transitions,
        MDP.rewards,
        MDP.teams,
        discount=0.9,
        initial=MDP.initial,
        available=1 - banned,
    )
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(without, MeanVariance(beta)), rel=2e-6)


def test_a_floor_at_the_most_that_a_team_can_get_is_met():
    result = teamrl.solve(MDP, constraints=[Floor(0, BEST[0])])
    assert result.status == "optimal"
    assert result.team_utilities[0] == pytest.approx(BEST[0], rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "named", "innocent"),
    [
        ([Budget(COST, 0.5, "fuel"), Floor(0, 0.1)], ["budget fuel"], "floor"),
        ([Budget(COST, 9), Floor(2, 1.001 * BEST[2])], ["floor on team 2"], "budget"),
        (
            [Floor(0, 0.95 * BEST[0]), Budget(COST, 9), Floor(1, 0.95 * BEST[1])],
            ["floor on team 0", "floor on team 1"],
            "budget",
        ),
    ],
)
def test_an_impossible_set_is_proven_so_and_named(limits, named, innocent):
    assert oracle.clarabel(MDP, limits=limits) == -math.inf
    result = teamrl.solve(MDP, constraints=limits)
    assert (result.status, result.value) == ("infeasible", -math.inf)
    assert result.violation > 1e-6
    assert all(name in result.message for name in named)
    assert innocent not in result.message


def test_a_run_stopped_before_it_is_feasible_claims_no_value():
    limits = [Floor(0, 0.999 * BEST[0])]
    result = teamrl.solve(MDP, constraints=limits, max_iterations=1)
    assert (result.status, result.value) == ("iteration_limit", -math.inf)
    assert oracle.clarabel(MDP, limits=limits) <= result.upper_bound < math.inf


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Floor("north", 1), "Unknown team 'north'"),
        (lambda: Floor(0, math.nan), "finite"),
        (lambda: Budget(COST[:5], 1), r"shape \(5, 3\)"),
        (lambda: Budget(COST * math.inf, 1), "finite"),
    ],
)
def test_bad_constraints_name_their_cause(make, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.solve(MDP, constraints=[make()])
