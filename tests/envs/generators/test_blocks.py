import numpy as np
import pytest

from teamrl import InputError, envs
from teamrl.envs.building import dynamics
from teamrl.envs.generators.blocks import block_model
from tests.envs.support import assert_same, links


def adjacency(mdp):
    linked = mdp.transitions[:: mdp.n_actions].toarray() > 0
    return linked & ~np.eye(mdp.n_states, dtype=bool)


def test_the_default_is_figure_2():
    mdp = envs.sbm()
    assert (mdp.n_actions, mdp.discount, np.bincount(mdp.teams).tolist()) == (3, 0.9, [60] * 4)
    assert_same(mdp, envs.sbm((60,) * 4, 0.25, 0.005, seed=0))
    assert_same(mdp, envs.make("figure2"))
    assert mdp.transitions.indices.dtype == mdp.transitions.indptr.dtype == np.int32
    assert links(mdp) != links(envs.sbm(seed=1))


def test_a_seed_keeps_its_model():
    # Saved runs regenerate their model from the seed, so a change here breaks them.
    mdp = envs.sbm()
    assert mdp.transitions.nnz == 11616
    assert mdp.transitions.indices @ mdp.transitions.data == pytest.approx(
        86181.14080662749, rel=1e-12
    )
    assert mdp.initial @ mdp.rewards[:, 0] == pytest.approx(0.5222069673828845, rel=1e-12)


def test_every_pair_is_linked_independently_with_its_probability():
    model = [block_model([4, 5, 3], 0.4, 0.15, seed=seed) for seed in range(800)]
    drawn = np.zeros((len(model), 12, 12))
    for k, blocks in enumerate(model):
        drawn[k] = blocks.rows(range(3)).transitions.toarray()[::3] > 0
    np.testing.assert_array_equal(drawn, drawn.transpose(0, 2, 1))
    one, two = np.triu_indices(12, 1)
    cluster = np.repeat([0, 1, 2], [4, 5, 3])
    chance = np.where(cluster[one] == cluster[two], 0.4, 0.15)
    pairs = drawn[:, one, two]
    assert (abs(pairs.mean(0) - chance) < 4 * np.sqrt(chance * (1 - chance) / 800)).all()
    assert abs(np.corrcoef(pairs.T) - np.eye(len(one))).max() < 4.5 / np.sqrt(800)


def test_certain_and_impossible_links():
    mdp = envs.sbm([4, 5, 1], 1, 0)
    same = mdp.teams[:, None] == mdp.teams
    np.testing.assert_array_equal(adjacency(mdp), same & ~np.eye(10, dtype=bool))
    assert mdp.transitions[27, 9] == 1
    np.testing.assert_array_equal(adjacency(envs.sbm([4, 5, 1], 0, 1)), ~same)


@pytest.mark.parametrize("teams", [4, 400])
def test_expected_degree_and_share_between_clusters(teams):
    mdp = envs.sbm(states=24_001, teams=teams, degree=16)
    moves = mdp.transitions[::3].tocoo()
    assert moves.nnz / mdp.n_states == pytest.approx(16, rel=0.01)
    crossing = np.mean(mdp.teams[moves.row] != mdp.teams[moves.col])
    assert crossing == pytest.approx(0.9 / 15.65, rel=0.04)
    np.testing.assert_array_equal(mdp.teams, np.arange(24_001) * teams // 24_001)


def test_one_cluster_alone_has_the_whole_models_rows(monkeypatch):
    options = {"sizes": [30, 7, 55], "p": 0.2, "q": 0.03, "seed": 5}
    mdp, model = envs.sbm(**options), block_model(**options)
    monkeypatch.setattr(dynamics, "_BATCH", 50)
    total = model.rows(range(3)).weights.sum()
    for cluster, states in enumerate(mdp.team_states()):
        rows = model.rows([cluster])
        assert (rows.transitions != mdp.transitions[3 * states[0] : 3 * states[-1] + 3]).nnz == 0
        np.testing.assert_array_equal(rows.rewards, mdp.rewards[states])
        np.testing.assert_array_equal(rows.weights / total, mdp.initial[states])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 1.5}, "p must be between"),
        ({"sizes": [5, 0]}, "Each size"),
        ({"sizes": 60}, "sizes must list"),
        ({"sizes": [[1], 2]}, "Each size"),
        ({"states": 100, "sizes": [5]}, "not both"),
        ({"degree": 4, "p": 0.1}, "not both"),
        ({"states": 3, "teams": 4}, "at most 3"),
        ({"states": 10, "degree": 16}, "degree must be between 0 and 9"),
        ({"seed": -1}, "seed"),
        ({"states": 10**12}, "fewer than"),
        ({"states": 10**9, "degree": 10**4}, "of memory"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        envs.sbm(**options)
