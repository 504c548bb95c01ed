"""The factor and the Newton directions, against the equations written out with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from teamrl.solvers.base import Start
from teamrl.solvers.certificate import Certificate
from teamrl.solvers.evaluation import evaluate_policy
from teamrl.solvers.pmm.bordered import Bordered
from teamrl.solvers.pmm.conjugate import ConjugateGradients
from teamrl.solvers.pmm.factor import Factoriser
from teamrl.solvers.pmm.settings import Settings
from teamrl.utilities import Entropy, Linear, MeanVariance
from tests import models, oracle
from tests.solvers.test_certificate import posed

MDP = models.random(0, states=12)
FLOW = oracle.flow_matrix(MDP).toarray()
UTILITIES = [Linear(), MeanVariance(30), Entropy(0.2), lambda mu, r: (mu * r).sum().sqrt()]
EACH_UTILITY = pytest.mark.parametrize(
    "utility", UTILITIES, ids=["linear", "variance", "entropy", "own"]
)


def derivatives(utility, mu, weights):
    """The teams' utilities, their (teams, pairs) Jacobian, and minus the weighted Hessian."""

    def utilities(flat):
        table, rewards = flat.view(MDP.rewards.shape), torch.tensor(MDP.rewards)
        return torch.stack([utility(table[own], rewards[own]) for own in MDP.team_states()])

    mu, y = torch.as_tensor(mu), torch.tensor(weights)
    hessian = torch.autograd.functional.hessian(lambda x: y @ utilities(x), mu)
    jacobian = torch.autograd.functional.jacobian(utilities, mu)
    return utilities(mu).numpy(), jacobian.numpy(), -hessian.numpy()


@pytest.mark.parametrize("utility", UTILITIES[:3], ids=repr)
def test_the_factor_solves_the_bordered_system_at_each_of_two_points(utility):
    rng, (problem, _) = np.random.default_rng(0), posed(MDP, utility)
    factoriser = Factoriser(problem, border=np.arange(3))
    for _ in range(2):
        mu, barrier, weights = rng.uniform(0.1, 1, 36), rng.uniform(0.1, 9, 36), rng.random(3)
        compliance, right = rng.random(3), rng.normal(size=36)
        point = torch.tensor(mu)
        curvature, tangent = problem.curvature(point, weights), problem.tangent(point)
        factor = factoriser.factorise(barrier, curvature, tangent, compliance)
        p = factor.solve(factor.rows @ (factor.theta * right))
        move, values, change = (
            factor.theta * right - factor.move_of(p),
            p[factor.flow],
            p[factor.border],
        )

        _, jacobian, hessian = derivatives(utility, mu, weights)
        left = hessian @ move + barrier * move + FLOW.T @ values - change @ jacobian
        np.testing.assert_allclose(left, right, atol=1e-9)
        np.testing.assert_allclose(FLOW @ move, 0, atol=1e-9)
        np.testing.assert_allclose(jacobian @ move + compliance * change, 0, atol=1e-9)


@EACH_UTILITY
def test_the_predictor_meets_the_linearised_conditions_of_a_max_min(utility):
    problem, objective = posed(MDP, utility)
    uniform = evaluate_policy(problem, problem.model.pairs.uniform())
    certificate = Certificate(problem, objective, 1e-6, uniform)
    settings = Settings(interior=replace(Settings().interior, added_weight=0))
    equations = Bordered(problem, objective, settings)
    at = equations.at(equations.first(Start(certificate, certificate.prices)))
    d = equations.linearise(at).system.direction(None, at.missing_flow, allowed=1e-11)

    (mu, margins), (slack, y) = (np.split(x, [36]) for x in at.point[:2])
    (d_mu, d_margins), (d_slack, d_y) = (np.split(x, [36]) for x in d[:2])
    values, level = at.point.values + d.values, at.point.free + d.free
    earned, jacobian, hessian = derivatives(utility, mu, y)
    stationarity = (y + d_y) @ jacobian - hessian @ d_mu - FLOW.T @ values + slack + d_slack
    np.testing.assert_allclose(stationarity, 0, atol=1e-8)
    np.testing.assert_allclose(FLOW @ (mu + d_mu), MDP.initial, atol=1e-9)
    np.testing.assert_allclose(earned + jacobian @ d_mu - level, margins + d_margins, atol=1e-8)
    assert (y + d_y).sum() == pytest.approx(1)
    np.testing.assert_allclose(mu * slack + d_mu * slack + mu * d_slack, 0, atol=1e-12)
    np.testing.assert_allclose(margins * y + d_margins * y + margins * d_y, 0, atol=1e-12)


@EACH_UTILITY
@pytest.mark.parametrize("factored", [False, True])
def test_conjugate_gradients_solve_the_newton_system(utility, factored):
    rng, (problem, _) = np.random.default_rng(1), posed(MDP, utility)
    mu, barrier, weights = rng.uniform(0.1, 1, 36), rng.uniform(0.1, 9, 36), rng.random(3)
    right, flow = rng.normal(size=(36, 2)), rng.normal(size=12)
    point, solver = (
        torch.tensor(mu),
        ConjugateGradients(problem, Settings().repriced, factored, False),
    )
    curvature = problem.curvature(point, weights)
    system = solver.system(problem.tangent(point), torch.tensor(barrier), curvature, refine=False)
    x, v, _ = system.solve(torch.tensor(right), torch.tensor(flow), 1e-7, None)

    matrix = derivatives(utility, mu, weights)[2] + np.diag(barrier)
    whole = np.block([[matrix, FLOW.T], [FLOW, np.zeros((12, 12))]])
    wanted = np.linalg.solve(whole, np.vstack([right, np.column_stack([flow, 0 * flow])]))
    np.testing.assert_allclose(np.vstack([x, v]), wanted, atol=1e-5 * np.abs(wanted).max())
