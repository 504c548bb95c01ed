import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from teamrl import saddle
from teamrl.saddle import L1, Ball, Block, Box, Orthant, Quadratic, SecondOrderCone, Simplex, Term
from teamrl.saddle.blocks import Part
from teamrl.saddle.operators import Matrix
from tests.saddle.problems import tensor

CPU = torch.device("cpu")
CENTRE = np.array([1.0, -0.5, 0.2, 0.0])
FULL = np.array([[2.0, 1, 0, 0], [1, 2, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]])
SETS = {
    "box": (Box(CENTRE - 0.7, CENTRE + 1), lambda w: [w >= CENTRE - 0.7, w <= CENTRE + 1]),
    "simplex": (Simplex(4), lambda w: [w >= 0, cp.sum(w) == 1]),
    "ball": (Ball(CENTRE, 0.8), lambda w: [cp.norm(w - CENTRE) <= 0.8]),
    "orthant": (Orthant(4, 1.5), lambda w: [w >= 0, cp.norm(w) <= 1.5]),
    "cone": (SecondOrderCone(4, 1.5), lambda w: [cp.norm(w[1:]) <= w[0], cp.norm(w) <= 1.5]),
}
TERMS = {
    "none": (None, lambda w: 0),
    "l1": (L1([1, 0.5, 0, 2]), lambda w: np.array([1, 0.5, 0, 2]) @ cp.abs(w)),
    "round": (Quadratic(3, CENTRE), lambda w: 1.5 * cp.sum_squares(w - CENTRE)),
    "diagonal": (Quadratic([1, 2, 0, 4]), lambda w: np.array([1, 2, 0, 4]) @ w**2 / 2),
    "full": (Quadratic(FULL), lambda w: cp.quad_form(w, FULL) / 2),
    "own": (Term(torch.norm, lambda v, t: v * (1 - t / v.norm()).clamp(min=0)), cp.norm),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("name", SETS)
def test_prox_within_a_set_matches_cvxpy(name, term):
    (domain, inside), (term, value) = SETS[name], TERMS[term]
    points = 2 * np.random.default_rng(1).normal(size=(3, 4))
    found = Part(Block(domain, term=term), "x", CPU).prox(tensor(points), tensor(0.6))
    w = cp.Variable((3, 4))
    objective = sum(value(w[i]) for i in range(3)) + cp.sum_squares(w - points) / 1.2
    best = cp.Problem(cp.Minimize(objective), [c for i in range(3) for c in inside(w[i])])
    least = best.solve(cp.CLARABEL)
    w.value = found.numpy()
    assert objective.value == pytest.approx(least, abs=1e-6)
    assert max(np.max(constraint.violation()) for constraint in best.constraints) < 1e-12


@pytest.mark.parametrize("name", SETS)
def test_support_diameter_and_reach(name):
    domain, inside = SETS[name]
    directions = np.random.default_rng(2).normal(size=(5, 4))
    w = cp.Variable((5, 4))
    objective = cp.Maximize(cp.sum(cp.multiply(directions, w)))
    cp.Problem(objective, [c for i in range(5) for c in inside(w[i])]).solve(cp.CLARABEL)
    assert domain.support(tensor(directions)) == pytest.approx(
        (directions * w.value).sum(1), abs=1e-6
    )
    far = domain.project(100 * tensor(np.random.default_rng(3).normal(size=(400, 4))))
    assert 0.9 * domain.diameter <= torch.cdist(far, far).max() <= domain.diameter + 1e-9
    assert 0.9 * domain.reach <= far.norm(dim=1).max() <= domain.reach + 1e-9


def test_orthant_projects_in_a_diagonal_metric():
    point, step, w = np.array([3.0, -1, 2, 0.5]), np.array([0.1, 1, 10, 3]), cp.Variable(4)
    objective = cp.Minimize(cp.sum(cp.square(w - point) / step))
    cp.Problem(objective, SETS["orthant"][1](w)).solve(cp.CLARABEL)
    found = Orthant(4, 1.5).project_scaled(tensor(point), tensor(step))
    assert found == pytest.approx(w.value, abs=1e-4)


def test_simplex_keeps_its_sum_far_from_the_origin():
    assert Simplex(3).project(tensor([1e17, 1e17, 0])).tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("shape", [(4, 6), (500, 700)])
def test_matrix_products_dense_and_sparse(shape):
    rng = np.random.default_rng(0)
    source = sp.random_array(shape, density=3 / shape[0], rng=rng, format="csr")
    source.data -= 0.5
    matrix, x, u = Matrix(source, CPU), rng.normal(size=(2, shape[1])), rng.normal(size=shape[0])
    assert np.allclose(matrix.apply(tensor(x)), x @ source.T)
    assert np.allclose(matrix.adjoint(tensor(u)), u @ source)
    assert np.allclose(matrix.row_sums(tensor(x[0])), abs(source) @ x[0])
    assert 1 - 1e-12 <= matrix.norm / np.linalg.norm(source.toarray(), 2) <= 1.011


def test_a_users_own_set():
    class Diagonal(saddle.ConvexSet):
        size, diameter, reach = 2, 2**0.5, 2**0.5

        def project(self, point):
            return point.mean(-1, keepdim=True).clamp(0, 1).expand_as(point)

        def support(self, direction):
            return direction.sum(-1).clamp(min=0)

    problem = saddle.minimisation([Block(Diagonal(), term=Quadratic([1, 3], [0.1, 0.9]))])
    solution = saddle.solve(problem)
    assert solution.status == "optimal"
    assert solution.x[0] == pytest.approx([0.7, 0.7], abs=1e-3)
