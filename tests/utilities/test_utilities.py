import numpy as np
import pytest
import torch

import teamrl
from teamrl import utilities
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.team_problem import TeamProblem
from teamrl.utilities import Entropy, Imitation, Linear, MeanVariance
from teamrl.welfare import Utilitarian
from tests import models, oracle

MDP = models.random(0)
# Masks, a terminal state and states that are never reached: all have occupancy 0.
SPARSE = models.deterministic(3)
HOLES = teamrl.TeamMDP(
    SPARSE.transitions,
    SPARSE.rewards,
    SPARSE.teams,
    discount=0.9,
    initial=SPARSE.initial,
    available=np.arange(180).reshape(60, 3) % 4 > 0,
    terminal=[SPARSE.transitions.indices[1]],
)
TARGET = np.random.default_rng(0).random((60, 3)) / 9


def as_function(utility):
    if isinstance(utility, Imitation):
        return lambda mu, reward, team: utility(mu, reward, team)
    return lambda mu, reward: utility(mu, reward)


@pytest.mark.parametrize(
    "utility", [Linear(), MeanVariance(3.0), Entropy(0.3), Imitation(TARGET, 2.0)], ids=repr
)
@pytest.mark.parametrize("columns", [2, 12])
def test_vectorised_values_and_derivatives_match_autograd(utility, columns):
    model = TensorMDP(HOLES)
    assert model.n_states < 60
    fast, plain = TeamProblem(model, utility), TeamProblem(model, as_function(utility))
    generator = torch.Generator().manual_seed(0)
    mu, *directions = torch.rand(
        1 + columns, model.n_pairs, dtype=torch.float64, generator=generator
    )
    weights, x = np.array([0.2, 1.0, 0.5]), torch.stack(directions, 1)
    np.testing.assert_allclose(fast.outcomes(mu), plain.outcomes(mu), rtol=1e-12)
    torch.testing.assert_close(fast.tangent(mu).slope, plain.tangent(mu).slope)
    products = [problem.curvature(mu, weights).times(x) for problem in (fast, plain)]
    torch.testing.assert_close(*products)


def test_a_built_in_with_no_closed_form_does_not_pass_for_linear(monkeypatch):
    class Root:
        def __call__(self, mu, reward):
            return (mu * reward).sum().sqrt()

    monkeypatch.setattr("teamrl.utilities.checking.BUILT_IN", (Root,))
    with pytest.raises(NotImplementedError, match="Root"):
        teamrl.solve(HOLES, Root())


@pytest.mark.parametrize("utility", [Entropy(0.3), Imitation(TARGET, 2.0)], ids=repr)
def test_occupancies_of_zero_are_handled(utility):
    result = teamrl.solve(HOLES, utility, Utilitarian())
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(HOLES, utility, Utilitarian()), rel=2e-6)


def test_a_formula_that_is_nan_at_zero_takes_its_limit():
    def entropy(mu, reward):
        return (mu * reward).sum() - 0.3 * (mu * mu.log()).sum()

    own, built_in = (teamrl.solve(HOLES, u, Utilitarian()) for u in (entropy, Entropy(0.3)))
    assert own.status == "optimal"
    assert own.value == pytest.approx(built_in.value, rel=2e-6)


def test_an_infinite_gradient_at_zero_matches_its_closed_form():
    # One state: μ sums to 10, and Σ rₐ√μₐ peaks at √10 · ‖r‖.
    mdp = teamrl.TeamMDP([[1.0]] * 3, [[1.0, 2.0, 0.0]], discount=0.9)
    result = teamrl.solve(mdp, lambda mu, reward: (reward * mu.sqrt()).sum())
    assert result.status == "optimal"
    assert result.value == pytest.approx(50**0.5, rel=1e-6)


@pytest.mark.parametrize("binding", [False, True])
def test_the_papers_utility_as_a_function_gives_the_built_in_answer(binding):
    mdp = models.block(0, 1200)
    utility = MeanVariance(oracle.binding_beta(mdp) if binding else 0.2)
    own, built_in = teamrl.solve(mdp, as_function(utility)), teamrl.solve(mdp, utility)
    assert own.status == "optimal"
    assert own.value == pytest.approx(built_in.value, rel=1e-6)
    assert own.iterations <= built_in.iterations + 3


def test_a_utility_that_links_all_states_matches_clarabel():
    import cvxpy as cp

    mixing = np.random.default_rng(1).normal(size=(12, 30))

    class Dense:
        def __call__(self, mu, reward):
            return (mu * reward).sum() - (torch.tensor(mixing) @ mu.flatten()).square().sum()

        def in_cvxpy(self, mu, reward):
            return cp.sum(cp.multiply(mu, reward)) - cp.sum_squares(mixing @ cp.vec(mu, order="C"))

    result = teamrl.solve(MDP, Dense())
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(MDP, Dense()), rel=2e-6)


def test_a_utility_can_ask_for_its_team():
    seen = {}

    def utility(mu, reward, team):
        seen[team.name] = (team.states.tolist(), team.mask.shape == mu.shape)
        return (mu * reward).sum()

    teamrl.solve(MDP, utility, max_iterations=1)
    assert seen == {i: (np.flatnonzero(MDP.teams == i).tolist(), True) for i in range(3)}


def test_solving_works_where_the_caller_has_turned_autograd_off():
    utility = as_function(MeanVariance(9.0))
    with torch.inference_mode():
        result = teamrl.solve(MDP, utility)
        utilities.check(utility, MDP)
        again = teamrl.evaluate(MDP, result.policy, utility)
    assert result.status == "optimal"
    torch.testing.assert_close(again.team_utilities, result.team_utilities)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda mu, r: (mu * r).sum(1), r"scalar, but returned shape \(10,\)"),
        (lambda mu, r: (mu * r).sum().item(), "cut off from autograd"),
        (lambda mu, r: (mu.detach() * r).sum(), "cut off from autograd"),
        (lambda mu, r: torch.tensor(np.sum(mu.numpy())), "keep to torch"),
        (lambda mu, r: (mu * r).sum().float(), "float64"),
        (lambda mu, r: (mu - 1).log().sum(), "returns NaN at the occupancy of the uniform policy"),
        (lambda mu, r: mu.square().sum(), "not concave.*tangent there gives"),
        (lambda mu, r: (mu * r).sum() + 1e-3 * (mu * r).sum(1).var(), "not concave"),
        (lambda mu, r: (mu * r).sum() - (mu.detach() ** 2).sum(), "not concave"),
        (lambda mu, r: (mu * r).max(), "not concave"),
        (lambda mu, r: (mu * r.mul_(2)).sum(), "in place"),
        (lambda mu, r: mu.exp().mul_(-1).sum(), "Autograd cannot differentiate"),
        (lambda mu: mu.sum(), "raised TypeError"),
    ],
)
def test_a_function_that_the_proof_cannot_rest_on_is_refused(function, cause):
    for use in (lambda: utilities.check(function, MDP), lambda: teamrl.solve(MDP, function)):
        with pytest.raises(teamrl.InputError, match=cause):
            use()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MeanVariance(-0.1), "must not be negative"),
        (lambda: Entropy(float("inf")), "finite"),
        (lambda: Imitation(TARGET, -1), "must not be negative"),
        (lambda: Imitation(TARGET, 1), r"shape \(60, 3\)"),
    ],
)
def test_bad_parameters_are_refused(make, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.solve(MDP, make())


def test_a_utility_with_no_second_derivative_in_torch_is_still_solved():
    def near(mu, reward):
        return (mu * reward).sum() - torch.cdist(mu, reward / 5, p=3).diagonal().pow(3).sum()

    def same(mu, reward):
        return (mu * reward).sum() - (mu - reward / 5).abs().pow(3).sum()

    result = teamrl.solve(MDP, near)
    assert result.status == "optimal"
    assert result.value == pytest.approx(teamrl.solve(MDP, same).value, rel=2e-6)


def test_a_utility_that_is_minus_infinity_for_every_policy_is_refused():
    with pytest.raises(teamrl.InputError, match="mask of available"):
        teamrl.solve(models.masked(0), lambda mu, reward: mu.log().sum())
