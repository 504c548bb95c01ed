import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from teamrl import TeamMDP, envs, load_run
from teamrl.envs.building.moves import neighbours
from teamrl.runs import fingerprint
from teamrl.runs.reports import maps
from tests.cli.harness import teamrl, train, write
from tests.envs.formats.test_tntp import NET
from tests.envs.support import team_of

NODES = "node,x,y,demand\n1,0,0,1\n2,10,0,1\n3,100,50,3\n10,100,0,3\n"


def drawn(mdp):
    chart, axes = maps.Map(mdp, neighbours(mdp), mdp.available * 1.0), Figure().subplots()
    chart.draw(axes)
    return chart, axes


def test_a_city_run_keeps_its_map_without_its_files():
    write("in/city_net.tntp", NET)
    write("in/city_node.tntp", NODES)
    write("in/run.yaml", "env: city_net.tntp\nnodes: city_node.tntp\nteams: districts:2")
    train("in/run.yaml", "--dynamics", "route", "--out", "run", "--max-iterations", 1, status=3)
    shutil.rmtree("in")
    outcome = teamrl("train", "--out", "run", "--resume")
    assert outcome.status == 0 and "report.png is not" not in outcome.err
    mdp = load_run("run").mdp
    assert mdp.positions.tolist() == [[0, 0], [10, 0], [100, 50], [100, 0]]
    assert team_of(mdp) == {1: 1, 2: 1, 3: 0, 10: 0}
    assert imread("run/report.png").shape[0] >= 7.5 * maps.DPI


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("flags", [("--teams", "districts:2"), ("--nodes", "nodes.csv")])
def test_a_built_in_model_that_cannot_be_made_again_is_saved(flags):
    write("nodes.csv", "id,demand\n0,2")
    train("--env", "karate", "--dynamics", "route", *flags, "--out", "run")
    assert Path("run/model.npz").exists()


def test_positions_are_no_part_of_the_fingerprint():
    mdp = envs.karate()
    before = fingerprint.of_model(mdp)
    mdp.place(np.ones((34, 2)))
    assert fingerprint.of_model(mdp) == before


def test_a_link_counts_moves_both_ways_and_no_slips():
    mdp = envs.grid(1, 3, dynamics="route", slip=0.5)
    occupancy = np.array([[0, 0, 0, 4], [0, 0, 2, 1], [0, 0, 1, 0]])  # up, down, left, right
    use = maps.link_use(mdp, occupancy, np.array([0, 1]), np.array([1, 2]))
    assert use.tolist() == [1.5, 0.5]


def test_the_map_is_true_and_neighbours_differ_in_colour():
    mdp = envs.grid(20, 40, dynamics="route", teams="districts:24")
    chart, axes = drawn(mdp)
    x, y = np.hstack([line.get_data() for line in axes.lines])
    assert axes.get_aspect() == 1 and np.nanmax(x) / np.nanmax(y) == pytest.approx(39 / 19)
    assert np.isnan(x).sum() == 20 * 39 + 19 * 40
    one, other = (mdp.teams[ends] for ends in neighbours(mdp).nonzero())
    assert ((chart.colours[one] == chart.colours[other]).all(1) == (one == other)).all()
    assert len(axes.texts) == 24 and not axes.child_axes
    for label in axes.texts:
        distances = np.hypot(*((mdp.positions + np.array([0, 19])) / 39 - label.get_position()).T)
        assert str(mdp.teams[distances.argmin()]) == label.get_text()


def test_a_state_that_takes_most_visits_gets_a_ring():
    mdp = envs.grid(10, dynamics="route")
    occupancy = mdp.available * 1.0
    occupancy[9] *= 500
    axes = Figure().subplots()
    maps.Map(mdp, neighbours(mdp), occupancy).draw(axes)
    assert [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "o"] == [
        [[1, 1]]
    ]


def test_a_crowded_centre_gets_a_close_up():
    mdp = envs.grid(50, dynamics="route")
    mdp.place((mdp.positions - mdp.positions.mean(0)) ** 3)
    assert len(drawn(mdp)[1].child_axes) == 1


@pytest.mark.parametrize("points", [[[1, 1]], [[0, 0], [0, 0]], [[0, 0], [0, 1e-9], [0, 1e12]]])
def test_a_map_with_no_links_or_no_area(points):
    mdp = TeamMDP(np.eye(len(points)), np.ones(len(points)), range(len(points)), discount=0.5)
    mdp.place(points)
    drawn(mdp)[1].figure.draw_without_rendering()
