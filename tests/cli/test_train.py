import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from teamrl import envs, evaluate, load_run, utilities
from teamrl.config import build, layers, schema
from tests.cli.harness import CLINIC, ROOT, linear_program, refusal, rows, teamrl, train, write


def python(*args):
    return subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True)


def test_the_default_run():
    outcome = teamrl("train")
    assert outcome.status == 0
    (run,) = Path("results/runs").iterdir()
    saved = {"result.json", "policy.csv", "config.yaml", "history.csv", "report.png"}
    saved.add("visits.csv")
    assert set(os.listdir(run)) == saved
    record = json.loads((run / "result.json").read_text())
    assert (record["status"], record["solver"], record["ranks"]) == ("optimal", "pmm", 1)
    assert record["gap"] == float(rows(run / "history.csv")[-1]["gap"]) <= 1e-6
    earned = evaluate(envs.sbm(), load_run(run).table, utilities.MeanVariance(0.2)).team_utilities
    assert record["team_utilities"] == pytest.approx(
        dict(zip("0123", earned.tolist(), strict=True))
    )
    assert record["value"] == pytest.approx(earned.min().item(), rel=1e-9)
    assert imread(run / "report.png").std() > 0.05
    assert "Price of fairness" in outcome.out
    assert str(run) in outcome.out
    assert "gap" in outcome.err


@pytest.mark.usefixtures("no_pictures")
class TestTraining:
    def test_taxi_gives_its_published_value(self):
        outcome = teamrl("train", "--env", "gym:Taxi-v4", "--discount", "0.9", "--quiet")
        assert (outcome.status, outcome.err) == (0, "")
        assert "-1.26332310" in outcome.out

    def test_json_is_all_that_is_printed_even_if_a_utility_prints(self):
        write("u.py", "print('hello')\ndef f(mu, reward):\n    return (mu * reward).sum()")
        outcome = teamrl("train", "--env", "karate", "--utility", "u.py:f", "--json", "--out", "r")
        assert outcome.out == Path("r/result.json").read_text()
        assert "hello" in outcome.err

    def test_each_run_without_out_gets_its_own_folder(self):
        for _ in range(3):
            train("--env", "figure1")
        assert len(list(Path("results/runs").glob("figure1-*/result.json"))) == 3

    def test_a_limit_exits_with_3_and_saves_the_best(self):
        record = train("--max-iterations", 1, "--out", "r", status=3)
        assert record["status"] == "iteration_limit"
        assert record["value"] < train()["value"] < record["upper_bound"]
        assert load_run("r").result == record

    @pytest.mark.parametrize("solver", schema.SOLVERS[1:])
    def test_the_papers_solvers(self, solver):
        record = train("--env", "figure1", "--solver", solver, "--max-iterations", 5, status=3)
        assert (record["solver"], record["iterations"]) == (solver, 5)

    def test_a_solver_takes_its_step_sizes_from_the_config(self):
        command = ("--env", "figure1", "--solver", "egmm", "--max-iterations", 20)
        slow = train(*command, "--set", "solver.sigma_x=1e6", "solver.adaptive=no", status=3)
        assert slow["value"] < train(*command, status=3)["value"]
        assert "'sigma_x'" in refusal("train", *command, "--set", "solver.sigmax=1")

    @pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda p: p.name)
    def test_ready_configs_train(self, path):
        if layers.load(path).solver.name == "pmm":
            assert train(path)["status"] == "optimal"
        else:  # the paper's methods take thousands of steps, and have their own tests
            record = train(path, "--max-iterations", 50, status=3)
            assert record["value"] < train(path, "--solver", "pmm")["value"] < record["upper_bound"]

    def test_the_default_config_is_the_default_run(self):
        assert train(ROOT / "configs/default.yaml")["fingerprint"] == train()["fingerprint"]

    def test_a_game_takes_no_for_false(self):
        record = train("--env", "gym:FrozenLake-v1", "--set", "env.is_slippery=no")
        assert record["value"] == pytest.approx(0.9**5)

    def test_the_price_of_fairness_is_measured_from_the_true_optimum(self):
        mdp = build.model(layers.load(CLINIC).env)
        outcome = teamrl("train", CLINIC, "--out", "r")
        total = sum(json.loads(Path("r/result.json").read_text())["team_utilities"].values())
        assert f"fairness: {1 - total / linear_program(mdp, mdp.rewards):.1%}" in outcome.out


@pytest.mark.parametrize("path", sorted(ROOT.glob("envs/*.yaml")), ids=lambda path: path.name)
def test_ready_environments_load(path):
    smaller = ["env.states=400"] if "large" in path.name else []
    mdp = build.model(layers.load(None, {"env": str(path)}, smaller).env)
    assert np.abs(mdp.rewards).max() > 0


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("--discount 1.5", "[0, 1]"),
        ("--discount 1", "no state is terminal"),
        ("--discount high", "--discount"),
        ("--env missing.csv", "missing.csv"),
        ("missing.yaml", "missing.yaml"),
        (".", "folder"),
        ("--env gym:Blackjack-v1", "transition table"),
        ("--beta -1", "beta"),
        ("--beta much", "much"),
        ("--utility linear --beta 1", "beta"),
        ("--utility entropy", "weight"),
        ("--utility missing.py:f", "missing.py"),
        ("--welfare fair", "leximin"),
        ("--solver admm", "ssg-admm"),
        ("--tol -1", "--tol"),
        ("--time-limit -1", "--time-limit"),
        ("--device abacus", "abacus"),
        ("--teams 1000", "1000"),
        ("--set tol", "key=value"),
        ("--set env.sates=9", "'states'"),
        ("--env grid --set env.rows=1e7", "memory"),
        ("--resume --overwrite", "not both"),
        ("--fast", "--fast"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(args, cause):
    assert cause in refusal("train", *args.split())
    assert os.listdir() == []


def test_running_out_of_memory_is_a_message(monkeypatch):
    monkeypatch.setattr("teamrl.cli.training.solve", lambda *_, **__: torch.empty(2**60 // 8))
    assert "does not fit in memory" in refusal("train")
    assert os.listdir() == []


def test_help_imports_no_torch():
    for command in (["-m", "teamrl"], [ROOT / "scripts/train.py"]):
        done = python("-X", "importtime", *command, "--help")
        assert (done.returncode, done.stdout[:13]) == (0, "Usage: teamrl")
        assert "click" in done.stderr
        assert "torch" not in done.stderr


def test_the_process_exits_with_the_status():
    assert python("-m", "teamrl", "train", "--fast").returncode == 2


def test_reproduce_keeps_figures_that_exist(monkeypatch):
    calls = []
    monkeypatch.setattr("teamrl.figures.reproduce", lambda *args: calls.append(args) or [])
    write("results/figure2.png", "committed")
    assert "--overwrite" in refusal("reproduce", "--out", "results")
    assert teamrl("reproduce", "figure1", "--quick").status == 0
    assert teamrl("reproduce", "--out", "results", "--overwrite", "--quiet").status == 0
    assert calls[0][:2] == ("figure1", True)
    assert calls[0][2].parent == Path("results/runs")
    assert calls[1] == (None, False, Path("results"), False)
