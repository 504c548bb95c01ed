"""Whole runs with default parameters, against answers found in other ways."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from teamrl import saddle
from teamrl.saddle import EGMM, L1, Ball, Block, Box, Simplex, Term
from teamrl.saddle.error import bound
from tests.saddle.problems import FIVE, QuadraticSaddle, budget_game, counterexample, run, tensor


@pytest.mark.parametrize("name", FIVE)
def test_a_budget_game_against_its_linear_program(name):
    problem, value = budget_game(seed=1)
    solution = saddle.solve(problem, name, tol=1e-5)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(value, abs=2e-5)
    assert solution.x_multiplier.min() < -0.01


@pytest.mark.parametrize(
    "options", [{"both": True}, {"scale": 1e5}, {"scale": 1e-5}, {"row_scale": (1e4, 1e-3)}]
)
def test_egmm_on_both_sides_and_in_any_units(options):
    problem, value = budget_game(seed=1, **options)
    tol = 1e-6 * options.get("scale", 1)
    solution = saddle.solve(problem, tol=min(tol, 1e-5), max_iterations=3000)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(value, abs=2 * tol)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"sizes": (2, 2, 2, 2)}) for name in FIVE]
    + [("egmm", {"both": True}), ("egmm", {"shift": 1e4})]
    + [(name, {"width": 1e4}) for name in ("egmm", "seg-admm-l")],
)
def test_a_quadratic_saddle_against_its_kkt_system(name, options):
    case = QuadraticSaddle(**options)
    solution = saddle.solve(case.problem, name, max_iterations=2000)
    assert solution.status == "optimal"
    assert torch.cat(solution.x) == pytest.approx(case.x, abs=1e-5)
    assert solution.y[0] == pytest.approx(case.y, abs=1e-5)
    assert solution.x_multiplier == pytest.approx(case.multiplier, abs=1e-5)


@pytest.mark.parametrize("off", ["restarts", "scaling", "adaptive"])
def test_egmm_converges_without_each_addition(off):
    case = QuadraticSaddle(width=2.0)
    solution = saddle.solve(case.problem, EGMM(**{off: False}), tol=0.1, max_iterations=3000)
    assert solution.status == "optimal"
    assert abs(case.gap(torch.cat(solution.x).numpy(), solution.y[0].numpy())) <= 0.1


@pytest.mark.parametrize("cone", ["nonnegative", "second-order"])
@pytest.mark.parametrize("shift", [0.0, 1000.0])
def test_egmm_on_each_cone_with_sparse_matrices(cone, shift):
    rng = np.random.default_rng(4)
    a_matrix, b_matrix = rng.normal(size=(2, 3, 4))
    cost, gain = rng.normal(size=(2, 4))
    room, centre = np.array([0.3, 0.1, 0.1]), np.full(4, shift)

    def best(objective, matrix):
        w = cp.Variable(4)
        slack = room - matrix @ w
        inside = slack >= 0 if cone == "nonnegative" else cp.norm(slack[1:]) <= slack[0]
        value = cp.Problem(cp.Maximize(objective @ w), [cp.norm(w) <= 2, inside]).solve(cp.CLARABEL)
        assert value < 2 * np.linalg.norm(objective) - 0.01
        return value

    problem = saddle.Problem(
        [Block(Ball(centre, 2), sp.csr_matrix(a_matrix))],
        [Block(Ball(centre, 2), tensor(b_matrix).to_sparse())],
        lambda x, y: tensor(cost) @ (x[0] - shift) + tensor(gain) @ (y[0] - shift),
        a=room + a_matrix @ centre,
        b=room + b_matrix @ centre,
        x_cone=cone,
        y_cone=cone,
    )
    solution = saddle.solve(problem, max_iterations=5000)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(best(gain, b_matrix) - best(-cost, a_matrix), abs=3e-6)


@pytest.mark.parametrize("name", ["ssg-admm", "ssg-admm-l"])
def test_ssg_admm_on_a_nonsmooth_objective(name):
    rng = np.random.default_rng(0)
    payoff, peak = 0.3 * rng.normal(size=(4, 3)), np.array([0.3, -0.2, 0.1])
    problem = saddle.Problem(
        [Block(Box(0, 1), [[1, 1]]), Block(Box(0, 1), [[1, 1]])],
        [Block(Box(-1, 1, 3))],
        lambda x, y: torch.cat(x) @ tensor(payoff) @ y[0] - (y[0] - tensor(peak)).abs().sum(),
        a=1,
    )
    y = cp.Variable(3)
    value = cp.Problem(
        cp.Maximize(cp.min(payoff @ y) - cp.norm1(y - peak)), [cp.abs(y) <= 1]
    ).solve()
    solution = saddle.solve(problem, name, tol=1e-2, max_iterations=5000)
    assert solution.status == "optimal"
    x = torch.cat(solution.x).numpy()
    most = cp.Problem(cp.Maximize(x @ payoff @ y - cp.norm1(y - peak)), [cp.abs(y) <= 1]).solve()
    found = solution.y[0].numpy()
    assert most - (payoff @ found).min() + abs(found - peak).sum() <= solution.error + 1e-7
    assert solution.value == pytest.approx(value, abs=1e-2)


@pytest.mark.parametrize("name", ["egmm", "prox-admm", "prox-admm-l"])
def test_minimisation_with_terms_against_cvxpy(name):
    rng = np.random.default_rng(2)
    matrices, a, centre = rng.normal(size=(2, 2, 3)), rng.normal(size=2), np.array([1.0, 0, -0.5])
    length = Term(torch.norm, lambda v, step: v * (1 - step / v.norm()).clamp(min=0))
    blocks = [Block(Box(0.1, 2), matrices[0], length), Block(Ball(centre, 1), matrices[1], L1(0.5))]
    problem = saddle.minimisation(blocks, a, lambda x: (x[0] - x[1]).square().sum())
    u, v = cp.Variable(3), cp.Variable(3)
    value = cp.Problem(
        cp.Minimize(cp.norm(u) + cp.norm1(v) / 2 + cp.sum_squares(u - v)),
        [matrices[0] @ u + matrices[1] @ v == a, u >= 0.1, u <= 2, cp.norm(v - centre) <= 1],
    ).solve(cp.CLARABEL)
    solution = saddle.solve(problem, name, tol=1e-4, max_iterations=2000)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("name", FIVE)
def test_the_defaults_survive_the_counterexample(name):
    assert saddle.solve(counterexample(), name, max_iterations=2000).status == "optimal"


def test_the_bound_is_above_the_true_gap_all_along():
    case, method = QuadraticSaddle(both=True, width=1.0), EGMM()
    for steps in (0, 1, 5, 20, 60):
        z = run(method, case.problem, steps).point
        found, point = bound(case.problem, z), case.problem.split(z)
        gap = case.gap(point.x.numpy(), point.y.numpy())
        assert gap <= found.x_gap + found.y_gap + 1e-7
    assert abs(gap) <= found.error < 0.1


@pytest.mark.parametrize("name", ["egmm", "seg-admm-l"])
@pytest.mark.parametrize("cone", [None, "nonnegative"])
def test_an_impossible_constraint_is_proven_so(name, cone):
    block = Block(Simplex(3), [[1, 0, 0], [0, 50, 50]])
    solution = saddle.solve(saddle.minimisation([block], [0.2, 10], cone=cone), name)
    assert solution.status == "infeasible"


@pytest.mark.parametrize("name", FIVE)
def test_a_gradient_that_is_not_finite_is_divergence(name):
    problem = saddle.Problem(
        [Block(Box(0, 1), [[1, 1]])], [Block(Simplex(2))], lambda x, y: -x[0].sqrt() @ y[0], a=1
    )
    solution = saddle.solve(problem, name)
    assert solution.status == "diverged"
    assert "gradients are finite" in solution.message


def test_limits_interruption_and_resuming():
    problem = QuadraticSaddle().problem
    first = saddle.solve(problem, max_iterations=30)
    assert (first.status, first.iterations) == ("iteration_limit", 30)
    resumed = saddle.solve(problem, max_iterations=60, resume=first.state)
    assert torch.equal(resumed.state.point, saddle.solve(problem, max_iterations=60).state.point)
    assert first.state.iteration == 30
    assert saddle.solve(problem, time_limit=0).status == "time_limit"

    def interrupt(iteration, error):
        if iteration >= 40:
            raise KeyboardInterrupt

    stopped = saddle.solve(problem, callback=interrupt)
    assert stopped.status == "interrupted"
    assert stopped.error == min(error for _, error in stopped.history)


def test_no_tensor_is_made_on_the_default_device():
    problem = budget_game()[0]
    with torch.device("meta"), torch.no_grad():
        for name in FIVE:
            assert saddle.solve(problem, name, max_iterations=21).error < 10
