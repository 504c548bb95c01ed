"""Concave functions that break what the rounded bound assumes must never get a false one."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import teamrl
from teamrl.constraints import Floor
from teamrl.solvers.team_problem import TeamProblem
from teamrl.utilities import Capped
from teamrl.utilities.kinks.rules import RULES
from teamrl.utilities.kinks.smooth import SMOOTH
from teamrl.welfare import Leximin
from tests import models

# One state, in which e is anything from 0 to 10. So a grid finds the optimum.
ONE = teamrl.TeamMDP(np.ones((2, 1)), np.array([[0.0, 1.0]]), [0], discount=0.9)
GRID = torch.linspace(0, 10, 101, dtype=torch.float64)[:, None]


def cancelled(excess):
    """A cap at 6 that is mostly given back, by a `relu(e - 6)` in disguise. The best e is 10."""
    return lambda e: e.clamp(max=6) + 0.9 * excess(e) - 0.7 * e


def with_one_comparison(e):
    over = e > 6
    return torch.where(over, 6, e) + 0.9 * (e - 6) * over - 0.7 * e


def by_indices(e):
    both = torch.cat([e, 0 * e + 6])
    least, index = both.min(0)
    return least + 0.9 * both[1 - index] - 0.7 * e


class OwnRelu(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.over = x > 0
        return x.relu()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.over


HIDDEN = {
    "a comparison that is also a mask": with_one_comparison,
    "a mask under no_grad": cancelled(lambda e: (e - 6) * torch.no_grad()(torch.gt)(e, 6)),
    "a mask of a detached value": cancelled(lambda e: (e - 6) * (e.detach() > 6)),
    "a mask of an item": cancelled(lambda e: (e - 6) * (e.item() > 6)),
    "an equality": cancelled(lambda e: (e - 6) * ((e - 6).relu() != 0)),
    "a where of constants": cancelled(lambda e: (e - 6) * torch.where(e > 6, 1, 0)),
    "indices": by_indices,
    "an operation with no rule": cancelled(lambda e: functional.rrelu(e - 6, 0, 0)),
    "a Function": cancelled(lambda e: OwnRelu.apply(e - 6)),
    "convex in the kink": lambda e: 0.9 * e - ((e - 7) ** 2).clamp(min=1).sqrt(),
    "convex inside the kink": lambda e: e.square().clamp(max=36).sqrt() - e / 2,
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("iterations", [6, 25])
def test_the_bound_holds(name, iterations):
    function = HIDDEN[name]
    optimum = max(function(e).item() for e in GRID)
    result = teamrl.solve(ONE, lambda mu, r: function((mu * r).sum(1)), max_iterations=iterations)
    assert result.upper_bound >= optimum - 1e-12


def test_a_floor_that_can_be_met_is_not_called_infeasible():
    result = teamrl.solve(
        ONE, lambda mu, r: with_one_comparison((mu * r).sum(1)), constraints=[Floor(0, 2.55)]
    )
    assert result.value == pytest.approx(2.6)


def test_a_later_doubt_withdraws_the_bounds_of_earlier_levels(monkeypatch):
    doubts = []
    monkeypatch.setattr(TeamProblem, "doubts", property(lambda _: doubts))

    def doubt_late(record):
        if record.stage == "level 2":
            doubts[:] = [("The utility", "minimum")]

    mdp = models.islands(0)[0]
    result = teamrl.solve(mdp, Capped(0.3), Leximin(), callback=doubt_late, max_iterations=40)
    assert doubts and result.status == "iteration_limit"
    assert result.upper_bound == result.levels[0].upper_bound == np.inf


@pytest.mark.parametrize(
    "penalty",
    [lambda e: (e[e > 0.25] - 0.25).norm(), lambda e: x.abs() if (x := e.sum() - 2.2) > 0 else 0],
)
def test_kinks_may_come_and_go(penalty):
    result = teamrl.solve(models.random(0), lambda mu, r: (e := (mu * r).sum(1)).sum() - penalty(e))
    assert result.status == "optimal"


def test_usual_tensor_work_beside_a_kink_raises_no_doubt():
    def utility(mu, reward, team):
        earned = torch.einsum("sa,sa->s", mu * team.mask, reward).to(mu.dtype).clone()
        earned[0] += 0 * len(mu) * mu.T.contiguous()[0, 0]
        stacked = torch.stack([earned, 1 - 2 / (2 + earned)], -1).reshape(mu.shape[0], -1)
        return torch.cat([stacked.clamp(max=0.3).flatten(), torch.zeros_like(earned)]).sum()

    assert teamrl.solve(models.random(0), utility).status == "optimal"


def test_only_smooth_functions_both_have_a_rule_and_may_run_without():
    assert SMOOTH & set(RULES) == {"logsumexp", "logaddexp", "softplus", "log_sigmoid"}
