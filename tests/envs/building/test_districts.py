import networkx as nx
import numpy as np
import pytest

from teamrl import InputError, envs
from teamrl.envs.building import districts
from tests.envs.support import team_of


def groups(mdp):
    return {frozenset(mdp.state_names[k] for k in states) for states in mdp.team_states()}


def test_a_square_is_cut_into_quadrants():
    assert groups(envs.grid(8, teams="districts:4")) == groups(envs.grid(8))


@pytest.mark.parametrize("count", [1, 2, 7, 24, 1000])
@pytest.mark.parametrize("spread", [0, 1])
def test_sizes_differ_by_at_most_one(count, spread):
    points = spread * np.random.default_rng(0).normal(size=(1000, 2)).round(1)
    sizes = np.bincount(districts.from_positions(points, count))
    assert len(sizes) == count and np.ptp(sizes) <= 1


def test_districts_are_about_as_compact_as_squares_and_run_from_the_north():
    points = np.random.default_rng(0).random((20_000, 2))
    labels = districts.from_positions(points, 30)
    centres = np.array([points[labels == k].mean(0) for k in range(30)])
    square = 1 / 6 / 30  # the mean squared distance from the centre, in a square of this area
    assert ((points - centres[labels]) ** 2).sum(1).mean() < 1.1 * square
    assert (np.diff(centres[:, 1]) <= 0).all()


@pytest.mark.filterwarnings("ignore:The states have no coordinates")
def test_without_coordinates_the_links_decide():
    order = np.random.default_rng(0).permutation(30).tolist()
    thirds = {frozenset(order[k : k + 10]) for k in (0, 10, 20)}
    assert groups(envs.from_graph(nx.path_graph(order), "districts:3")) == thirds
    caves = nx.caveman_graph(4, 5)
    wanted = set(map(frozenset, nx.connected_components(caves)))
    assert groups(envs.from_graph(caves, "districts:4")) == wanted
    lattice = nx.grid_2d_graph(20, 30)
    for group in groups(envs.from_graph(lattice, "districts:6")):
        assert len(group) == 100 and nx.is_connected(lattice.subgraph(group))


@pytest.mark.filterwarnings("ignore:The states have no coordinates")
def test_terminal_states_are_in_no_district():
    teams = team_of(envs.make("gym:FrozenLake-v1", teams="districts:4"))
    assert np.bincount(list(teams.values())).tolist() == [4] * 4


@pytest.mark.parametrize("number", ["", "0", "-2", "two", "2.5", "35"])
def test_a_bad_number_is_refused(number):
    with pytest.raises(InputError, match=r"whole number|more than the model's 34"):
        envs.karate(teams=f"districts:{number}")
