"""The projection, the quadratic program and the Krylov fallbacks, each against its definition."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import teamrl
from teamrl.core import chain
from teamrl.core.linalg.quadratic import minimise
from teamrl.core.state_actions import Pairs
from tests import models, oracle


@pytest.mark.parametrize("counts", [[1] * 9, [3] * 50, [5] * 50, [9] * 50, list(range(1, 60))])
@pytest.mark.parametrize("spread", [0.1, 3, 1e6])
@pytest.mark.parametrize("wrong", [True, False])
def test_projection_meets_its_optimality_conditions(counts, spread, wrong):
    pairs = Pairs(np.array(counts), torch.device("cpu"))
    z = torch.tensor(np.random.default_rng(0).normal(size=sum(counts)).round(1) * spread)
    near = torch.zeros_like(z).index_fill_(0, pairs.argmax(-z), 1) if wrong else pairs.uniform()
    for row, x in zip(z.split(counts), pairs.project(z, near).split(counts), strict=True):
        assert x.min() >= 0
        assert x.sum().item() == pytest.approx(1, abs=1e-8)
        assert ((row - x)[x > 0] >= (row - x).max() - 1e-8).all()
    assert torch.equal(z[pairs.argmax(z)], torch.stack([row.max() for row in z.split(counts)]))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("leaping", [True, False])
def test_the_quadratic_program_matches_clarabel(seed, leaping, monkeypatch):
    if not leaping:
        monkeypatch.setattr("teamrl.core.linalg.quadratic._Program.leap", lambda program: None)
    rng = np.random.default_rng(seed)
    simplex, positive, signed = rng.integers(0, 9), rng.integers(1, 4), rng.integers(0, 3)
    size = simplex + positive + signed
    root = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 1, size)
    slope = rng.normal(size=size) * 5
    start = np.concatenate([rng.dirichlet(np.ones(simplex)), np.zeros(positive + signed)])
    x = cp.Variable(size)
    rules = [x[: size - signed] >= 0] + [cp.sum(x[:simplex]) == 1] * int(simplex > 0)
    cost = slope @ (x - start) + cp.sum_squares(root @ (x - start)) / 2
    best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    x.value = start + minimise(root.T @ root, slope, start, simplex, signed)
    assert all(rule.violation().max() < 1e-12 for rule in rules)
    assert cost.value == pytest.approx(best, rel=1e-6, abs=1e-7)


def test_a_slow_chain_that_cannot_be_factorised_is_still_solved(monkeypatch):
    monkeypatch.setattr(chain, "_factorises_cheaply", lambda matrix: False)
    mdp, right = models.line(0, 800, 2, 0.999), np.full(800, 2)
    mu = oracle.occupancy(mdp, np.eye(3)[right])
    np.testing.assert_allclose(teamrl.evaluate(mdp, right).occupancy, mu, rtol=1e-9, atol=1e-11)


def test_a_singular_quadratic_program_stays_on_the_simplex():
    rng = np.random.default_rng(0)
    for _ in range(300):
        root = rng.normal(size=(3, 12)) * 10 ** rng.uniform(-8, 8, 12)
        start = np.append(rng.dirichlet(np.ones(4)), 10 ** rng.uniform(0, 9, 8))
        x = start + minimise(root.T @ root, rng.normal(size=12), start, 4)
        assert np.isfinite(x).all()
        assert x[:4].sum() == pytest.approx(1, abs=1e-9)
