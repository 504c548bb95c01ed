"""`teamrl learn`."""

import json
import sys
from pathlib import Path

import pytest

from teamrl import load_run
from tests.cli.harness import refusal, rows, teamrl, train, write

GAME = """
import pathlib
import gymnasium

class Game(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(2)
    calls = state = 0

    def reset(self, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        self.calls += 1
        if self.calls == 500 and pathlib.Path("broken").exists():
            raise eval(pathlib.Path("broken").read_text())
        reward, self.state = self.pay * (1 + self.state), action
        return action, reward, False, False, {}

def make(pay=1.0):
    game = Game()
    game.pay = pay
    return game

def side(observation):
    return "left" if observation == 0 else "right"

def cost(observation, action):
    return action
"""


def learn(*arguments, status=0):
    outcome = teamrl("learn", *arguments, "--json", "--quiet")
    assert outcome.status == status, outcome.err
    return json.loads(outcome.out)


def test_a_game_is_learnt_saved_loaded_and_resumed():
    flags = ("--env", "mo:deep-sea-treasure-v0", "--teams", "treasure,time", "--welfare", "sum")
    ranges = ("--return-range", "0,23.7", "-100,0", "--check-episodes", 50)
    record = learn(*flags, *ranges, "--steps", 2000, "--out", "run")
    assert record == json.loads(Path("run/result.json").read_text())
    assert record["lower_bound"] < 6.3872 < record["value"] < record["upper_bound"]
    assert list(record["team_utilities"]) == ["treasure", "time"]
    assert Path("run/report.png").stat().st_size > 10_000
    loaded = load_run("run")
    assert (loaded.steps, loaded.upper_bound) == (2000, record["upper_bound"])
    assert loaded.predict([0, 0])[0] in (1, 3)

    assert "already holds a run" in refusal("learn", *flags, "--out", "run")
    assert "were others" in refusal(
        "learn", "--env", "mo:fruit-tree-v0", "--out", "run", "--resume"
    )
    for command in (("evaluate", "run"), ("train", "--env", "karate", "--out", "run", "--resume")):
        assert "was learnt from experience" in refusal(*command)
    assert learn("--out", "run", "--resume", "--steps", 2500)["steps"] == 2500
    assert [row["steps"] for row in rows("run/history.csv")][-2:] == ["2000", "2500"]
    train("--env", "karate", "--out", "run", "--overwrite")
    assert load_run("run").result["status"] == "optimal"


@pytest.mark.parametrize(
    ("failure", "status"), [("KeyboardInterrupt", 130), ("OSError('gone')", 2)]
)
def test_a_users_own_game_that_fails_goes_on(failure, status):
    write("game.py", GAME)
    write("broken", failure)
    write(
        "run.yaml",
        "env: {name: 'game.py:make', pay: 2, teams: 'game.py:side', discount: 0.5}\nsteps: 800\n"
        "check_episodes: 20\nconstraints: [{budget: {cost: 'game.py:cost', limit: 0.5}}]",
    )
    outcome = teamrl("learn", "run.yaml", "--out", "run")
    assert outcome.status == status
    assert "teamrl learn run/config.yaml --resume" in outcome.out + outcome.err
    assert "cannot make teamrl run code" in refusal("learn", "--out", "run", "--resume")
    record = learn("run/config.yaml", "--resume", "--check-episodes", 0)
    assert record["steps"] == 800
    assert record["fitted"]["team_utilities"] == pytest.approx({"left": 3.5, "right": 1}, rel=1e-5)


def test_a_log_with_a_budget():
    write("log.csv", "state,action,next_state,reward,count\na,rest,a,0,9000\na,work,a,1,9000")
    write("cost.csv", "action,cost\nwork,1")
    write(
        "run.yaml", "env: log.csv\ndiscount: 0.5\nconstraints: {budget: {cost: cost.csv, limit: 1}}"
    )
    record = learn("run.yaml", "--return-range", 0, 2)
    assert 0.98 < record["lower_bound"] < 1 < record["upper_bound"] < 1.02


def test_refusals(monkeypatch):
    assert "needs --env" in refusal("learn")
    assert "teamrl learn" in refusal("train", "--env", "mo:fruit-tree-v0")
    assert "LOW,HIGH" in refusal("learn", "--env", "gym:Taxi-v4", "--return-range", "1")
    assert "DiscretizeObservation" in refusal("learn", "--env", "gym:CartPole-v1")
    monkeypatch.setitem(sys.modules, "mo_gymnasium", None)
    assert "teamrl[mo]" in refusal("learn", "--env", "mo:fruit-tree-v0")
    assert not list(Path().iterdir())
