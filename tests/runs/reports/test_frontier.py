from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from teamrl import TeamMDP, envs, solve, utilities
from teamrl.runs.reports import frontier
from tests.cli.harness import contents, in_an_empty_folder, refusal, rows, teamrl  # noqa: F401


def sweep(mdp, betas=None, starts=None):
    def at(beta, start):
        if starts is not None:
            starts.append(start)
        return solve(mdp, utilities.MeanVariance(beta), warm_start=start, tol=1e-4)

    return list(frontier.sweep(mdp, at, betas))


def test_the_command_matches_cvxpy():
    command = ("frontier", "--env", "figure1", "--teams", 1, "--beta", "30,0,1e1", "--out", "f")
    assert teamrl(*command).status == 0
    assert Path("f/frontier.png").read_bytes().startswith(b"\x89PNG")
    mdp, table = envs.figure1(), rows("f/frontier.csv")
    assert [float(row["beta"]) for row in table] == [0, 10, 30]
    mu = cp.Variable(mdp.rewards.shape, nonneg=True)
    arrivals = mdp.discount * mdp.transitions.T @ cp.vec(mu, order="C") + mdp.initial
    earned = cp.sum(cp.multiply(mu, mdp.rewards), axis=1)
    variance = cp.sum_squares(earned - cp.mean(earned)) / mdp.n_states
    for row in table:
        objective = cp.Maximize(cp.sum(earned) - float(row["beta"]) * variance)
        best = cp.Problem(objective, [cp.sum(mu, axis=1) == arrivals]).solve(cp.CLARABEL)
        assert float(row["value"]) == pytest.approx(best, rel=1e-5)
        assert float(row["reward"]) == pytest.approx(earned.value.sum(), rel=2e-3)
        assert float(row["inequality"]) == pytest.approx(variance.value, rel=1e-2)
    before = contents("f")
    assert "--overwrite" in refusal(*command)
    assert contents("f") == before


@pytest.mark.parametrize("scale", [1, 1e6])
def test_the_chosen_range_bites_whatever_the_units(scale):
    base, starts = envs.sbm([12, 12], 0.5, 0.05), []
    mdp = TeamMDP(base.transitions, scale * base.rewards, base.teams, discount=0.9)
    points = sweep(mdp, starts=starts)
    assert points[0].beta == 0
    assert points[1].reward > 0.97 * points[0].reward
    assert points[-1].inequality < 0.3 * points[0].inequality
    assert [start.value for start in starts[1:]] == [point.value for point in points[:-1]]


def test_a_model_with_no_inequality_has_one_point():
    assert len(sweep(TeamMDP(np.full((2, 2), 0.5), [1, 1], discount=0.9))) == 1


@pytest.mark.parametrize("flags", ["--beta 1,x", "--beta -1", "--set utility=entropy"])
def test_bad_sweeps_are_refused(flags):
    assert "beta" in refusal("frontier", *flags.split())
