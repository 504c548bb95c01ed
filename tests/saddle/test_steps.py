"""Single steps, worked by hand or by CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from teamrl import saddle
from teamrl.saddle import EGMM, L1, SEGADMM, SSGADMM, Block, Box, Grid, PerBlock, ProxADMM, Simplex
from teamrl.saddle.driver import METHODS
from tests.saddle.problems import FIVE, QuadraticSaddle, budget_game, run, tensor


def scalars(b=None):
    """Ψ = y(x₁ + x₂) with x₁ + 2x₂ = 1, from x = (1, 1) and y = 1. Its z is (x₁, x₂, λ, y, μ)."""
    wide = Box(-10, 10)
    return saddle.Problem(
        [Block(wide, [[1]], start=1), Block(wide, [[2]], start=1)],
        [Block(wide, None if b is None else [[1]], start=1)],
        lambda x, y: y[0] @ (x[0] + x[1]),
        a=1,
        b=b,
    )


@pytest.mark.parametrize(
    ("method", "point", "average_y"),
    [
        # x₁ = 1 − (1 + 2)/(1 + 1), leaving the residual ½; x₂ = 1 − (1 + 2·½)/(4 + 1).
        (SSGADMM(1, 1, 2, restarts=False), [-0.5, 0.6, 0.3, 1.05], 1),
        # x₁ = 1 − (1 + 2)/10, leaving 1.7; x₂ = 1 − (1 + 2·1.7)/10, where the 2 is A₂ᵀ.
        (SSGADMM(1, 10, 2, restarts=False, linearised=True), [0.7, 0.56, -0.82, 1.63], 1),
        # ŷ = 1 + 2/2; x₁ = 1 − (2 + 2)/2, leaving 0; x₂ = 1 − 2/5.
        (SEGADMM(1, 1, 2, restarts=False), [-1, 0.6, 0.8, 0.8], 2),
        # ŷ = 2; x₁ = 1 − 4/10, leaving 1.6; x₂ = 1 − (2 + 3.2)/10.
        (SEGADMM(1, 10, 2, restarts=False, linearised=True), [0.6, 0.48, -0.56, 1.54], 2),
    ],
)
def test_one_admm_step_by_hand(method, point, average_y):
    state = run(method, scalars(), 1)
    assert state.point == pytest.approx(point)
    assert state.average == pytest.approx([*point[:3], average_y])


def test_one_egmm_step_by_hand():
    # F(z) = (1, 1, 2, −2, ½), and F(ẑ) = (1.5 + 0.4, 1.5 + 0.8, ½, −1 + 0.05, 1).
    state = run(EGMM.plain(2, 4, 5, 10), scalars(b=0.5), 1)
    assert state.average == pytest.approx([0.5, 0.5, -0.4, 1.5, -0.05])
    assert state.point == pytest.approx([0.05, -0.15, -0.1, 1.2375, -0.1])


def test_one_prox_admm_step_by_hand():
    # |x₁| + ½(x₁ − 4)² + ½x₁² is least at 1.5; then ½(2x₂ − 2.5)² + ½x₂² at 1.
    blocks = [Block(Box(-9, 9), [[1]], L1()), Block(Box(-9, 9), [[2]])]
    state = run(ProxADMM(1, 1, restarts=False), saddle.minimisation(blocks, 4), 1)
    assert state.point == pytest.approx([1.5, 1, 0.5])


ROOT = np.random.default_rng(5).normal(size=(4, 4))
PROXIMALS = [0.7, np.array([0.3, 1, 2, 5]), ROOT @ ROOT.T + 0.1 * np.eye(4)]


@pytest.mark.parametrize("proximal", PROXIMALS, ids=["scalar", "diagonal", "full"])
@pytest.mark.parametrize("local", [False, True])
def test_exact_steps_solve_their_subproblems(proximal, local):
    rng = np.random.default_rng(0)
    matrices, a, c = rng.normal(size=(3, 2, 4)), rng.normal(size=2), rng.normal(size=4)
    bent = (lambda w, y: 3 * w.exp().sum()) if local else None
    problem = saddle.Problem(
        [
            Block(Box(-0.2, 0.3), matrices[0], local=bent),
            Block(Simplex(4), matrices[1], local=bent),
            Block(Box(-0.2, 0.3), matrices[2], L1(0.3)),
        ],
        [Block(Simplex(4))],
        lambda x, y: (x[0] + tensor(c)) @ y[0],
        a=a,
    )
    method = SSGADMM(4, PerBlock([proximal] * 3), proximal, restarts=False, tolerance=1e-10)
    found = problem.split(run(method, problem, 1).point)

    metric = proximal if np.ndim(proximal) == 2 else np.diag(np.broadcast_to(proximal, 4))
    x, w = [np.zeros(4), np.full(4, 0.25), np.zeros(4)], cp.Variable(4)
    box, simplex, own = (
        [w >= -0.2, w <= 0.3],
        [w >= 0, cp.sum(w) == 1],
        3 * local * cp.sum(cp.exp(w)),
    )

    def least(objective, centre, constraints):
        objective += cp.quad_form(w - centre, metric) / 2
        cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
        return w.value.copy()

    terms = [(cp.sum(w) / 4 + own, box), (own, simplex), (0.3 * cp.norm1(w), box)]
    for i, (term, constraints) in enumerate(terms):
        rest = sum(matrices[j] @ x[j] for j in range(3) if j != i) - a
        x[i] = least(term + 2 * cp.sum_squares(matrices[i] @ w + rest), x[i], constraints)
    assert found.x == pytest.approx(np.concatenate(x), abs=1e-4)
    assert found.y == pytest.approx(least(-(x[0] + c) @ w, np.full(4, 0.25), simplex), abs=1e-4)


def test_ill_conditioned_box_subproblems_meet_their_optimality_condition():
    rng = np.random.default_rng(1)
    for columns in (40, 40, 40, 300):
        matrix, a = rng.normal(size=(20, columns)), 3 * rng.normal(size=20)
        problem = saddle.minimisation([Block(Box(0, 0.3), matrix)], a)
        method = ProxADMM(100, 0.5, restarts=False, tolerance=1e-10)
        x = run(method, problem, 1).point[:columns].numpy()
        gradient = 100 * matrix.T @ (matrix @ x - a) + 0.5 * x
        assert abs(x - np.clip(x - gradient, 0, 0.3)).max() < 1e-5


def test_linearised_is_the_exact_step_with_the_papers_h():
    case = QuadraticSaddle()
    h = PerBlock(20 * np.eye(3) - 2 * a.T @ a for a in np.split(case.A, 2, axis=1))
    exact = run(SEGADMM(2, h, 5, restarts=False, tolerance=1e-12), case.problem, 5)
    closed = run(SEGADMM(2, 20, 5, restarts=False, linearised=True), case.problem, 5)
    assert closed.point == pytest.approx(exact.point.numpy(), abs=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        EGMM.plain,
        lambda *values: SSGADMM(*values, restarts=False, tolerance=1e-11),
        lambda *values: SEGADMM(*values, restarts=False, linearised=True),
    ],
)
def test_a_grid_steps_each_run_as_it_would_alone(make):
    problem, rows = QuadraticSaddle(width=0.5).problem, [(9, 80, 10), (5, 30, 20), (7, 50, 4)]
    together = run(make(*map(Grid, zip(*rows, strict=True))), problem, 10)
    alone = torch.stack([run(make(*row), problem, 10).average for row in rows])
    assert torch.allclose(together.average, alone, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", FIVE)
def test_a_saved_state_goes_on_exactly(name):
    problem, method = budget_game()[0], METHODS[name]
    state = run(method, problem, 30)
    resumed = saddle.State.load(state.save())
    assert all(isinstance(value, torch.Tensor | int | float) for value in state.save().values())
    for _ in range(35):
        method.step(problem, state)
        method.step(problem, resumed)
    assert torch.equal(state.point, resumed.point)
    assert torch.equal(state.average, resumed.average)


def test_egmm_needs_only_an_operator_and_a_reduction():
    """Two equal halves: one half, with every sum doubled, must take the whole problem's steps."""
    rng = np.random.default_rng(0)
    matrix, payoff = tensor(rng.uniform(size=(2, 5))), tensor(rng.normal(size=(5, 3)))
    a, y = matrix.sum(1) / 2, [Block(Simplex(3))]

    class Half:
        apply = row_sums = staticmethod(lambda x: matrix @ x)
        adjoint = column_sums = staticmethod(lambda u: u @ matrix)

    both = torch.block_diag(matrix, matrix)
    whole = saddle.Problem(
        [Block(Box(0, 1), both)],
        y,
        lambda x, y: x[0].view(2, 5).sum(0) @ payoff @ y[0],
        a=a.repeat(2),
    )
    coupling = saddle.Coupling(
        lambda x, y: 2 * x[0] @ payoff @ y[0],
        lambda x, y: [payoff @ y[0]],
        lambda x, y: [2 * x[0] @ payoff],
    )
    half = saddle.Problem(
        [Block(Box(0, 1, 5))], y, coupling, a=a, operator=Half(), reduce=lambda total: 2 * total
    )
    ends = []
    for problem in (whole, half):
        state = EGMM().init(problem, distances=torch.ones_like(problem.start))
        for _ in range(90):
            EGMM().step(problem, state)
        ends.append(problem.split(state.point))
    assert ends[1].x == pytest.approx(ends[0].x[:5].numpy(), abs=1e-7)
    assert ends[1].y == pytest.approx(ends[0].y.numpy(), abs=1e-7)
