"""Capped demand: in Python, by flag and by config, and in the run folder."""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from teamrl import InputError, envs, load_run, solve
from teamrl.config import build, layers
from teamrl.utilities import Capped
from teamrl.welfare import Leximin
from tests import models, oracle
from tests.cli.harness import CLINIC, refusal, teamrl, train, write

pytestmark = pytest.mark.usefixtures("no_pictures")

MDP = build.model(layers.load(CLINIC).env)
DEMANDS = [70, 12.5, 4, np.inf]
TABLE = "state,demand\nsummit,inf\ntown,70\npass,4\nmill,12.5\n"


@pytest.mark.parametrize("family", [models.masked, models.grid, models.deterministic])
def test_demands_by_state_match_the_linear_program(family):
    mdp = family(0)
    demand = np.random.default_rng(0).random(mdp.n_states) * 10 / mdp.n_states
    demand[::7], demand[1::7] = np.inf, 0
    result, best = solve(mdp, Capped(demand)), oracle.highs_capped(mdp, demand)
    earned = (oracle.occupancy(mdp, result.policy) * mdp.rewards).sum(1)
    assert best < 0.99 * oracle.highs_max_min(mdp)
    assert result.status == "optimal"
    assert result.value == pytest.approx(best, rel=1e-6)
    assert result.upper_bound >= best * (1 - 1e-9)
    served = np.bincount(mdp.teams, np.minimum(earned, demand))
    assert result.team_utilities.tolist() == pytest.approx(served, rel=1e-9)


@pytest.mark.parametrize(
    ("demand", "cause"),
    [
        ([1, np.nan, 1, 1], "state 1 is nan"),
        (np.ones((4, 4)), r"shape \(4, 4\)"),
        ([1, 2], "2 demands for 4 states"),
        ("lots", "Capped's demand"),
    ],
)
def test_python_refuses_a_wrong_demand(demand, cause):
    with pytest.raises(InputError, match=cause):
        solve(MDP, Capped(demand))


@pytest.mark.parametrize(
    ("flags", "demand"),
    [
        (["--demand", 40], 40),
        (["--utility", "capped", "--demand", "3.5e1"], 35),
        (["--demand", "inf"], np.inf),
        (["--demand", "./40"], DEMANDS),
        (["--set", "utility={name: capped, demand: [70, 12.5, 4, inf]}"], DEMANDS),
        (["project/c.yaml"], DEMANDS),
        (["project/c.yaml", "--demand", 40], 40),
        (["project/hills.yaml"], [np.inf, np.inf, 4, 20]),
    ],
)
def test_a_demand_is_a_number_a_list_or_a_file(flags, demand):
    write("40", TABLE)
    write("project/d.csv", TABLE)
    write("project/c.yaml", "utility: {name: capped, demand: d.csv}")
    write("project/hills.csv", "state,demand\npass,4\nsummit,20")
    write("project/hills.yaml", "utility: [{team: hills, demand: hills.csv}, linear]")
    outcome = teamrl("train", *flags, "--env", CLINIC, "--out", "run", "--json", "--quiet")
    assert (outcome.status, outcome.err) == (0, "")
    record = json.loads(outcome.out)
    assert record["value"] == pytest.approx(oracle.highs_capped(MDP, demand), rel=1e-6)
    assert train("run/config.yaml", "--resume") == record


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("utility: capped", "needs a demand"),
        ("utility: {name: capped, demnd: 3}", "Did you mean 'demand'"),
        ("demand: 0,5", "line 2: the demand cannot be '0,5': use a decimal point"),
        ("demand: nan", "line 2: the demand cannot be 'nan'"),
        ("demand: true", "line 2: the demand cannot be 'true'"),
        ("demand: {town: 3}", "line 2: the demand cannot be {'town'"),
        ("utility: {name: capped, demand: }", "line 2: the demand cannot be empty"),
        ("demand: [1, 2,\n  x, 4]", "line 3: the demand cannot be 'x'"),
        ("demand: [1, 2]", "2 numbers for 4 states"),
        ("demand: none.csv", "no file"),
        ("utility: linear\ndemand: 3", "linear takes no parameters"),
    ],
)
def test_a_wrong_demand_is_refused_and_leaves_no_folder(text, cause):
    config = write("c.yaml", f"env: {CLINIC}\n{text}")
    assert cause in refusal("train", config, "--out", "run")
    assert not Path("run").exists()


def test_a_run_outlives_its_table_of_demands():
    table = Path("d.csv.gz")
    table.write_bytes(gzip.compress(TABLE.encode()))
    train(CLINIC, "--demand", table, "--max-iterations", 2, "--out", "run", status=3)
    table.unlink()
    shutil.move("run", "moved")
    other = write("other.csv", TABLE.replace("70", "71"))
    assert "utility changed" in refusal("train", "--out", "moved", "--resume", "--demand", other)
    record = train("--out", "moved", "--resume")
    assert record["value"] == pytest.approx(oracle.highs_capped(MDP, DEMANDS), rel=1e-6)
    earned = (oracle.occupancy(MDP, load_run("moved").table) * MDP.rewards).sum(1)
    served = np.bincount(MDP.teams, np.minimum(earned, DEMANDS))
    scored = json.loads(teamrl("evaluate", "moved", "--episodes", 0, "--json").out)
    assert list(scored["team_utilities"].values()) == pytest.approx(served, rel=1e-9)
    again = train("moved/config.yaml", "--out", "moved", "--overwrite")
    assert again["fingerprint"] == record["fingerprint"]


def test_a_later_level_stands_on_a_team_that_is_at_its_caps():
    result = solve(MDP, Capped([5, 5, 20, 100]), welfare=Leximin())
    assert (result.status, len(result.levels)) == ("optimal", 2)
    assert result.value == pytest.approx(5 + 5, rel=1e-6)


def test_a_terminal_state_needs_no_demand():
    rows = "a,go,b,1,1,0\na,stay,a,1,1,0\nb,go,a,1,3,0\nb,quit,b,1,9,1"
    write("m.csv", f"state,action,next_state,probability,reward,terminated\n{rows}")
    assert envs.load("m.csv").terminal.tolist() == [False, False, True]
    table = write("d.csv", "state,demand\na,2\nb,5")
    outcome = teamrl("train", "--env", "m.csv", "--demand", table, "--json", "--quiet")
    assert "leaves out" not in outcome.err
    assert json.loads(outcome.out)["value"] == pytest.approx(7, rel=1e-6)
