"""The factorised normal matrix, against the matrix written out."""

import numpy as np
import pytest
import scipy.sparse as sp

from teamrl.core.linalg import normal


def columns(seed, states, teams):
    """Two pairs a state. Each has its own state, a next one and its team."""
    rng = np.random.default_rng(seed)
    own = np.arange(2 * states) // 2
    places = [own, (own + rng.integers(1, 4, len(own))) % states, states + own * teams // states]
    pairs = np.tile(np.arange(len(own)), 3)
    return sp.csr_array((rng.normal(size=len(pairs)), (pairs, np.concatenate(places))))


def assert_solves(maker, matrix, block_rows, seed):
    rng, size = np.random.default_rng(seed), matrix.shape[1]
    for changed in (False, True, False):
        if changed:
            matrix.data *= rng.uniform(0.5, 2, matrix.nnz)
        theta, diagonal = rng.uniform(0.1, 10, matrix.shape[0]), rng.uniform(1, 2, size)
        whole, block = matrix.T @ sp.diags_array(theta) @ matrix + sp.diags_array(diagonal), None
        if block_rows:
            block = 0.1 * (1 - np.eye(block_rows))
            whole = whole + sp.block_diag([sp.csr_array((size - block_rows,) * 2), block])
        right = rng.normal(size=size)
        found = maker.factorise(theta, diagonal, block, changed)(right.copy())
        np.testing.assert_allclose(whole @ found, right, atol=1e-9)


@pytest.mark.parametrize("block_rows", [0, 4])
@pytest.mark.parametrize("states", [8, 200])
def test_sparse_and_dense_factors_solve_the_system(states, block_rows):
    matrix = columns(0, states, 4)
    assert_solves(normal.SparseNormal(matrix, block_rows), matrix, block_rows, 1)
    assert_solves(normal.DenseNormal(matrix, 0), matrix, block_rows, 2)


def test_rows_that_share_no_pair_may_be_eliminated_first():
    rest = columns(0, 50, 4)
    apart = sp.csr_array((np.ones(100), (np.arange(100), np.arange(100) // 2)))
    matrix = sp.hstack([apart, rest], format="csr")
    assert_solves(normal.DenseNormal(matrix, 50), matrix, 4, 3)


def test_the_padding_of_nearly_dense_rows_changes_no_answer():
    matrix = columns(0, 6000, 8)
    maker = normal.SparseNormal(matrix, 8)
    assert maker._matrix.shape[0] > matrix.shape[1]
    assert_solves(maker, matrix, 8, 4)


@pytest.mark.parametrize("block_rows", [0, 2, 5])
def test_full_rows_go_through_a_dense_product(block_rows):
    rng = np.random.default_rng(0)
    full = rng.normal(size=(400, 5)) * (rng.random((400, 5)) < [0.9, 1, 0.5, 1, 0.05])
    matrix = sp.hstack([columns(0, 200, 10), sp.csr_array(full)], format="csr")
    maker = normal.SparseNormal(matrix, block_rows)
    assert maker._full.rest.shape[1] == 210
    assert_solves(maker, matrix, block_rows, 5)
