import numpy as np
import pytest
import scipy.sparse as sp
import torch

from scripts.bench import families
from teamrl.core.chain import EXACT, Chain
from teamrl.core.paths import Paths, chain_of
from teamrl.core.tensor_mdp import TensorMDP
from tests import models


@pytest.mark.parametrize(
    "mdp", [families.roads(60, discount=0.999), families.maze(6), models.deterministic(0)]
)
def test_paths_agree_with_a_factorisation(mdp):
    model, rng = TensorMDP(mdp), np.random.default_rng(0)
    choice = model.pairs.argmax(model.tensor(rng.random(model.n_pairs)))
    paths, chain = chain_of(model, choice), Chain(model, choice)
    assert isinstance(paths, Paths)
    columns = model.tensor(rng.random((model.n_states, 3)))
    torch.testing.assert_close(paths.visits(), chain.visits(), rtol=1e-10, atol=1e-12)
    for rewards in (columns, columns[:, 0]):
        kept = rewards.clone()
        found, known = (each.values(rewards, None, EXACT) for each in (paths, chain))
        torch.testing.assert_close(found, known, rtol=1e-10, atol=0)
        assert torch.equal(rewards, kept)
    visits = paths.visits_from(sp.csr_array(columns.numpy().T)).toarray().T
    np.testing.assert_allclose(visits, chain.forward(columns, None, EXACT), rtol=1e-10)


def test_a_chain_that_branches_is_not_paths():
    model = TensorMDP(models.random(0, links=2))
    assert type(chain_of(model, model.pairs.argmax(model.rewards))) is Chain
