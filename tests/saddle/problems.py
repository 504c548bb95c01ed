"""Small problems whose solutions are known from elsewhere."""

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import linprog

from teamrl import saddle
from teamrl.saddle import Block, Box, Simplex

FIVE = ["egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l"]
CHEN = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def budget_game(seed=0, both=False, scale=1.0, row_scale=(1.0, 1.0)):
    """A matrix game with budgets that bind, and its value from the linear program."""
    rng = np.random.default_rng(seed)
    payoff = scale * rng.normal(size=(6, 5))
    a_matrix = rng.uniform(size=(2, 6)) * np.array(row_scale)[:, None]
    b_matrix = rng.uniform(size=(2, 5))
    a, b = 0.95 * a_matrix.mean(1), 0.98 * b_matrix.mean(1) if both else np.full(2, 9.0)
    # min t + b·v with payoffᵀx ≤ t + Bᵀv: the dual of the maximiser's problem.
    program = linprog(
        np.r_[np.zeros(6), 1, b],
        A_ub=np.block(
            [
                [payoff.T / scale, -np.ones((5, 1)), -b_matrix.T],
                [a_matrix / np.array(row_scale)[:, None], np.zeros((2, 3))],
            ]
        ),
        b_ub=np.r_[np.zeros(5), a / np.array(row_scale)],
        A_eq=[np.r_[np.ones(6), np.zeros(3)]],
        b_eq=[1],
        bounds=[(0, None)] * 6 + [(None, None)] + [(0, None)] * 2,
    )
    matrix = tensor(payoff)
    problem = saddle.group_game(
        [Block(Simplex(6), a_matrix)],
        [Block(Simplex(5), b_matrix if both else None)],
        lambda x, y: x[0] @ matrix @ y[0],
        a=a,
        b=b if both else None,
    )
    return problem, scale * program.fun if program.success else None


class QuadraticSaddle:
    """½xᵀPx + pᵀx + xᵀCy − ½yᵀQy in boxes that do not bind, so that the KKT system solves it."""

    def __init__(self, seed=0, sizes=(3, 3), both=False, width=10.0, shift=0.0):
        rng = np.random.default_rng(seed)
        n, m = sum(sizes), 3
        roots = rng.normal(size=(n, n)), rng.normal(size=(m, m))
        self.P, self.Q = (root @ root.T / len(root) + 0.5 * np.eye(len(root)) for root in roots)
        self.C, self.p = rng.normal(size=(n, m)), rng.normal(size=n)
        self.A, self.a = rng.normal(size=(2, n)), rng.normal(size=2)
        self.B, self.b = rng.normal(size=(int(both), m)), rng.normal(size=int(both))
        self.width, self.hessian = width, np.block([[self.P, self.C], [self.C.T, -self.Q]])
        rows = np.block([[self.A, np.zeros((2, m))], [np.zeros((int(both), n)), self.B]])
        system = np.block([[self.hessian, -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        answer = np.linalg.solve(system, np.r_[-self.p, np.zeros(m), self.a, self.b])
        self.x, self.y, self.multiplier = answer[:n] + shift, answer[n : n + m], answer[n + m :][:2]
        hessian, linear = tensor(self.hessian), tensor(np.r_[self.p, np.zeros(m)])

        def coupling(x, y):
            z = torch.cat([torch.cat(x) - shift, *y])
            return z @ hessian @ z / 2 + linear @ z

        columns = np.split(self.A, np.cumsum(sizes)[:-1], axis=1)
        self.problem = saddle.Problem(
            [Block(Box(shift - width, shift + width), matrix) for matrix in columns],
            [Block(Box(-width, width, m), self.B if both else None)],
            coupling,
            a=self.a + shift * self.A.sum(1),
            b=self.b if both else None,
        )

    def gap(self, x, y):
        """The gap of the ε-saddle definition, with both inner problems solved by CVXPY."""
        u, v = cp.Variable(len(x)), cp.Variable(len(y))
        lowest = cp.Problem(
            cp.Minimize(cp.quad_form(u, self.P) / 2 + (self.p + self.C @ y) @ u),
            [self.A @ u == self.a, cp.abs(u) <= self.width],
        ).solve(cp.CLARABEL)
        highest = cp.Problem(
            cp.Maximize(x @ self.C @ v - cp.quad_form(v, self.Q) / 2),
            [cp.abs(v) <= self.width] + ([self.B @ v == self.b] if len(self.b) else []),
        ).solve(cp.CLARABEL)
        return highest + x @ self.P @ x / 2 + self.p @ x - lowest + y @ self.Q @ y / 2


def counterexample(width=10.0, term=None):
    """Chen, He, Ye and Yuan's three blocks. The only solution is 0."""
    blocks = [Block(Box(-width, width), CHEN[:, [i]], term, start=1.0) for i in range(3)]
    return saddle.minimisation(blocks, np.zeros(3))


def run(method, problem, steps):
    state = method.init(problem)
    for _ in range(steps):
        method.step(problem, state)
    return state
