from types import SimpleNamespace

import gymnasium
import pytest

from teamrl import InputError, Notice, envs
from tests.envs.support import optimal_values

TAXI = next(name for name in gymnasium.registry if name.startswith("Taxi-"))
CLIFF = next(name for name in gymnasium.registry if name.startswith("CliffWalking-"))


@pytest.mark.parametrize(
    ("name", "value"), [(TAXI, -1.26332310), (CLIFF, -7.45813417), ("FrozenLake-v1", 0.06889090)]
)
def test_published_values(name, value):
    mdp = envs.from_gymnasium(gymnasium.make(name), discount=0.9)
    assert mdp.initial @ optimal_values(mdp) == pytest.approx(value, abs=1e-8)


def test_repeated_next_states_and_the_sink():
    table = {
        0: {0: [(0.25, 1, 4, False), (0.25, 1, 8, False), (0.5, 1, 2, True)]},
        1: {0: [(1.0, 0, 0, False)]},
    }
    with pytest.warns(Notice, match="start is uniform"):
        mdp = envs.from_gymnasium(SimpleNamespace(P=table), ["a", "b"], discount=0.5)
    assert mdp.transitions.toarray().tolist() == [[0, 0.5, 0.5], [1, 0, 0], [0, 0, 1]]
    assert mdp.rewards.ravel().tolist() == [4, 0, 0] and mdp.teams.tolist() == [0, 1, -1]


def test_options_reach_the_game_and_the_sink_is_not_counted():
    mdp = envs.make("gym:FrozenLake-v1", is_slippery=False, teams=2, seed=0)
    assert mdp.initial @ optimal_values(mdp) == pytest.approx(0.9**5)
    assert mdp.teams.tolist() == [0] * 8 + [1] * 8 + [-1]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Blackjack-v1", {}, "no transition table"),
        (TAXI, {"fickle_passenger": True}, "fickle_passenger"),
        ("FrozenLake-v1", {"is_slipery": False}, "Did you mean 'is_slippery'"),
        ("FrozenLake-v1", {"map_name": "9x9"}, "cannot make"),
        ("FrozenLak-v1", {}, "Did you mean 'FrozenLake-v1'"),
        ("json:FrozenLake-v1", {}, "Unknown Gymnasium environment"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(InputError, match=message):
        envs.make(f"gym:{name}", **options)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(1, 5, 0, False)], "leads to 5"),
        ([(1, 0, 0)], "must list"),
        ([(1, [0], 0, False)], "must list"),
        ([(-0.5, 0, 0, False), (1.5, 0, 0, False)], "probability -0.5"),
    ],
)
def test_a_faulty_table(outcomes, message):
    with pytest.raises(InputError, match=message):
        envs.from_gymnasium(SimpleNamespace(P=[[outcomes]]))
