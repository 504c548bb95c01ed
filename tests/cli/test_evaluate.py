import json
import shutil
from pathlib import Path

import pytest

from tests.cli.harness import CLINIC, PENALISED, refusal, teamrl, train, write

pytestmark = pytest.mark.usefixtures("no_pictures")


def evaluate(*args):
    outcome = teamrl("evaluate", *args, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def test_exact_and_simulated_agree_with_training():
    trained = train(CLINIC, "--out", "r")["team_utilities"]
    record = evaluate("r", "--episodes", 4000)
    assert record["team_utilities"] == pytest.approx(trained, rel=1e-9)
    played = record["monte_carlo"]
    for team, utility in trained.items():
        width = played["high"][team] - played["low"][team]
        assert abs(played["mean"][team] - utility) < width < 0.2 * utility
    assert "95% interval" in teamrl("evaluate", "r").out


def test_the_saved_policy_is_what_is_evaluated():
    train(CLINIC, "--out", "r")
    lines = [f"{state},,treat,1" for state in ("town", "mill", "pass")] + ["summit,,descend,1"]
    write("r/policy.csv", "\n".join(["state,team,action,probability", *lines]))
    expected = {"valley": (10 + 4) * 20 / 4, "hills": (2 * 20 + 0.95 * 2 * 20) / 4}
    assert evaluate("r", "--episodes", 0)["team_utilities"] == pytest.approx(expected)


def test_code_runs_only_when_it_is_named():
    write("u.py", "open('ran', 'w').close()" + PENALISED)
    trained = train("--env", "karate", "--utility", "u.py:penalised", "--beta", 9, "--out", "r")
    Path("ran").unlink()
    assert evaluate("r")["team_utilities"] is None
    assert "--utility" in teamrl("evaluate", "r").err
    assert "config.yaml --resume" in refusal("train", "--resume", "--out", "r")
    assert not Path("ran").exists()
    Path("moved").mkdir()
    shutil.move("u.py", "moved")
    named = evaluate("r", "--utility", "moved/u.py:penalised")
    assert named["team_utilities"] == pytest.approx(trained["team_utilities"], rel=1e-9)
    assert named["team_rewards"] == evaluate("r", "--utility", "linear")["team_rewards"]


@pytest.mark.parametrize("name", ["result.json", "config.yaml", "policy.csv", "model.npz"])
def test_a_damaged_or_missing_file_is_named(name):
    train(CLINIC, "--out", "r")
    path = Path("r", name)
    path.write_bytes(path.read_bytes()[:10])
    assert name in refusal("evaluate", "r")
    path.unlink()
    assert name in refusal("evaluate", "r")


def test_a_changed_model_and_a_newer_format_are_noticed():
    record = train("--env", "karate", "--out", "r")
    write("r/config.yaml", Path("r/config.yaml").read_text().replace("seed: 0", "seed: 1"))
    assert "not the one that was trained" in teamrl("evaluate", "r").err
    write("r/result.json", json.dumps(record | {"format_version": 2}))
    assert "Upgrade" in refusal("evaluate", "r")
