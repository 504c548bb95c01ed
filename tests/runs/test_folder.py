import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from teamrl import load_run
from teamrl.runs import files, policyfile
from teamrl.runs.checkpoint_file import CheckpointFile
from tests.cli.harness import PENALISED, ROOT, contents, refusal, rows, teamrl, train, write

pytestmark = pytest.mark.usefixtures("no_pictures")

KARATE = ("--env", "karate", "--beta", 30, "--out", "r")


def full_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_run_is_replaced_only_when_asked():
    train("--env", "gym:FrozenLake-v1", "--out", "r")
    write("r/notes.txt", "mine")
    before = contents("r")
    assert "--overwrite" in refusal("train", *KARATE)
    assert contents("r") == before
    assert train(*KARATE, "--overwrite") == load_run("r").result
    names = {path.name for path in contents("r")}
    assert names == {path.name for path in before} - {"model.npz"}


@pytest.mark.parametrize("body", ["(mu**2).sum()", "mu.total()", "__import__('sys').exit(0)"])
def test_input_that_the_solve_refuses_leaves_the_old_run_whole(body):
    train(*KARATE)
    before = contents("r")
    write("u.py", f"def f(mu, reward, beta):\n    return {body}")
    refusal("train", *KARATE, "--utility", "u.py:f", "--overwrite")
    assert contents("r") == before


def test_a_users_own_config_in_the_folder_is_kept():
    config = write("r/config.yaml", "env: karate  # mine")
    for flags in ([], ["--resume"]):
        refusal("train", config, "--out", "r", *flags)
    assert contents("r") == {config: b"env: karate  # mine"}


def test_a_moved_folder_repeats_its_run_without_the_inputs():
    for name in ("envs", "configs"):
        shutil.copytree(ROOT / name, name)
    first = train("configs/clinic-budget.yaml", "--out", "r")
    shutil.rmtree("envs")
    shutil.move("r", "moved")
    again = train("moved/config.yaml", "--out", "again")
    assert again | {"seconds": 0} == first | {"seconds": 0}
    assert rows("again/policy.csv") == rows("moved/policy.csv")
    assert "clinic.csv" in Path("again/config.yaml").read_text()


@pytest.mark.parametrize("how", [KARATE, ("--out", "r"), ("r/config.yaml",)])
def test_a_stopped_run_resumes_to_the_uninterrupted_answer(how):
    whole = train(*KARATE, "--out", "whole")
    train(*KARATE, "--max-iterations", 3, status=3)
    resumed = train(*how, "--resume")
    assert resumed["value"] == pytest.approx(whole["value"], rel=1e-9)
    assert resumed["iterations"] == whole["iterations"] > 3
    assert not Path("r/checkpoint.npz").exists()
    before = contents("r")
    assert train(*how, "--resume") == resumed
    assert contents("r") == before


def test_resume_without_out_finds_the_latest_run():
    train("--env", "karate")
    train(*KARATE[:4], "--max-iterations", 2, status=3)
    train(*KARATE[:4], "--resume")
    assert [load_run(run).result["status"] for run in Path("results/runs").iterdir()] == [
        "optimal"
    ] * 2


@pytest.mark.parametrize("limit", [2, 10_000])
def test_resume_refuses_any_change(limit):
    write("u.py", PENALISED)
    command = ("train", *KARATE, "--utility", "u.py:penalised")
    teamrl(*command, "--max-iterations", limit)
    before = contents("r")
    changes = {"--seed 1": "model", "--discount 0.8": "model", "--teams 2": "model"}
    changes |= {"--beta 3": "utility", "--welfare nash": "welfare", "--solver egmm": "solver"}
    for flags, part in changes.items():
        assert f"the {part} changed" in refusal(*command, *flags.split(), "--resume")
    write("u.py", PENALISED.replace("- beta", "- 2 * beta"))
    assert "the utility changed" in refusal(*command, "--resume")
    assert contents("r") == before


def test_a_damaged_or_pickled_checkpoint_is_refused():
    train(*KARATE, "--max-iterations", 2, status=3)
    path = Path("r/checkpoint.npz")
    whole = path.read_bytes()
    for cut in (0, 100, len(whole) - 30):
        path.write_bytes(whole[:cut])
        assert "damaged" in refusal("train", *KARATE, "--resume")
    np.savez(path, header=np.array([{}]))
    assert "damaged" in refusal("train", *KARATE, "--resume")


def test_a_folder_that_cannot_be_used_is_refused_before_the_solve(monkeypatch):
    monkeypatch.setattr("teamrl.cli.training.solve", None)
    write("file", "")
    assert "is a file" in refusal("train", "--out", "file")
    assert "Cannot write" in refusal("train", "--out", "file/r")
    with files.claimed(Path("r")):
        assert "Another teamrl" in refusal("train", *KARATE)
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "too full" in refusal("train", *KARATE)
    assert os.listdir() == ["file"]


def test_a_disk_that_fills_keeps_the_old_file(monkeypatch):
    path = write("result.json", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ValueError, match=r"result\.json: No space"):
        files.write(path, "new")
    assert contents(".") == {path: b"old"}


def test_a_disk_that_fills_during_the_run_still_shows_the_answer_and_resumes(monkeypatch):
    with monkeypatch.context() as patch:
        create = "teamrl.runs.checkpoint_file.CheckpointFile.load"
        patch.setattr(create, lambda _: patch.setattr(os, "fsync", full_disk))
        outcome = teamrl("train", *KARATE, "--set", "checkpoint_seconds=0")
    assert (outcome.status, "optimal" in outcome.out) == (2, True)
    assert "checkpoint.npz: No space" in outcome.err
    assert "policy.csv: No space" in outcome.err
    assert train(*KARATE, "--resume")["status"] == "optimal"


@pytest.mark.parametrize("part", ["report.draw", "baseline.plain_optimum"])
def test_a_failure_in_the_report_keeps_the_result(part, monkeypatch):
    monkeypatch.setattr(f"teamrl.runs.reports.{part}", lambda *_: 1 / 0)
    outcome = teamrl("train", *KARATE)
    assert (outcome.status, "ZeroDivisionError" in outcome.err) == (0, True)
    assert load_run("r").result["status"] == "optimal"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_best_policy_even_if_it_comes_again(number, monkeypatch):
    whole, asked, save = train(*KARATE, "--out", "whole"), [], policyfile.write

    def due(_):
        asked.append(1)
        if len(asked) == 4:
            try:
                signal.raise_signal(number)
            finally:
                patch.setattr(CheckpointFile, "save", lambda *_: signal.raise_signal(number))

    with monkeypatch.context() as patch:
        patch.setattr(CheckpointFile, "due", due)
        patch.setattr(policyfile, "write", lambda *a: signal.raise_signal(number) or save(*a))
        record = train(*KARATE, status=130)
    assert record["status"] == "interrupted"
    assert record["value"] < whole["value"] < record["upper_bound"]
    assert load_run("r").result == record
    assert train(*KARATE, "--resume")["value"] == pytest.approx(whole["value"], rel=1e-6)


# Forks after the imports, so that a kill falls in the run and costs no start-up.
KILLER = """
import os, random, signal, sys, time
from teamrl.cli import main, training
from teamrl.runs import files
from teamrl.runs.reports import report

report.draw = lambda path, *_: files.write(path, "")

def attempt(out, kill_after=None):
    start = time.monotonic()
    if (pid := os.fork()) == 0:
        os._exit(main([*sys.argv[1:], "--out", out, "--resume", "--quiet"]))
    if kill_after is not None:
        time.sleep(kill_after)
        os.kill(pid, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, -signal.SIGKILL), status
    return time.monotonic() - start

rng, seconds = random.Random(0), attempt("whole")
for run in range(2):
    for _ in range(6):
        attempt(f"killed{run}", seconds * rng.random() ** 2 / 2)
    attempt(f"killed{run}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_run_killed_at_random_moments_resumes_to_the_same_answer():
    command = "train --env grid --teams auto --beta 300 --set checkpoint_seconds=0"
    single = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", KILLER, *command.split()], capture_output=True, text=True, env=single
    )
    assert done.returncode == 0, done.stderr
    whole = load_run("whole")
    for run in ("killed0", "killed1"):
        resumed = load_run(run)
        assert resumed.result["value"] == pytest.approx(whole.result["value"], rel=1e-9)
        assert resumed.table == pytest.approx(whole.table, abs=1e-6)
        assert sorted(os.listdir(run)) == sorted(os.listdir("whole"))
