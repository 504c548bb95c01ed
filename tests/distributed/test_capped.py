"""Demands are by the whole model's states, of which each rank has only some."""

import shutil

import numpy as np
import pytest

from teamrl import envs
from tests import oracle
from tests.cli.harness import write
from tests.distributed.test_command import command, together

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.parametrize("save", [envs.save, envs.save_shards])
def test_a_table_of_demands_on_interleaved_teams(launch, save):
    mdp = envs.grid(2, 3, dynamics="route", teams=list("abcabc"), discount=0.3)
    save(mdp, model := "city.npz" if save is envs.save else "city.shards")
    demand = np.random.default_rng(0).random(6).round(4) / 2
    lines = [f'"{mdp.state_names[state]}",{demand[state]}' for state in reversed(range(6))]
    table = write("d.csv", "\n".join(["state,demand", *lines]))
    flags = ("--env", model, "--demand", table, "--tol", 1e-4, "--out", "run")
    record, best = together(launch(2), "train", *flags), oracle.highs_capped(mdp, demand)
    assert best < 0.99 * oracle.highs_max_min(mdp)
    assert record["value"] == pytest.approx(best, rel=1e-4)
    assert record["upper_bound"] >= best * (1 - 1e-9)
    table.unlink()
    shutil.move("run", "moved")
    scored = together(launch(2), "evaluate", "moved", "--episodes", 0)
    assert scored["team_utilities"] == pytest.approx(record["team_utilities"], rel=1e-9)


def test_every_rank_refuses_a_wrong_table(launch):
    table = write("d.csv", "state,demand\n0,1\n999,1")
    outcomes = launch(2).run(command, "train", "--env", "sbm", "--demand", table)
    assert [outcome.status for outcome in outcomes] == [2, 2]
    assert "line 3" in outcomes[0].err
