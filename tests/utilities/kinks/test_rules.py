"""Each way to spell a kink keeps its value, and is certified."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import teamrl
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.team_problem import TeamProblem
from teamrl.utilities.kinks.rules import RULES
from tests import models, oracle

MDP = models.random(2, states=12, teams=2)
CAP = torch.tensor(0.4, dtype=torch.float64)

# Convex penalties of x, what each state earns less a cap, and of its occupancy m. The key starts
# with the rule's name.
PENALTIES = {
    "abs": lambda x, m: abs(x),
    "abs in place": lambda x, m: x.clone().abs_(),
    "absolute": lambda x, m: torch.absolute(x),
    "relu": lambda x, m: torch.nn.ReLU()(x),
    "relu in place": lambda x, m: functional.relu(x + 0, inplace=True),
    "relu6": lambda x, m: -functional.relu6(6 + x),
    "leaky_relu": lambda x, m: functional.leaky_relu(x, 0.2),
    "hardtanh": lambda x, m: -functional.hardtanh(x, -50, 0),
    "clamp": lambda x, m: -torch.clamp(input=x, max=0),
    "clamp with a guard": lambda x, m: -(x + CAP).clamp(0, CAP),
    "clip": lambda x, m: x.clip(min=0),
    "clamp_min": lambda x, m: x.clamp_min(0),
    "clamp_max": lambda x, m: -x.clamp_max(0),
    "maximum": lambda x, m: torch.maximum(x, x.flip(0)),
    "minimum": lambda x, m: -torch.minimum(m, CAP),
    "fmax": lambda x, m: torch.fmax(x, -2 * x),
    "fmin": lambda x, m: -x.fmin(0 * CAP),
    "max": lambda x, m: m.max(0, keepdim=True)[0],
    "max of two": lambda x, m: x.max(other=x / 3),
    "min": lambda x, m: -x.min(),
    "amax": lambda x, m: m.amax((0, 1)),
    "amin": lambda x, m: -m.amin(axis=1),
    "amin with NumPy's integer": lambda x, m: -m.amin(np.int64(1)),
    "sort": lambda x, m: x.sort(descending=True)[0] * torch.linspace(1, 0, len(x)),
    "msort": lambda x, m: -x.msort()[:2],
    "topk": lambda x, m: -x.topk(2, largest=False).values,
    "kthvalue": lambda x, m: -x.kthvalue(1).values,
    "norm": lambda x, m: (m - CAP).norm(dim=1),
    "norm by hand": lambda x, m: (x**2).sum().sqrt(),
    "norm in place": lambda x, m: x.clone().square_().sum().sqrt(),
    "norm that is smoothed": lambda x, m: (1e-14 + x * x).sqrt(),
    "norm by a product": lambda x, m: (x @ x).sqrt(),
    "norm with weights": lambda x, m: (x**2 * torch.arange(len(x))).sum(0).sqrt(),
    "norm of two": lambda x, m: (x.square() + x.flip(0).square()) ** 0.5,
    "linalg_vector_norm": lambda x, m: torch.linalg.vector_norm(x, 1),
    "linalg_norm": lambda x, m: torch.linalg.norm(m - CAP, ord=1),
    "linalg_matrix_norm": lambda x, m: torch.linalg.matrix_norm(m - CAP),
    "dist": lambda x, m: torch.dist(x, x.flip(0), torch.inf),
    "hypot": lambda x, m: torch.hypot(x, x.flip(0)),
    "l1_loss": lambda x, m: 3 * functional.l1_loss(x, torch.zeros_like(x)),
    "std": lambda x, m: 3 * x.std(),
    "std by hand": lambda x, m: 3 * x.var().sqrt(),
    "where": lambda x, m: torch.where(x > 0, x, 0),
    "where as a method": lambda x, m: x.where(x >= 0, -x),
    "logsumexp": lambda x, m: (1e4 * x).logsumexp(0) / 1e4,
    "logsumexp with a mask": lambda x, m: (m + torch.tensor([0, -torch.inf, 0])).logsumexp(1),
    "logsumexp by hand": lambda x, m: (100 * x).exp().mean().log() / 100,
    "logsumexp of a cosh": lambda x, m: torch.log(2 * torch.cosh(100 * x)) / 100,
    "softplus by hand": lambda x, m: torch.log1p(torch.exp(100 * x)) / 100,
    "softplus with a sum": lambda x, m: torch.log(1 + (100 * x).exp_()) / 100,
    "logaddexp": lambda x, m: torch.logaddexp(50 * x, -50 * x) / 50,
    "softplus": lambda x, m: torch.nn.Softplus(1e6)(x),
    "softplus that is mild": lambda x, m: functional.softplus(x),
    "log_sigmoid": lambda x, m: -functional.logsigmoid(10 * x) / 10,
}


def utility_of(name):
    def utility(mu, reward):
        earned = (mu * reward).sum(1)
        return earned.sum() - PENALTIES[name](earned - CAP, mu).sum()

    return utility


def test_every_rule_is_tried():
    assert {name.split()[0] for name in PENALTIES} == set(RULES)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_rounded_function_keeps_its_value_and_lies_below_its_raised_tangent(name):
    problem = TeamProblem(model := TensorMDP(MDP), utility_of(name))
    written, rounded = problem.utility, problem.rounded.utility
    generator = torch.Generator().manual_seed(0)
    points = 0.6 * torch.rand(8, model.n_pairs, generator=generator, dtype=torch.float64)
    for mu, following in zip(points, points.roll(-1, 0), strict=True):
        values, slope = rounded.tangent(mu)
        torch.testing.assert_close(values, written.values(mu), rtol=1e-13, atol=1e-13)
        for other in points:
            rise = model.teams.sums(model.pairs.sum(slope * (other - mu)))
            assert (written.values(other) <= values + rounded.slack + rise + 1e-12).all()
        rounded.aim(torch.ones_like(values), 0.1, 0)
        rounded.trial(following, 1, torch.ones(2).numpy())
    assert not problem.doubts


@pytest.mark.parametrize("name", PENALTIES)
def test_each_spelling_is_certified_at_what_its_policy_earns(name):
    utility = utility_of(name)
    result = teamrl.solve(MDP, utility)
    assert result.status == "optimal", result.message
    mu, rewards = torch.tensor(oracle.occupancy(MDP, result.policy)), torch.tensor(MDP.rewards)
    earned = min(utility(mu[own], rewards[own]).item() for own in MDP.team_states())
    assert result.value == pytest.approx(earned, rel=1e-10)
