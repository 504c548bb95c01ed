from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from teamrl import TeamMDP, envs, solve, utilities
from teamrl.studies import frontier
from tests.cli.harness import contents, in_an_empty_folder, refusal, rows, teamrl  # noqa: F401
from tests.runs.deaths import remains, visible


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


SMALL = ("frontier", "--env", "karate", "--overwrite", "--beta")


@pytest.fixture
def betas_for_a_picture(monkeypatch):
    monkeypatch.setattr(frontier, "draw", lambda path, _, points: path.write_text(str(len(points))))


@pytest.mark.usefixtures("betas_for_a_picture")
def test_a_death_at_any_step_of_an_overwrite_leaves_one_whole_sweep():
    teamrl(*SMALL, "0", "--out", "f")
    old = visible("f")
    with remains("f") as deaths:
        teamrl(*SMALL, "0,1", "--out", "f")
    new = visible("f")
    assert len(deaths) > 5 and old.keys() == new.keys()
    for folder in deaths:
        assert any(visible(folder).items() <= pair.items() for pair in (old, new))
        assert "exists" in refusal("frontier", "--out", folder)
        refusal(*SMALL, "0", "--teams", "missing.csv", "--out", folder)
        assert visible(folder) in (old, new) and len(list(folder.iterdir())) == 2


@pytest.mark.usefixtures("betas_for_a_picture")
def test_an_interrupted_sweep_is_saved_unless_it_would_replace_another(monkeypatch):
    teamrl(*SMALL, "0,1,2", "--out", "f")
    before, real = contents("f"), frontier.sweep

    def one_point(*args):
        yield next(real(*args))
        raise KeyboardInterrupt

    monkeypatch.setattr(frontier, "sweep", one_point)
    assert [teamrl(*SMALL, "0,1", "--out", out).status for out in "fg"] == [130, 130]
    assert contents("f") == before
    assert (len(rows("g/frontier.csv")), Path("g/frontier.png").read_text()) == (1, "1")
