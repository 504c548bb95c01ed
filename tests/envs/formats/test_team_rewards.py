"""Tables with a column of rewards for each team, and files of groups."""

import numpy as np
import pytest

from teamrl import InputError, envs

pytestmark = pytest.mark.filterwarnings("ignore::teamrl.Notice")

MOVES = "state,action,next_state,probability"
ROWS = ["a,go,b,1,1,0", "a,dig,a,0.5,0,4", "a,dig,b,0.5,0,2", "b,go,a,1,5,6"]
GOLD, GEM = [[1, 0], [5, 0]], [[0, 3], [6, 0]]


@pytest.fixture
def load(tmp_path):
    def loaded(header, rows=ROWS, **options):
        (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
        if "groups" in options:
            (tmp_path / "g.csv").write_text(options["groups"])
            options["groups"] = tmp_path / "g.csv"
        return envs.load(tmp_path / "m.csv", **options)

    return loaded


@pytest.mark.parametrize(
    "form",
    ["reward_{}", "Reward ({})", "reward[{}]", "{}_reward", "r_{}", "rewards.{}", "Reward {}"],
)
def test_usual_titles(load, form):
    mdp = load(f"{MOVES},{form.format('gold')},{form.format('gem')}")
    assert mdp.team_names == ["gem", "gold"]
    assert mdp.team_rewards.tolist() == [GEM, GOLD]
    assert "teams that share the states" in mdp.notices[0]


def test_numbered_teams(load):
    mdp = load(f"{MOVES},reward_10,reward_2")
    assert (mdp.team_names, mdp.team_rewards.tolist()) == ([2, 10], [GEM, GOLD])


@pytest.mark.parametrize("titles", ["reward,reward_gem", "Reward (gold),reward_gem", "r,r_gem"])
def test_the_first_releases_single_column_wins(load, titles):
    mdp = load(f"{MOVES},{titles}")
    assert (mdp.team_rewards, mdp.rewards.tolist()) == (None, GOLD)


def test_a_total_beside_the_teams_gets_advice(load):
    mdp = load(f"{MOVES},reward,reward_gold,reward_gem", [f"{row},7" for row in ROWS])
    assert mdp.team_rewards is None
    assert "--teams 'columns:gold,gem'" in mdp.notices[0]


@pytest.mark.parametrize(
    "titles",
    ["reward_se,reward_ci", "reward_low,reward_high", "reward_usd,r_squared", "r_q25,r_q75"],
)
def test_figures_of_one_reward_are_no_teams(load, titles):
    mdp = load(f"{MOVES},{titles},expected_reward", [f"{row},7" for row in ROWS])
    assert (mdp.team_rewards, mdp.rewards.max()) == (None, 7)


def test_figures_of_the_teams_rewards_are_no_teams(load):
    titles = "reward_gold_mean,Reward gem (€),reward_gold_std,reward_gem_std"
    mdp = load(f"{MOVES},{titles}", [f"{row},7,7" for row in ROWS])
    assert (mdp.team_names, mdp.team_rewards.tolist()) == (["gem", "gold"], [GEM, GOLD])


@pytest.mark.parametrize("form", ["reward_sum_{}", "reward_{}_sum", "total_reward_{}"])
def test_sums_are_divided_by_the_count(load, form):
    titles = f"{form.format('y')},{form.format('x')}"
    mdp = load(f"state,action,next_state,count,{titles}", ["a,go,a,10,10,20"])
    assert mdp.team_rewards.ravel().tolist() == [2, 1]
    with pytest.raises(InputError, match="no column counts its steps"):
        load(f"{MOVES},{titles}")


@pytest.mark.parametrize("titles", ["gold,gem", "Reward (gold),reward_gem", "reward_gold,gem"])
def test_columns_named_outright(load, titles):
    mdp = load(f"{MOVES},{titles}", teams="columns:gold,gem")
    assert (mdp.team_names, mdp.team_rewards.tolist()) == (["gem", "gold"], [GEM, GOLD])
    assert mdp.notices == []


def test_one_column_can_be_chosen_as_the_reward(load):
    mdp = load(f"{MOVES},reward_gold,reward_gem", columns={"reward": "reward_gem"})
    assert (mdp.team_rewards, mdp.rewards.tolist()) == (None, GEM)


def test_logs(load):
    rows = ["1,a,go,1,0,0", "1,b,go,5,6,0", "1,a,dig,0,4,0", "1,a,dig,0,2,1"]
    mdp = load("episode,state,action,reward_gold,reward_gem,terminated", rows, discount=1)
    assert mdp.team_rewards[:, :2].tolist() == [GEM, GOLD]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (["a,go,a,1,1,"], {}, "line 2 .*: the reward for team 'gem' .* is missing"),
        (["a,go,a,1,1,x"], {}, "line 2 .*: the reward of team gem 'x' is not a number"),
        (ROWS, {"teams": "columns:gold,jem"}, "Unknown column 'jem'"),
        (ROWS, {"teams": "columns:gold,"}, "a team has no name"),
        (ROWS, {"teams": "columns:gold,gold"}, "repeats a team"),
        (ROWS, {"teams": 2}, "Leave out teams"),
    ],
)
def test_faults(load, rows, options, message):
    with pytest.raises(InputError, match=message):
        load(f"{MOVES},reward_gold,reward_gem", rows, **options)


def test_only_a_table_has_columns():
    with pytest.raises(InputError, match="only a table has"):
        envs.karate(teams="columns:a,b")


@pytest.mark.parametrize(
    ("text", "options", "initial"),
    [
        ("state,group\na,x\nb,x\nb,y", {}, [0.25, 0.25, 0, 0.5]),
        ("a x\nb x\nb y", {"initial": [0.2, 0.8]}, [0.1, 0.4, 0, 0.5]),
        ("group,state,count\nx,a,3\nx,b,1\ny,b,6", {}, [0.3, 0.1, 0, 0.6]),
        ("state,group,share\na,x,80\nb,y,20", {}, [0.8, 0, 0, 0.2]),
        ("state,group\na,x\nb,y", {"shares": {"x": 1, "y": 3}}, [0.25, 0, 0, 0.75]),
    ],
)
def test_a_file_of_groups(load, text, options, initial):
    mdp = load(f"{MOVES},reward,other", groups=text, **options)
    assert mdp.state_names == [("x", "a"), ("x", "b"), ("y", "a"), ("y", "b")]
    np.testing.assert_allclose(mdp.initial, initial)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,group\na,x\nc,y", "line 3 .*: Unknown state 'c'"),
        ("state,group\na,x\nb,", "line 3 .*: the group is missing"),
        ("state,group,share\na,x,1\nb,x,2", "line 3 .*: group 'x' has another share"),
        ("state,group,probability\na,x,-1", "line 2 .*: the probability is missing, negative"),
    ],
)
def test_a_bad_file_of_groups(load, text, message):
    with pytest.raises(InputError, match=message):
        load(f"{MOVES},reward,other", groups=text)


@pytest.mark.parametrize("options", [{}, {"horizon": 3}])
def test_saved_models(load, tmp_path, options):
    shared = load(f"{MOVES},reward_gold,reward_gem", **options)
    grouped = load(f"{MOVES},reward,other", groups="state,group,share\na,x,3\nb,y,1", **options)
    for mdp in (shared, grouped):
        envs.save(mdp, tmp_path / "m.npz")
        back = envs.load(tmp_path / "m.npz")
        assert repr(back) == repr(mdp)
        for name in ("team_rewards", "rewards", "shares", "team_names", "state_names", "teams"):
            np.testing.assert_array_equal(getattr(back, name), getattr(mdp, name))
