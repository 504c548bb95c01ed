import numpy as np
import pytest
import torch

from teamrl import InputError, saddle
from teamrl.saddle import EGMM, SEGADMM, Ball, Block, Box, Grid, Problem, Quadratic, Simplex, solve

TWO = [Block(Simplex(2))]
ROW = [Block(Simplex(2), [[1, 2]])]


def game(coupling=lambda x, y: x[0] @ y[0]):
    return Problem(ROW, TWO, coupling, a=1.5)


CASES = {
    "compact": lambda: Box(0, np.inf),
    "entry 1, lower is above": lambda: Box([0, 2], [1, 1]),
    "length 3": lambda: Box([0, 0], [1, 1, 1]),
    "size of a Simplex": lambda: Simplex(0),
    "radius": lambda: Ball([0], -1),
    "weight of L1": lambda: saddle.L1(-1),
    "semidefinite": lambda: Quadratic([[1, 2], [2, 1]]),
    "list of Blocks": lambda: Problem(TWO[0]),
    r"x\[0\] must be a Block": lambda: Problem([Simplex(2)]),
    "at least one Block": lambda: Problem([]),
    r"x\[0\] has 3 columns": lambda: Problem([Block(Simplex(2), [[1, 2, 3]])], a=1),
    r"x\[1\] has 2 rows": lambda: Problem([*ROW, Block(Simplex(2), np.eye(2))], a=1),
    r"matrix of y\[0\] must be finite": lambda: Problem(TWO, [Block(Box(0, 1), [[np.nan]])], b=1),
    "right side, `a`": lambda: Problem(ROW),
    "no block of y has a matrix": lambda: Problem(TWO, TWO, b=1),
    "`a` must be a vector of length 1": lambda: Problem(ROW, a=[1, 2]),
    "Did you mean 'nonnegative'": lambda: Problem(ROW, a=1, x_cone="non-negative"),
    "term of x": lambda: Problem([Block(Simplex(2), term=saddle.L1([1, 2, 3]))]),
    "Device": lambda: Problem(TWO, device="abacus"),
    "Did you mean 'egmm'": lambda: solve(game(), "egm"),
    "tol": lambda: solve(game(), tol=np.nan),
    "constraint on y": lambda: solve(Problem(TWO, ROW, b=1.5), "seg-admm"),
    "only minimises": lambda: solve(game(), "prox-admm"),
    "sigma_x": lambda: EGMM(0),
    "each sets γ": lambda: SEGADMM(1, perturbation=0.1),
    "y_proximal must be positive": lambda: solve(game(), SEGADMM(y_proximal=[1, 0])),
    "diagonal of length 2": lambda: solve(game(), SEGADMM(proximal=[1, 2, 3])),
    "second block": lambda: solve(game(), SEGADMM(perturbation=0.1)),
    "plain method": lambda: solve(game(), EGMM(Grid([1, 2]))),
    "float64": lambda: solve(game(lambda x, y: x[0] @ torch.eye(2) @ y[0])),
    "one number": lambda: solve(game(lambda x, y: x[0] * y[0])),
    "not convex in x": lambda: solve(game(lambda x, y: -x[0] @ x[0])),
    "not concave in y": lambda: solve(game(lambda x, y: y[0] @ y[0])),
    "detach": lambda: solve(game(lambda x, y: (x[0] @ y[0]).detach())),
    "2 utilities for 1": lambda: saddle.team_rl([np.eye(2)], [1, 0], [sum, sum], discount=0.5),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(InputError, match=message):
        CASES[message]()


def test_the_users_arrays_are_copied():
    upper, matrix = np.ones(2), np.array([[1.0, 2.0]])
    problem = saddle.minimisation([Block(Box(0, upper), matrix)], 2.5, lambda x: x[0].sum())
    upper[:], matrix[:] = 0, 0
    assert solve(problem).value == pytest.approx(1.5, abs=1e-5)
