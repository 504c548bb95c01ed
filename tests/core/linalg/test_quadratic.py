import cvxpy as cp
import numpy as np
import pytest

from teamrl.core.linalg.quadratic import minimise


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("pivoting", [True, False])
def test_the_quadratic_program_matches_clarabel(seed, pivoting, monkeypatch):
    if not pivoting:
        monkeypatch.setattr(
            "teamrl.core.linalg.quadratic._Program.by_block_pivoting", lambda program: None
        )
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


@pytest.mark.parametrize("bounded", [True, False])
def test_a_singular_program_gets_a_step_on_the_simplex_or_none(bounded):
    rng, downhill = np.random.default_rng(0), 0
    for _ in range(300):
        root = rng.normal(size=(3, 12)) * 10 ** rng.uniform(-8, 8, 12)
        start = np.append(rng.dirichlet(np.ones(4)), 10 ** rng.uniform(0, 9, 8))
        slope = rng.normal(size=3) @ root if bounded else rng.normal(size=12)
        if (step := minimise(root.T @ root, slope, start, 4)) is not None:
            assert (start + step)[:4].sum() == pytest.approx(1, abs=1e-9)
            assert (start + step >= -1e-12 * start).all()
            downhill += slope @ step + np.square(root @ step).sum() / 2 < 0
    assert downhill >= 270 or not bounded


def test_a_failure_is_no_step_of_zero():
    assert minimise(np.eye(2), np.array([np.nan, 1]), np.full(2, 0.5), 2) is None
