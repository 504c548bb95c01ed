"""The paper's methods through `teamrl.solve`."""

from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest

import teamrl
from teamrl import InputError, constraints, envs, saddle, utilities, welfare
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers import registry
from teamrl.solvers.driver import Controls, Driver
from teamrl.solvers.evaluation import unevaluated
from teamrl.solvers.objective import Objective
from teamrl.solvers.paper.multipliers import Permutahedron
from teamrl.solvers.team_problem import TeamProblem
from tests import oracle
from tests.saddle.problems import FIVE, tensor


def model(seed=0, scale=1.0):
    """Nine states in three teams that are not in order, with some actions missing."""
    rng = np.random.default_rng(seed)
    available = rng.uniform(size=(9, 3)) > 0.2
    available[:, 0] = True
    moves = rng.dirichlet(np.full(9, 0.4), size=27)
    rewards = scale * rng.uniform(size=(9, 3))
    return teamrl.TeamMDP(moves, rewards, np.arange(9) % 3, discount=0.7, available=available)


def clarabel(mdp, utility, combine=cp.min, shared=lambda mu: 0):
    mu = cp.Variable(mdp.rewards.shape, nonneg=True)
    flow = cp.sum(mu, 1) - mdp.discount * mdp.transitions.T @ cp.vec(mu, "C") == mdp.initial
    teams = cp.hstack(
        [utility(mu[s], cp.multiply(mdp.rewards[s], mu[s])) for s in mdp.team_states()]
    )
    masked = cp.multiply(~mdp.available, mu) == 0
    return cp.Problem(cp.Maximize(combine(teams) + shared(mu)), [flow, masked]).solve(cp.CLARABEL)


def total(mu, earned):
    return cp.sum(earned)


def mean_variance(beta):
    def utility(mu, earned):
        states = cp.sum(earned, 1)
        return cp.sum(states) - beta * cp.sum_squares(states - cp.mean(states)) / mu.shape[0]

    return utility


def assert_certified(result, optimum, tol):
    assert result.status == "optimal"
    slack = 1e-7 * abs(optimum)
    assert optimum - tol * abs(optimum) - slack <= result.value <= optimum + slack
    assert result.upper_bound >= optimum - slack


@pytest.mark.parametrize("solver", FIVE)
@pytest.mark.parametrize("beta", [0.0, 8.0])
def test_the_team_problem_against_clarabel(solver, beta):
    result = teamrl.solve(model(), utilities.MeanVariance(beta), solver=solver, tol=1e-4)
    assert_certified(result, clarabel(model(), mean_variance(beta)), 1e-4)
    assert result.solver == solver


@pytest.mark.parametrize("solver", ["egmm", "seg-admm-l"])
def test_figure_2_at_the_binding_beta(solver):
    result = teamrl.solve(envs.sbm(), utilities.MeanVariance(1440), solver=solver, tol=1e-3)
    assert_certified(result, clarabel(envs.sbm(), mean_variance(1440)), 1e-3)


@pytest.mark.parametrize("solver", ["egmm", "ssg-admm", "seg-admm-l"])
def test_gradients_that_are_infinite_at_zero(solver):
    result = teamrl.solve(model(), utilities.Entropy(0.2), solver=solver, tol=1e-3)
    optimum = clarabel(model(), lambda mu, earned: cp.sum(earned + 0.2 * cp.entr(mu)))
    assert_certified(result, optimum, 1e-3)


@pytest.mark.parametrize("solver", ["egmm", "ssg-admm-l"])
def test_a_users_utility_with_a_shared_one(solver):
    result = teamrl.solve(
        model(),
        lambda mu, reward: (mu * reward).sum(1).sqrt().sum(),
        welfare.Utilitarian([1, 2, 0.5]),
        shared=lambda mu, reward: -mu.square().sum(),
        solver=solver,
        tol=1e-4,
    )
    optimum = clarabel(
        model(),
        lambda mu, earned: cp.sum(cp.sqrt(cp.sum(earned, 1))),
        lambda teams: teams @ np.array([1, 2, 0.5]),
        lambda mu: -cp.sum_squares(mu),
    )
    assert_certified(result, optimum, 1e-4)


@pytest.mark.parametrize("solver", ["egmm", "seg-admm-l"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_unit_of_reward_does_not_matter(solver, scale):
    result = teamrl.solve(model(scale=scale), solver=solver, tol=1e-3, max_iterations=3000)
    assert_certified(result, scale * clarabel(model(), total), 1e-3)


@pytest.mark.parametrize("solver", FIVE)
def test_models_with_nothing_to_decide(solver):
    one = teamrl.TeamMDP([[1.0]], [[2.0]], discount=0.5)
    # The second team cannot be reached.
    apart = teamrl.TeamMDP(np.eye(2), [[1.0], [1.0]], [0, 1], discount=0.5, initial=[1, 0])
    for mdp, value in ((one, 4), (model(scale=0), 0), (apart, 0)):
        result = teamrl.solve(mdp, solver=solver, max_iterations=2000)
        assert (result.status, result.value) == ("optimal", pytest.approx(value))


COST = np.random.default_rng(5).uniform(size=(9, 3))
LIMITS = [constraints.Budget(COST, 1.3), constraints.Budget(COST**2, 3), constraints.Floor(0, 0.7)]


@pytest.mark.parametrize("weights", [[5, 3, 1, 0], [2, 2, 1, 1], [1, 0, 0, 0]])
def test_the_permutahedron_against_its_corners(weights):
    domain, corners = Permutahedron(np.array(weights, float)), tensor(list(permutations(weights)))
    rng = np.random.default_rng(0)
    points = tensor(rng.normal(size=(30, 4)) * np.logspace(-1, 2, 30)[:, None])
    nearest = domain.project(points)
    assert domain.support(points) == pytest.approx((points @ corners.T).amax(1))
    # A point of the set is the nearest if no corner lies beyond it.
    assert (((corners[:, None] - nearest) * (points - nearest)).sum(-1) < 1e-10).all()
    tops = nearest.sort(descending=True).values.cumsum(1).numpy()
    assert (tops <= np.cumsum(weights) + 1e-12).all() and np.allclose(tops[:, -1], sum(weights))
    assert domain.project(tensor([3e17, 2e17, 1e17, 0])).tolist() == weights


@pytest.mark.parametrize("solver", FIVE)
def test_gini_with_budgets_and_a_floor_on_a_curved_utility(solver):
    utility, kind = utilities.MeanVariance(1), welfare.Gini([3, 2.5, 2])
    result = teamrl.solve(model(), utility, kind, constraints=LIMITS, solver=solver, tol=1e-4)
    optimum, prices = oracle.clarabel(model(), utility, kind, LIMITS, duals=True)
    assert result.status == "optimal" and result.violation <= 1e-4
    assert result.value == pytest.approx(optimum, rel=2e-4) and result.upper_bound >= optimum
    assert min(prices[0], prices[2]) > 0.1 and result.shadow_prices[1] == 0
    assert result.shadow_prices == pytest.approx(prices, rel=0.02, abs=1e-6)


@pytest.mark.parametrize("solver", ["egmm", "ssg-admm-l"])
@pytest.mark.parametrize("kind", [welfare.MaxMin(), welfare.Utilitarian([1e3, 2e3, 0])], ids=repr)
def test_a_shadow_price_is_in_the_users_units(solver, kind):
    limits = [constraints.Budget(1e6 * COST, 1.3e6)]
    result = teamrl.solve(model(), None, kind, constraints=limits, solver=solver, tol=1e-4)
    optimum, prices = oracle.clarabel(model(), None, kind, LIMITS[:1], duals=True)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=2e-4))
    assert 1e6 * result.shadow_prices == pytest.approx(prices, rel=0.02)


@pytest.mark.parametrize("solver", FIVE)
def test_budgets_that_cannot_be_met_together(solver):
    limits = [constraints.Budget(COST, 1.5, "fuel"), constraints.Budget(1 - COST, 1.5, "time")]
    assert oracle.clarabel(model(), limits=limits) == -np.inf
    result = teamrl.solve(model(), constraints=[*limits, LIMITS[1]], solver=solver, tol=1e-3)
    assert (result.status, result.value) == ("infeasible", -np.inf)
    assert "budget fuel (1.5) and budget time (1.5) together" in result.message


@pytest.mark.parametrize("solver", ["egmm", "seg-admm-l"])
@pytest.mark.parametrize(
    "kind", [welfare.MaxMin(), welfare.Gini(), welfare.Utilitarian()], ids=repr
)
def test_a_welfare_of_scaled_and_shifted_utilities(solver, kind):
    rows, shift = np.array([[4, 0, 0], [0, 2, 1], [0, 0, 3.0]]), np.array([1, -0.5, 0.2])
    problem = TeamProblem(TensorMDP(model()))
    start = unevaluated(problem, problem.model.pairs.uniform())
    objective = Objective(kind, rows, problem.constraints, shift=shift)
    end = Driver(problem, registry.named(solver), Controls(), start).stage("", objective, 1e-3)
    optimum = clarabel(model(), total, lambda u: oracle._welfare(kind, rows @ u - shift))
    assert end.status == "optimal"
    assert optimum * (1 - 1e-3) <= objective.value(end.outcomes) <= optimum + 1e-7
    assert end.upper >= optimum - 1e-7


def test_a_solver_object_keeps_its_own_steps():
    plain = saddle.SEGADMM(1, 10, 10, linearised=True, restarts=False)
    result = teamrl.solve(model(), solver=plain, tol=2e-2)
    assert_certified(result, clarabel(model(), total), 2e-2)
    wild = teamrl.solve(model(), solver=saddle.EGMM.plain(1, 1, 1e-308))
    assert wild.status == "diverged"
    assert "Raise the sigmas" in wild.message


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"welfare": welfare.Leximin()}, "Leximin"),
        ({"welfare": welfare.Nash()}, "Nash"),
        ({"welfare": welfare.AlphaFair(2)}, "AlphaFair"),
    ],
)
def test_what_it_cannot_handle_is_refused_by_name(options, name):
    with pytest.raises(InputError, match=f"egmm.*{name}"):
        teamrl.solve(model(), solver="egmm", **options)


class Memory:
    arrays = None

    def load(self):
        return self.arrays

    def due(self):
        return False

    def save(self, arrays):
        self.arrays = arrays


@pytest.mark.parametrize("solver", FIVE)
@pytest.mark.parametrize(
    ("first", "goal"),
    # A stop brings a check, which could end the search for a feasible policy sooner; 80 has one.
    [(50, {}), (80, {"welfare": welfare.Gini(), "constraints": LIMITS})],
)
def test_a_resumed_run_takes_the_same_steps(solver, first, goal):
    halves, whole = Memory(), Memory()
    for store, steps in ((halves, first), (halves, 100 - first), (whole, 100)):
        options = {"solver": solver, "max_iterations": steps, "checkpoints": store, "tol": 1e-12}
        result = teamrl.solve(model(), utilities.MeanVariance(2), **options, **goal)
    assert result.iterations == 100
    keys = [key for key in whole.arrays if key.endswith("@stepper")]
    assert "pair.point@stepper" in keys
    assert all(np.array_equal(halves.arrays[key], whole.arrays[key]) for key in keys)
