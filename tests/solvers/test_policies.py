import numpy as np
import pytest
import torch

import teamrl
from teamrl.utilities import MeanVariance
from tests import models, oracle


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.9999])
@pytest.mark.parametrize("states", [40, 900])
@pytest.mark.parametrize("kind", models.KINDS)
def test_evaluation_matches_a_direct_solve(kind, states, discount):
    mdp = models.KINDS[kind](2, states, 4, discount)
    weights = np.random.default_rng(0).random(mdp.rewards.shape) ** 8
    policy = teamrl.recover_policy(weights, mdp)
    evaluation, mu = teamrl.evaluate(mdp, policy, MeanVariance(2)), oracle.occupancy(mdp, policy)
    assert np.abs(evaluation.occupancy.numpy() - mu).sum() * (1 - discount) < 1e-10
    np.testing.assert_allclose(
        evaluation.team_utilities, oracle.team_values(mdp, mu, 2), 1e-8, 1e-9
    )


def test_recovery_inverts_evaluation():
    mdp = models.random(0)
    policy = torch.tensor(np.random.default_rng(0).dirichlet(np.ones(3), 30))
    torch.testing.assert_close(
        teamrl.recover_policy(teamrl.evaluate(mdp, policy).occupancy), policy
    )


def test_rounding_noise_still_gives_a_distribution_over_available_actions():
    mu = [[1e-13, -1e-13, 0], [-1e-13, 0, 0], [1, 3, 5]]
    policy = teamrl.recover_policy(mu, [[1, 1, 1], [0, 1, 1], [1, 1, 0]])
    assert policy.tolist() == [[1, 0, 0], [0, 0.5, 0.5], [0.25, 0.75, 0]]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (np.full((30, 7), 1 / 7), "unavailable"),
        (np.zeros((30, 7)), "state 0 sum to 0"),
        (np.full((30, 7), np.nan), "finite"),
        (np.ones((7, 30)), "shape"),
    ],
)
def test_a_bad_policy_is_refused(policy, cause):
    with pytest.raises(teamrl.InputError, match=cause):
        teamrl.evaluate(models.masked(0), policy)
