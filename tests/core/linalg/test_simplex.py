import numpy as np
import pytest
from scipy.optimize import linprog

from teamrl.core.linalg.simplex import cheapest


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 12), rng.integers(1, 30)
    matrix = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-3, 4, (rows, 1))
    least, costs = rng.normal(size=rows), 10 ** rng.uniform(-2, 2, columns)
    x, known = cheapest(matrix, least, costs, np.zeros(rows)), linprog(costs, -matrix, -least)
    assert (x is None) == (known.status == 2)
    if x is not None:
        assert costs @ x == pytest.approx(known.fun, rel=1e-8)
        assert np.count_nonzero(x) <= rows


def test_a_surplus_is_shared_out():
    matrix, least, ones = np.array([[1.0], [-1.0]]), np.array([1.0, -2.0]), np.ones(2)
    assert cheapest(matrix, least, ones[:1], 0 * ones) == [1]
    assert cheapest(matrix, least, ones[:1], ones) == [1.5]
