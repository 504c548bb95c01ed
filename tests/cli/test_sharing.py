"""Teams that share the states, groups and fronts, from the command line."""

import json
from pathlib import Path

import gymnasium
import mo_gymnasium.wrappers
import numpy as np
import pytest

from teamrl import InputError, envs, load_run, solve
from teamrl import evaluate as exactly
from tests.cli.harness import ROOT, contents, refusal, rows, teamrl, train, write

MINE, WARD = ROOT / "envs/mine.csv", ROOT / "configs/ward.yaml"
ROADS = ("--env", ROOT / "examples/patrol/streets.gml", "--dynamics", "route")


@pytest.mark.parametrize(
    "arguments",
    [
        ("--env", MINE),
        ("--env", MINE, "--horizon", 5, "--teams", "columns:gold,gem"),
        ("--env", MINE, "--average"),
        ("--env", MINE, "--demand", 4),
        (WARD,),
        (WARD, "--shares", "admitted mild=1,admitted severe=1", "--horizon", 4),
        (WARD, "--shares", "admitted mild=9999", "admitted severe=1"),
        (*ROADS, "--groups", "groups.csv", "--demand", "demand.csv"),
    ],
)
def test_a_run_is_saved_drawn_evaluated_and_resumed(arguments):
    write("groups.csv", "state,group\nFerry,north\nMarket,south")
    write("demand.csv", "state,demand\nFerry,2\nMarket,3")
    outcome = teamrl("train", *arguments, "--out", "run")
    assert outcome.status == 0, outcome.err
    assert "is not" not in outcome.err
    assert Path("run/report.png").stat().st_size > 10_000
    record = json.loads(teamrl("evaluate", "run", "--json", "--episodes", 4000).out)
    assert record["team_utilities"] == pytest.approx(record["trained_utilities"], rel=1e-9)
    played = record["monte_carlo"]
    for team, exact in record["team_rewards"].items():
        reach = played["high"][team] - played["low"][team]
        assert played["mean"][team] == pytest.approx(exact, abs=reach + 1e-6)
    assert "is complete" in teamrl("train", "run/config.yaml", "--resume").out


@pytest.mark.usefixtures("no_pictures")
def test_rewards_that_swap_teams_are_another_model():
    write("m.csv", MINE.read_text())
    train("--env", "m.csv", "--out", "run")
    write("m.csv", MINE.read_text().replace("reward_gold,reward_gem", "reward_gem,reward_gold"))
    assert "model changed" in refusal("train", "--env", "m.csv", "--out", "run", "--resume")
    with pytest.raises(InputError, match="share the states"):
        load_run("run").team("gold")


def test_the_price_of_fairness_keeps_to_the_budget():
    assert (
        "(0.7071, against 0.8313, the most possible within the budgets)"
        in teamrl("train", WARD).out
    )


def test_a_front_and_its_files():
    record = json.loads(teamrl("pareto", "--env", MINE, "--out", "f", "--json").out)
    assert record == json.loads(Path("f/pareto.json").read_text())
    assert (record["status"], list(record["marks"])) == ("optimal", ["max-min", "Nash", "total"])
    assert 1e-8 <= record["error"] <= 1e-3
    mdp, policies = envs.load(MINE), rows("f/pareto-policies.csv")
    for point in rows("f/pareto.csv"):
        table = np.zeros(mdp.rewards.shape)
        for row in (row for row in policies if row["point"] == point["point"]):
            place = mdp.state_names.index(row["state"]), mdp.action_names.index(row["action"])
            table[place] = row["probability"]
        earned = exactly(mdp, table).team_utilities.tolist()
        assert earned == pytest.approx([float(point["gem"]), float(point["gold"])])
    before = contents("f")
    assert "--overwrite" in refusal("pareto", "--env", MINE, "--out", "f")
    assert "up to 6" in refusal(
        "pareto", "--env", "karate", "--teams", 7, "--out", "f", "--overwrite"
    )
    assert contents("f") == before
    assert teamrl("pareto", "--env", "sbm", "--max-points", 3).status == 3


@pytest.mark.parametrize("source", [MINE, "karate"])
def test_mo_gymnasiums_wrappers_take_the_vector_reward(source):
    mdp = envs.make(source)
    env = gymnasium.make("teamrl/Team-v0", mdp=mdp, vector_reward=True, max_episode_steps=20)
    env = mo_gymnasium.wrappers.MORecordEpisodeStatistics(env, gamma=0.9)
    env = mo_gymnasium.wrappers.LinearReward(env, weight=np.array([1.0, 2.0]))
    policy, total = solve(mdp).policy, np.zeros(2)
    state, _ = env.reset(seed=0)
    for _ in range(20):
        action = int(policy[state].argmax())
        expected = mdp.membership.separated()[:, state, action]
        state, reward, *_, info = env.step(action)
        assert info["vector_reward"] in env.unwrapped.reward_space
        assert reward == pytest.approx(expected @ [1, 2])
        total += expected
    np.testing.assert_allclose(info["episode"]["r"], total, rtol=1e-6)
