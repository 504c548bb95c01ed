import numpy as np
import pytest
import torch

from teamrl.core.state_actions import StateActions


@pytest.mark.parametrize("counts", [[1] * 9, [3] * 50, [5] * 50, [9] * 50, list(range(1, 60))])
@pytest.mark.parametrize("spread", [0.1, 3, 1e6])
@pytest.mark.parametrize("wrong", [True, False])
def test_projection_meets_its_optimality_conditions(counts, spread, wrong):
    pairs = StateActions(np.array(counts), torch.device("cpu"))
    z = torch.tensor(np.random.default_rng(0).normal(size=sum(counts)).round(1) * spread)
    near = torch.zeros_like(z).index_fill_(0, pairs.argmax(-z), 1) if wrong else pairs.uniform()
    for row, x in zip(z.split(counts), pairs.project(z, near).split(counts), strict=True):
        assert x.min() >= 0
        assert x.sum().item() == pytest.approx(1, abs=1e-8)
        assert ((row - x)[x > 0] >= (row - x).max() - 1e-8).all()
    assert torch.equal(z[pairs.argmax(z)], torch.stack([row.max() for row in z.split(counts)]))
