"""A folder that has held a finished run always holds a whole one."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from teamrl import envs, evaluate, load_run
from teamrl.runs import fingerprint, places, policyfile
from tests.cli.harness import PENALISED, ROOT, contents, refusal, teamrl, train, write
from tests.runs.deaths import remains, visible

pytestmark = pytest.mark.usefixtures("no_pictures")

OLD, NEW = ("--env", "old.npz"), ("--env", "new.npz")
REFUSED = ("--env", "old.npz", "--utility", "convex.py:f", "--overwrite")
FILES = ["config.yaml", "history.csv", "model.npz", "policy.csv", "report.png", "result.json"]
FILES += ["visits.csv"]


@pytest.fixture(autouse=True)
def two_models(in_an_empty_folder, monkeypatch):
    """They have the same names, so that only the numbers can tell a mix."""
    for seed, name in enumerate(("old.npz", "new.npz")):
        envs.save(envs.grid(2, 3, teams=2, seed=seed), name)
    write("convex.py", "def f(mu, reward):\n    return (mu**2).sum()")
    monkeypatch.setattr("teamrl.runs.reports.baseline.plain_optimum", lambda *_: None)


def whole(folder):
    """The record of the run in `folder`, once its model, policy and result are seen to agree."""
    run = load_run(folder)
    assert fingerprint.of_model(run.mdp) == run.result["fingerprint"]["model"]
    earned = evaluate(run.mdp, run.table).team_utilities.tolist()
    assert earned == pytest.approx(list(run.result["team_utilities"].values()), rel=1e-9)
    return run.result


def no_links(*_):
    raise OSError(errno.EPERM, "this file system has no hard links")


def test_a_death_at_any_step_of_an_overwrite_leaves_a_run_that_outlives_the_next_command():
    old = train(*OLD, "--out", "r")
    before = visible("r")
    with remains("r") as deaths:
        new = train(*NEW, "--out", "r", "--overwrite")
    held = [whole(folder) for folder in deaths]
    assert held == [old] * held.count(old) + [new] * held.count(new)
    assert held.count(old) > 3 and held.count(new) > 10
    for folder, record in zip(deaths, held, strict=True):
        assert record == new or visible(folder) == before
        begun = record == new or any(folder.glob(".run-next-*/config.yaml"))
        assert "--overwrite" in refusal("train", *NEW, "--out", folder)
        assert "concave" in refusal("train", *REFUSED, "--out", folder)
        assert whole(folder) == record
        resumed = train("--out", folder, "--resume")
        assert resumed["fingerprint"] == (new if begun else old)["fingerprint"]
        assert whole(folder) == resumed
        assert not begun or sorted(os.listdir(folder)) == FILES


@pytest.mark.parametrize("links", [True, False])
def test_a_death_at_any_step_of_a_resume_leaves_a_result(links, monkeypatch):
    stopped = train(*OLD, "--out", "r", "--solver", "egmm", "--max-iterations", 1, status=3)
    with remains("r") as deaths, monkeypatch.context() as patch:
        if not links:
            patch.setattr(os, "link", no_links)
        later = train("r/config.yaml", "--resume", "--max-iterations", 50, status=3)
    assert {whole(folder)["iterations"] for folder in deaths} == {1, 51}
    for folder in deaths:
        again = train(folder / "config.yaml", "--resume", "--max-iterations", 1, status=3)
        assert whole(folder) == again and again["value"] >= stopped["value"]
    assert later["value"] > stopped["value"]


def test_a_second_death_while_a_commit_is_finished_loses_nothing():
    train(*OLD, "--out", "r")
    with remains("r") as deaths:
        new = train(*NEW, "--out", "r", "--overwrite")
    committed = [folder for folder in deaths if (folder / ".run-ready").exists()]
    assert len(committed) > 10
    for folder in committed[::4]:
        assert train(folder / "config.yaml", "--out", folder.parent / "again") | {"seconds": 0} == (
            new | {"seconds": 0}
        )
        with remains(folder) as further:
            refusal("train", *REFUSED, "--out", folder)
        assert all(whole(state) == new for state in further)


def test_a_disk_that_fills_at_any_write_leaves_a_whole_run(monkeypatch):
    old, sync = train(*OLD, "--out", "first"), os.fsync
    statuses = []
    while not statuses or statuses[-1]:
        room = iter(range(len(statuses)))
        folder = shutil.copytree("first", f"r{len(statuses)}")

        def fsync(handle, room=room):
            if next(room, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            sync(handle)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            statuses.append(teamrl("train", *NEW, "--out", folder, "--overwrite").status)
        assert (whole(folder) == old) == (statuses[-1] == 2)
    assert statuses == [2] * 7 + [0]
    assert train("--out", "r6", "--resume")["fingerprint"] == whole("r7")["fingerprint"]


def test_a_reader_starts_again_if_the_run_is_replaced_under_it(monkeypatch):
    old, read = train(*OLD, "--out", "r"), policyfile.read

    def overtaken(*args):
        monkeypatch.setattr(policyfile, "read", read)
        train(*NEW, "--out", "r", "--overwrite")
        return read(*args)

    monkeypatch.setattr(policyfile, "read", overtaken)
    assert whole("r") != old


def test_the_config_of_one_run_does_not_start_the_code_of_its_replacement():
    train(*OLD, "--out", "r")
    write("u.py", PENALISED)
    with remains("r") as deaths:
        new = train(*NEW, "--utility", "u.py:penalised", "--beta", 1, "--out", "r", "--overwrite")
    hidden = next(path for folder in deaths for path in folder.glob(".run-next-*/config.yaml"))
    folder = hidden.parents[1]
    assert f"teamrl train {hidden} --resume" in refusal("train", folder / "config.yaml", "--resume")
    assert train(hidden, "--resume")["fingerprint"] == new["fingerprint"]
    assert sorted(os.listdir(folder)) == FILES


@pytest.mark.parametrize("hidden", [".run-ready", ".replaced-run"])
@pytest.mark.parametrize("flags", [("--out", "other"), ("--out", "r", "--resume")])
def test_a_hidden_config_does_not_start_code_that_the_given_one_lacks(hidden, flags):
    write("u.py", f"open('ran', 'w').close()\n{PENALISED}")
    train(*NEW, "--utility", "u.py:penalised", "--beta", 1, "--out", f"r/{hidden}")
    os.remove("ran")
    write("r/config.yaml", "env: karate")
    assert "cannot make teamrl run code" in refusal("train", "r/config.yaml", *flags)
    assert not os.path.exists("ran")
    assert train(f"r/{hidden}/config.yaml", "--out", "trusted")["status"] == "optimal"


@pytest.mark.parametrize("how", [(), ("--overwrite",), ("--resume",)])
@pytest.mark.parametrize("source", [("mine/config.yaml",), ("--env", "mine/model.npz")])
def test_a_users_own_inputs_are_not_taken_for_a_run(source, how):
    own = write(source[-1], "# My notes.\nenv: karate")
    if own.suffix == ".npz":
        shutil.copy("old.npz", own)
    before = contents("mine")
    message = refusal("train", *source, "--out", "mine", *how)
    assert own.name in message and "--overwrite" not in message
    assert contents("mine") == before


def test_overwrite_spares_a_file_whose_name_is_only_like_a_runs():
    train(*OLD, "--out", "r")
    own = [write(f"r/{name}", "") for name in ("saved-notes-2024.csv", "saved-cost-1 (copy).csv")]
    own.append(write("r/model.shards.backup.npz", ""))
    train(*NEW, "--out", "r", "--overwrite")
    assert all(file.exists() for file in own)


@pytest.mark.parametrize("moved", range(1, 7))
def test_a_run_that_the_first_release_was_setting_aside_opens_and_resumes(moved):
    flags = (*OLD, "--solver", "egmm", "--out", "r", "--max-iterations", 1)
    old = train(*flags, status=3)
    os.remove("r/report.png")
    os.mkdir("r/.replaced-run")
    for file in places.RunFiles(Path("r")).files(Path("r"))[:moved]:
        file.rename(f"r/.replaced-run/{file.name}")
    shutil.copytree("r", "copy")
    before = contents("copy")
    assert whole("copy") == old
    assert teamrl("evaluate", "copy").status == 0
    assert contents("copy") == before
    with remains("r") as deaths:
        later = train("--out", "r", "--resume", "--max-iterations", 50, status=3)
    assert later["iterations"] == 51
    assert all(whole(folder) in (old, later) for folder in deaths)
    assert ".replaced-run" not in os.listdir("r")


def test_a_replacement_that_the_first_release_began_resumes_and_spares_the_old_run():
    train(*NEW, "--out", "r", "--max-iterations", 1, "--tol", 1e-9, status=3)
    for name in places.OUTPUTS:
        os.remove(f"r/{name}")
    old = train(*OLD, "--out", "r/.replaced-run")
    refusal("train", *REFUSED, "--out", "r")
    assert whole("r") == old
    with remains("r") as deaths:
        new = train("--out", "r", "--resume")
    assert new["fingerprint"] != old["fingerprint"]
    assert all(whole(folder) in (old, new) for folder in deaths)
    assert sorted(os.listdir("r")) == FILES


# Each command is forked, and kills itself before a random step of the file system.
KILLER = """
import os, random, shutil, signal
from teamrl.cli import main, training

training.report = lambda *_, **__: None
rng = random.Random(0)
OLD, NEW = ["--env", "old.npz", "--overwrite"], ["--env", "new.npz", "--overwrite"]
for turn in range(12):
    flags, steps = rng.choice([OLD, NEW, NEW, ["--resume"]]), iter(range(rng.randrange(45)))
    if (pid := os.fork()) == 0:
        for name in ("rename", "replace", "link", "unlink"):
            def step(*args, real=getattr(os, name), **options):
                if next(steps, None) is None:
                    os.kill(os.getpid(), signal.SIGKILL)
                return real(*args, **options)
            setattr(os, name, step)
        os._exit(main(["train", *flags, "--out", "r", "--quiet"]))
    print("status", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
    shutil.copytree("r", f"after{turn}")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_sequence_of_commands_under_sigkill_always_leaves_a_whole_run():
    train(*OLD, "--out", "r")
    env = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", KILLER], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(f"status {-signal.SIGKILL}") > 5 and "status 2" not in done.stdout
    assert len({whole(f"after{turn}")["value"] for turn in range(12)}) == 2


def test_a_complete_run_with_a_table_is_not_called_damaged_once_it_is_put_back():
    old = train(ROOT / "configs" / "clinic-budget.yaml", "--out", "r/.replaced-run")
    assert train("--out", "r", "--resume") == old
