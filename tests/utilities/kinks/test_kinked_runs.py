"""Runs with kinks and sharp bends, against CVXPY."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import teamrl
from scripts.bench import families
from scripts.bench.instances import CAPPED, cap_value
from scripts.sweeps.cases import case
from scripts.sweeps.judging import Verdict, judge
from teamrl.solvers.pmm import costs
from teamrl.utilities import Capped
from tests import models, oracle

MDP = models.random(0)
STOCK = families.inventory(20, 2, mean=5)
CAP = 0.15


@dataclass
class OfEarnings:
    """A function of what each state earns, and its twin."""

    written: Any
    twin: Any

    def __call__(self, mu, reward):
        return self.written((mu * reward).sum(1))

    def in_cvxpy(self, mu, reward):
        return self.twin(cp.sum(cp.multiply(mu, reward), 1))


def capped(e, cap=CAP):
    return cp.sum(cp.minimum(e, cap))


def assert_optimal(mdp, utility, accuracy=1e-8):
    result, optimum = teamrl.solve(mdp, utility), oracle.clarabel(mdp, utility, accuracy=accuracy)
    assert result.status == "optimal", result.message
    assert result.value - accuracy * abs(optimum) <= optimum
    assert optimum <= result.upper_bound + accuracy * abs(optimum)


def test_capped_stock():
    utility = OfEarnings(lambda e: e.clamp(max=10).sum(), lambda e: capped(e, 10))
    assert_optimal(STOCK, utility)


@pytest.mark.parametrize("k", [4, 100])
def test_a_softplus_converges(k):
    utility = OfEarnings(
        lambda e: (10 - softplus(k * (10 - e), threshold=40) / k).sum(),
        lambda e: cp.sum(10 - cp.logistic(k * (10 - e)) / k),
    )
    assert_optimal(STOCK, utility, accuracy=1e-7)


@pytest.mark.parametrize("k", [1e4, 1e9])
def test_a_softplus_too_sharp_for_clarabel_is_next_to_the_cap(k):
    utility = OfEarnings(lambda e: (10 - softplus(10 - e, k)).sum(), None)
    result, hard = teamrl.solve(STOCK, utility), oracle.highs_capped(STOCK, np.full(21, 10.0))
    assert result.status == "optimal"
    assert hard - 21 * np.log(2) / k <= result.upper_bound
    assert result.value <= hard


def test_a_softplus_written_by_hand():
    utility = OfEarnings(
        lambda e: (10 - torch.log1p(torch.exp(5 * (10 - e))) / 5).sum(),
        lambda e: cp.sum(10 - cp.logistic(5 * (10 - e)) / 5),
    )
    assert_optimal(STOCK, utility, accuracy=1e-7)


def test_a_bend_that_no_rule_knows_converges_by_shorter_steps():
    utility = OfEarnings(
        lambda e: (CAP + torch.sigmoid(1000 * (e - CAP)).log() / 1000).sum(),
        lambda e: cp.sum(CAP - cp.logistic(1000 * (CAP - e)) / 1000),
    )
    assert_optimal(MDP, utility, accuracy=1e-7)


def test_a_distance_from_a_target():
    utility = OfEarnings(
        lambda e: (e - (e - 0.2).abs()).sum(), lambda e: cp.sum(e - cp.abs(e - 0.2))
    )
    assert_optimal(families.bandits(3, 3), utility)


def test_thousands_of_caps_take_few_steps():
    """With no limit on how far a step passes a cap, it took hundreds."""
    mdp = families.roads(3000, 10, seed=2)
    result = teamrl.solve(mdp, Capped(cap_value(CAPPED, mdp)), max_iterations=50)
    assert result.status == "optimal"


@pytest.mark.parametrize("excess", [lambda x: x.relu() ** 2, lambda x: x.clamp(min=0).square()])
def test_a_squared_hinge_is_smooth(excess):
    mdp = families.roads(3000, 10, seed=2)
    cap = cap_value(CAPPED, mdp)
    utility = OfEarnings(lambda e: (e - excess(e - cap) / cap).sum(), None)
    assert teamrl.solve(mdp, utility, max_iterations=60).status == "optimal"


def test_a_capped_policy_has_no_dust():
    mdp = families.roads(1500, 5, seed=1)
    policy = teamrl.solve(mdp, Capped(cap_value(CAPPED, mdp))).policy
    assert ((policy > 0) & (policy < 1e-4)).sum() < 15


def test_kinks_need_no_factor(monkeypatch):
    monkeypatch.setattr(costs, "factored_step", lambda problem: np.inf)
    assert_optimal(MDP, OfEarnings(lambda e: e.clamp(max=0.3).sum(), lambda e: capped(e, 0.3)))


def test_a_root_of_what_states_with_no_reward_earn():
    paid = np.arange(MDP.n_states) % 3 > 0
    mdp = teamrl.TeamMDP(MDP.transitions, MDP.rewards * paid[:, None], MDP.teams, discount=0.9)

    class Root(OfEarnings):
        def in_cvxpy(self, mu, reward):
            return cp.sum(cp.sqrt(cp.sum(cp.multiply(mu, reward), 1)[reward.any(1)]))

    assert_optimal(mdp, Root(lambda e: e.sqrt().sum(), None))


def test_a_deviation_so_costly_that_the_states_tie():
    utility = OfEarnings(
        lambda e: e.sum() - 100 * e.std(correction=0),
        lambda e: cp.sum(e) - 100 * cp.norm2(e - cp.mean(e)) / e.size**0.5,
    )
    assert_optimal(MDP, utility)


def test_a_function_under_torch_func_runs_as_written():
    each = torch.func.vmap(lambda x: torch.log1p(x).clamp(max=50))
    assert_optimal(MDP, OfEarnings(lambda e: each(e).sum(), lambda e: cp.sum(cp.log1p(e))))


# Each is concave. It comes with its twin, the operation to name, and a word of the advice.
UNCERTIFIED = {
    "mask": (lambda e: (e * (e < CAP) + CAP * (e >= CAP)).sum(), capped, "a comparison", "minimum"),
    "Python's min": (lambda e: sum(min(x, CAP + 0 * x) for x in e), capped, "a comparison", "min"),
    "sign": (lambda e: (e + CAP - (e - CAP) * (e - CAP).sign()).sum() / 2, capped, "sign", "abs"),
    "kinks that cancel": (
        lambda e: (e - 2 * (e - CAP).relu() + (e - CAP).clamp(min=0)).sum(),
        capped,
        "clamp",
        "can only lower it",
    ),
}


@pytest.mark.parametrize("name", UNCERTIFIED)
def test_a_kink_that_cannot_be_certified_gets_a_good_policy_a_true_bound_and_advice(name):
    written, twin, operation, advice = UNCERTIFIED[name]
    mdp, utility = models.random(1, states=24, discount=0.85), OfEarnings(written, twin)
    result, optimum = teamrl.solve(mdp, utility), oracle.clarabel(mdp, utility)
    assert optimum * 0.99 <= result.value <= optimum + 1e-8 <= result.upper_bound + 2e-8
    assert result.status == "iteration_limit"
    assert f"has a kink in {operation} that cannot be certified" in result.message
    assert advice in result.message.split("cannot be certified")[1]


def test_an_unknown_kink_across_states_keeps_true_bounds():
    utility = OfEarnings(lambda e: e.cummin(0).values[-1], cp.min)
    result = teamrl.solve(MDP, utility)
    assert result.value <= oracle.clarabel(MDP, utility) <= result.upper_bound
    assert "has a kink in cummin" in result.message


@pytest.mark.parametrize("seed", [715, 836])
def test_a_cap_far_below_what_is_earned(seed):
    """Its rounding is no sign of convexity, and a wide kink under a root is no overshoot."""
    finding = judge(case(seed))
    # The status is optimal in either case, but Clarabel cannot resolve a welfare of 1e-10.
    assert finding.verdict in (Verdict.OPTIMAL, Verdict.NO_ORACLE), str(finding)


def test_a_kink_that_raises_the_utility_is_not_concave():
    with pytest.raises(teamrl.InputError, match="is not concave"):
        teamrl.solve(MDP, OfEarnings(lambda e: e.clamp(min=CAP).sum(), None))
