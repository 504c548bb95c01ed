"""What a release wrote still opens. Each folder here was written by the commit that names it.

The files are as that commit left them, but for the reports' pictures and the `origin` paths.
"""

import importlib
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import teamrl
from teamrl import envs
from tests import oracle
from tests.cli.harness import ROOT, contents, in_an_empty_folder, no_pictures, train  # noqa: F401

RELEASE = Path(__file__).parent / "7ea0c58"
RUNS = sorted(path.name for path in (RELEASE / "runs").iterdir())
STOPPED = [name for name in RUNS if (RELEASE / "runs" / name / "checkpoint.npz").exists()]


def stored(name):
    return json.loads((RELEASE / "runs" / name / "result.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_policy_earns_what_its_result_says(name):
    run = teamrl.load_run(RELEASE / "runs" / name)
    beta = {"interior": 4000, "roads": 0.5}.get(name, 0)
    earned = oracle.team_values(run.mdp, oracle.occupancy(run.mdp, run.table), beta)
    np.testing.assert_allclose(earned, list(stored(name)["team_utilities"].values()), rtol=1e-9)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("name", STOPPED)
def test_a_checkpoint_resumes_to_the_answer_of_a_new_run(name):
    shutil.copytree(RELEASE / "runs" / name, "run")
    fresh = train("run/config.yaml", "--max-iterations", 100_000, "--out", "fresh")
    resumed = train("--out", "run", "--resume")
    assert resumed["status"] == "optimal"
    assert resumed["value"] == pytest.approx(fresh["value"], rel=max(2e-6, 2 * fresh["gap"]))
    assert resumed["iterations"] > stored(name)["iterations"]
    # The last row is the closing check, which comes after the checkpoint.
    before = (RELEASE / "runs" / name / "history.csv").read_text().splitlines()[:-1]
    assert Path("run/history.csv").read_text().splitlines()[: len(before)] == before


def test_a_finished_run_is_left_as_it_is():
    shutil.copytree(RELEASE / "runs" / "finished", "run")
    before = contents("run")
    assert train("--out", "run", "--resume") == stored("finished")
    assert contents("run") == before


@pytest.mark.parametrize("path", ["clinic.npz", "shards/clinic.shards"])
def test_a_stored_model_is_the_one_that_was_saved(path):
    table, teams = ROOT / "envs" / "clinic.csv", ROOT / "envs" / "clinic-teams.csv"
    source, saved = envs.load(table, teams=teams, discount=0.95), envs.load(RELEASE / path)
    assert (saved.transitions != source.transitions).nnz == 0
    for part in ("rewards", "teams", "initial", "available", "discount"):
        np.testing.assert_array_equal(getattr(saved, part), getattr(source, part))
    for part in ("state_names", "action_names", "team_names"):
        assert list(getattr(saved, part)) == list(getattr(source, part))


def test_every_public_name_is_still_where_it_was():
    for line in (RELEASE / "names.txt").read_text().splitlines():
        package, name, home = line.split()
        public = importlib.import_module(package)
        assert name in public.__all__
        assert getattr(importlib.import_module(home), name) is getattr(public, name)


@pytest.mark.parametrize("path", sorted(RELEASE.glob("examples/*/*.py")), ids=lambda p: p.name)
def test_an_example_runs_unedited(path, capsys):
    names = runpy.run_path(str(path), run_name="__main__")
    if "solution" in names:
        assert names["solution"].status == "optimal"
    else:
        assert re.search(r"status +optimal", capsys.readouterr().out)


def test_an_old_path_gives_the_module_itself_in_every_form_of_import():
    program = """
        import pickle, teamrl
        assert teamrl.model.TeamMDP is teamrl.TeamMDP
        assert teamrl.envs.blocks.sbm is teamrl.envs.sbm
        from teamrl import result
        import teamrl.api
        assert teamrl.api is teamrl.solvers.solve and teamrl.api.__spec__.name.endswith(".solve")
        assert pickle.loads(b"cteamrl.result\\nResult\\n.") is result.Result
        assert not hasattr(teamrl, "chain") and not hasattr(teamrl.envs, "tntp")
    """
    subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)],
        check=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
