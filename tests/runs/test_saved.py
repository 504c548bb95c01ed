from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from teamrl import InputError, TeamMDP, envs, evaluate, load_run, solve
from teamrl.runs import policyfile, simulate
from teamrl.runs.reports import baseline, report
from tests.cli.harness import CLINIC, rows, train, write

NAMES = ["=1+1", "$x_", "$\\frac$", "a,b", 'say "hi"', "NA", "007", "7", "-1", "Zürich", "'=q"]
NAMES += ["a;b", "two\nlines", " padded ", "#tag", "東京", "1,5", "+x", "state", "1e3", ""]


def named_model():
    rng, size = np.random.default_rng(0), len(NAMES)
    return TeamMDP(
        rng.dirichlet(np.ones(size), (size, 3)),
        rng.random((size, 3)),
        [NAMES[state % 3] for state in range(size)],
        discount=0.9,
        state_names=NAMES,
        action_names=["@go", "0", "a,b"],
    )


def random_policy(mdp, seed=0):
    weights = np.random.default_rng(seed).random(mdp.rewards.shape) ** 4 * mdp.available
    return weights / weights.sum(1, keepdims=True)


def test_odd_names_stay_text_in_every_output():
    envs.save(named_model(), "m.npz")
    record = train("--env", "m.npz", "--out", "r")
    assert set(record["team_utilities"]) == set(NAMES[:3])
    assert Path("r/report.png").exists()
    cells = {row[column] for row in rows("r/policy.csv") for column in ("state", "team", "action")}
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
    assert load_run("r").states == NAMES


@pytest.mark.parametrize(
    "make",
    [named_model, lambda: envs.karate(dynamics="route"), lambda: envs.make("gym:FrozenLake-v1")],
)
def test_a_policy_file_gives_its_policy_back(make, monkeypatch):
    monkeypatch.setattr(policyfile, "BATCH", 7)
    mdp, path = make(), Path("policy.csv")
    policyfile.write(path, mdp, policy := random_policy(mdp))
    assert policyfile.read(path, mdp) == pytest.approx(policy, abs=1e-15)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("0,0,right,1", "state 1"),
        ("0,0,right,1\n1,0,left,0.5", "sum to 0.5"),
        ("0,0,right,1\n1,0,lft,1", "line 3.*'lft'"),
        ("0,0,right,1\n2,0,left,1", "line 3.*'2'"),
        ("0,0,left,1\n1,0,left,1", "line 2.*not available"),
        ("0,0,right,1\n1,0,left,1\n0,0,right,1", "line 4.*line 2"),
        ("0,0,right,1\n1,0,left,-1", "negative"),
    ],
)
def test_a_wrong_policy_file_is_refused(lines, cause):
    path = write("policy.csv", "state,team,action,probability\n" + lines)
    with pytest.raises(InputError, match=cause):
        policyfile.read(path, envs.grid(1, 2, dynamics="route"))


@pytest.mark.usefixtures("no_pictures")
def test_a_loaded_run_samples_its_table_and_splits_into_teams():
    train(CLINIC, "--set", "utility={name: entropy, weight: 3}", "--out", "r")
    policy = load_run("r", seed=0)
    saved = [row for row in rows("r/policy.csv") if row["state"] == "mill"]
    chances = {row["action"]: float(row["probability"]) for row in saved}
    assert len(chances) == 3
    assert policy.probabilities("mill") == pytest.approx(chances)
    counts = Counter(policy.sample("mill") for _ in range(3000))
    assert {action: n / 3000 for action, n in counts.items()} == pytest.approx(chances, abs=0.04)
    hills = policy.team("hills")
    assert hills.states == ["pass", "summit"]
    assert hills.probabilities("pass") == policy.probabilities("pass")
    for wrong, cause in [(hills.sample, "belong"), (policy, "index"), (policy.team, "Unknown")]:
        with pytest.raises(InputError, match=cause):
            wrong("mill")


@pytest.mark.parametrize("discount", [0, 0.8])
def test_intervals_cover_the_exact_returns_as_often_as_they_claim(discount, monkeypatch):
    monkeypatch.setattr(simulate, "_CELLS", 512)
    mdp = envs.grid(4, discount=discount)
    policy = random_policy(mdp)
    exact = evaluate(mdp, policy).team_utilities.numpy()
    plays = [simulate.returns(mdp, policy, 300, seed) for seed in range(60)]
    assert 0.9 < np.mean([abs(play.mean - exact) <= play.half_width for play in plays]) < 0.99


def test_episodes_end_in_terminal_states_and_a_cut_off_widens_the_interval(monkeypatch):
    taxi = envs.make("gym:Taxi-v4")
    play = simulate.returns(taxi, solve(taxi).policy.numpy(), 5000)
    assert abs(play.mean[0] + 1.2633231) < 2 * play.half_width[0] < 0.2
    monkeypatch.setattr(simulate, "_MAX_STEPS", 10)
    play = simulate.returns(TeamMDP([[1]], [1], discount=0.99), np.ones((1, 1)), 2)
    assert play.mean[0] + play.half_width[0] == pytest.approx(100)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TeamMDP([[1]], [0], discount=0.5),
        lambda: envs.grid(6, teams=30),
        lambda: envs.sbm(states=2400, teams=400, degree=4),
    ],
)
def test_reports_are_drawn_for_any_number_of_teams(make):
    result = solve(mdp := make(), max_iterations=1)
    plain = baseline.plain_optimum(mdp, None, [], result, "cpu")
    assert plain.total >= plain.trained_total
    report.draw(Path("report.png"), "title", mdp, result, plain, 1e-6)
    assert Path("report.png").read_bytes().startswith(b"\x89PNG")
