"""Tables and logs whose titles are unusual, or whose rows are not single steps."""

import random

import pytest

from teamrl import InputError
from tests.envs.support import assert_same, load, optimal_values

ROWS = "x,a,x,{},1\nx,a,y,{},1\ny,a,x,{},0\n"
TABLE = "state,action,next_state,probability,reward\n" + ROWS.format(0.75, 0.25, 1)
ENDING = "state,action,next_state,reward,{}\nx,a,y,0,{}\ny,a,x,8,{}\n"


def values(folder, content, **options):
    mdp = load(folder, content, discount=0.5, **options)
    return dict(zip(mdp.state_names, optimal_values(mdp).round(9).tolist(), strict=True))


@pytest.mark.parametrize(
    ("header", "weights"),
    [
        ("start_state,choice,end_state,transition_prob,payoff", (0.75, 0.25, 1)),
        ("from,decision,to,likelihood,profit", (0.75, 0.25, 1)),
        ("s,a,sp,Count,r", (30, 10, 7)),
        ("prev_state,action,state,freq,reward", (1.5, 0.5, 2)),
        ("state (t),action,state (t+1),p,r", (0.75, 0.25, 1)),
        ("s1,a,s2,n,r", (30, 10, 7)),
    ],
)
def test_usual_titles(tmp_path, header, weights):
    assert_same(load(tmp_path, f"{header}\n{ROWS.format(*weights)}"), load(tmp_path, TABLE))


@pytest.mark.parametrize(
    ("title", "weights", "role"),
    [
        ("odds", (0.75, 0.25, 1), "probability"),
        ("patients", (30, 10, 7), "count"),
        ("n_steps", (30, 10, 7), "count"),
    ],
)
def test_an_unknown_column_that_weighs_the_rows(tmp_path, title, weights, role):
    content = f"state,action,next_state,{title},reward\n{ROWS.format(*weights)}"
    with pytest.raises(InputError, match=f"--columns {role}={title}.*--columns ignore={title}"):
        load(tmp_path, content)
    assert_same(load(tmp_path, content, columns={role: title}), load(tmp_path, TABLE))
    for columns in ({"ignore": title}, {role: None}):
        assert load(tmp_path, content, columns=columns).transitions[0, 0] == 0.5


def test_a_real_log_keeps_loading_with_whatever_else_it_has(tmp_path):
    chance, state, plain, rich = random.Random(0), 0, "", ""
    for k in range(300):
        row = (
            f"{state},{chance.randrange(2)},{(state := chance.randrange(4))},{chance.random():.2f}"
        )
        plain += f"{row}\n"
        rich += (
            f"{row},{k},{chance.random():.2f},{chance.random() < 0.2},{chance.randrange(9)},30\n"
        )
    extra = "n,action_prob,explored,wind,timeout"
    mdp = load(tmp_path, f"s,a,s2,r,{extra}\n{rich}")
    assert_same(mdp, load(tmp_path, f"s,a,s2,r\n{plain}"))
    assert all(repr(title) in mdp.notices[0] for title in extra.split(","))


@pytest.mark.parametrize(
    ("titles", "first", "last", "ends"),
    [
        ("is_terminal", "0", "1", True),
        ("terminals,timeouts", "False,False", "True,False", True),
        ("terminals,timeouts", "False,False", "False,True", False),
        ("terminations,truncations", "0,0", "1,1", True),
        ("done,truncated", "0,0", "1,1", False),
        ("dones,TimeLimit.truncated", "0,nan", "1,True", False),
        ("done,terminated", "0,0", "1,0", False),
        ("not_done", "1", "0", True),
        ("done,is_last", "0,0", "1,1", True),
        ("finished", "2024-01-01", "2024-01-02", False),
        ("cost", "0", "1", False),
    ],
)
def test_endings_and_time_outs(tmp_path, titles, first, last, ends):
    found = values(tmp_path, ENDING.format(titles, first, last))
    assert found["y"] == pytest.approx(8 if ends else 8 / 0.75)


@pytest.mark.parametrize(
    ("title", "cells", "role"),
    [
        ("fertig", "01", "terminated"),
        ("game_end", "01", "terminated"),
        ("discount", "10", "continues"),
    ],
)
def test_an_unknown_column_that_may_end_episodes(tmp_path, title, cells, role):
    content = ENDING.format(title, *cells)
    with pytest.raises(InputError, match=f"--columns {role}={title}"):
        load(tmp_path, content)
    assert values(tmp_path, content, columns={role: title})["y"] == 8


def test_an_ending_far_down_the_file_is_noticed(tmp_path):
    with pytest.raises(InputError, match="terminated=fertig"):
        load(tmp_path, "s,a,s2,r,fertig\n" + "x,a,x,0,0\n" * 900 + "x,a,y,1,1\nx,a,x,0,0\n")


def test_a_cost_is_a_reward_only_when_named(tmp_path):
    content = TABLE.replace("reward", "cost")
    with pytest.raises(InputError, match=r"reward=cost.*cost=cost"):
        load(tmp_path, content)
    assert load(tmp_path, content, columns={"cost": "cost"}).rewards.tolist() == [[-1], [0]]


def test_one_of_two_rewards_can_be_named(tmp_path):
    content = "s,a,s2,p,Reward (gold),Reward (gem)\nx,a,x,1,2,3\n"
    assert list(load(tmp_path, content).team_names) == ["gem", "gold"]
    assert load(tmp_path, content, columns={"reward": "Reward (gem)"}).rewards.tolist() == [[3]]


def test_titles_in_another_language(tmp_path):
    titles = {"state": "von", "action": "tat", "next_state": "nach", "probability": "w"}
    content = "von,tat,nach,w,lohn\n" + TABLE.partition("\n")[2]
    assert_same(load(tmp_path, content, columns=titles | {"reward": "lohn"}), load(tmp_path, TABLE))


def test_a_table_is_not_taken_for_its_network(tmp_path):
    content = "from,to,tat,w,lohn\nx,x,a,0.5,1\nx,y,a,0.5,1\nx,y,b,1,0\ny,x,a,1,0\n"
    with pytest.raises(InputError, match=r"action=tat.*probability=w"):
        load(tmp_path, content)
    assert load(tmp_path, content, format="edge-list").n_states == 2


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"probabilty": "x"}, "Did you mean 'probability'"),
        ({"reward": "rewad"}, "Did you mean 'reward'"),
        ({"ignore": "absent"}, "Unknown column 'absent'"),
        ({"direction": "reward"}, "has none"),
        ({"reward": "state", "state": "state"}, "two roles"),
        ({"team": "x"}, "names no file"),
        ("reward=x", "must be a dict"),
    ],
)
def test_bad_choices(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, TABLE, columns=columns)


STEPS = "state,action,reward,next_state,terminated\nx,a,1,y,0\ny,b,2,x,0\nx,a,3,y,0\ny,b,4,,1\n"


@pytest.mark.parametrize(
    "content",
    [
        "observations,actions,rewards,terminals\nx,a,1,0\ny,b,2,0\nx,a,3,0\ny,b,4,1\n",
        # A time-out, whose last row has no next state.
        "obs,act,r,terminals,timeouts\nx,a,1,0,0\ny,b,2,0,0\nx,a,9,0,1\nx,a,3,0,0\ny,b,4,1,0\n",
        # Two episodes, interleaved and out of order, one with a last observation.
        "episode,t,s,a,r,done\n1,0,x,a,1,0\n2,1,y,b,4,1\n1,2,x,,,\n2,0,x,a,3,0\n1,1,y,b,2,0\n",
        "s,a,r,is_first,done\nx,a,1,1,0\ny,b,2,0,0\nx,a,9,0,0\nx,a,3,1,0\ny,b,4,0,1\n",
        "episode,s,a,r,done\n1,x,a,1,0\n1,y,b,2,0\n1,x,NA,NA,0\n2,x,a,3,0\n2,y,b,4,1\n",
        # The steps start again, and one was lost.
        "step,s,a,r,done\n0,x,a,1,0\n1,y,b,2,0\n2,x,a,9,0\n4,y,b,9,0\n0,x,a,3,0\n1,y,b,4,1\n",
    ],
)
def test_the_next_state_on_the_next_row(tmp_path, content):
    assert_same(load(tmp_path, content), load(tmp_path, STEPS))


def test_a_last_observation_is_the_terminal_state(tmp_path):
    for rows in ("0,x,a,5,1\n0,goal,,,\n", "0,x,a,5,0\n0,goal,,,1\n"):
        mdp = load(tmp_path, "episode_id,observations,actions,rewards,terminations\n" + rows)
        assert mdp.state_names == ["x", "goal"] and mdp.terminal.tolist() == [False, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state,action,reward\nx,a,1\ny,a,2\n", "--format trajectory"),
        ("step,state,action,danach,reward\n0,x,a,y,1\n1,y,a,x,2\n", "next_state=danach"),
        ("episode,step,s,a,r\n0,0,x,a,1\n0,0,y,a,1\n", "line 2 has the same step"),
        ("episode,s,a,r\n0,x,a,1\n1,y,a,1\n", "no row is followed"),
        ("episode,s,a,r,done\n1,x,a,0,0\n1,goal,,100,1\n", "line 3 .*reward but no action"),
        ("episode,s,a,r\n1,x,,\n1,y,a,5\n1,x,b,7\n", "line 2 .*up by one row"),
        ("episode,s,a,r\n0,x,a,0\n0,y,a,0\n1,x,a,0\n0,x,a,0\n", "line 5 .*comes again"),
        ("patient,s,a,r,done\n7,x,a,0,0\n7,y,a,0,0\n8,x,a,0,0\n8,y,a,1,1\n", "episode=patient"),
        ("seed,episode,s,a,r\n1,0,x,a,0\n1,0,y,a,0\n2,0,x,a,0\n", "changes within an episode"),
        ("date,s,a,r\n2024-03-03,x,a,0\n2024-03-02,y,a,0\n2024-03-01,x,a,0\n", "backwards"),
        (ENDING.format("status", "running", "done"), "holds 'done'"),
        (ENDING.format("is_last", 0, 1), "terminated=is_last"),
        (TABLE.replace("reward", "Reward (cost)"), "cost=Reward"),
        ("s,a,s2,r,count\n" + "x,a,y,0,50\ny,a,x,0,70\n" * 9, "look like single steps"),
        ("s,a,s2,count,r\nx,a,x,-1,1\n", "line 2 .*count"),
        ("s,a,s2,count,r\n" + "".join(f"x,a,x,{k},1\n" for k in range(5)), "ignore=count"),
        ("s,a,s2,p,r\n*,a,*,1,0\nx,b,x,1,0\n", "line 2 .*cannot be the next state"),
        ("s,a,s2,p,r\n*,a,x,1,0\nx,*,x,1,0\n", "rows of its own"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_wildcards_yield_to_a_pairs_own_rows(tmp_path):
    short = "s,a,s2,p,r\n*,go,2,0.5,1\n*,go,1,0.5,1\n2,go,2,1,5\n1,stop,1,1,0\n2,stop,1,1,0\n"
    full = short.replace("*", "1")
    assert_same(load(tmp_path, short), load(tmp_path, full))
    assert_same(load(tmp_path, full.replace("2,stop", "2,*")), load(tmp_path, full))


def test_a_wildcard_among_counts(tmp_path):
    assert load(tmp_path, "s,a,s2,r,count\n*,reset,x,0,3\nx,go,y,1,1\n").state_names == ["x", "y"]


@pytest.mark.parametrize("title", ["total_reward", "reward (sum)"])
def test_a_total_reward_is_divided_by_the_count(tmp_path, title):
    mdp = load(tmp_path, f"s,a,s2,count,{title}\nx,a,x,100,100\nx,b,x,2,10\n")
    assert mdp.rewards.tolist() == [[1, 5]]


def test_a_large_table_keeps_loading_beside_harmless_flags(tmp_path):
    chance = random.Random(1)
    rows = [f"{s},a,{(s + k) % 400},0.5,{k}" for s in range(400) for k in (1, 2)]
    rich = [f"{row},{int(chance.random() < 0.3)},{chance.random() < 0.1}" for row in rows]
    mdp = load(tmp_path, "\n".join(["s,a,s2,p,r,weekend,verified", *rich]))
    assert_same(mdp, load(tmp_path, "\n".join(["s,a,s2,p,r", *rows])))


def test_a_count_that_is_1_for_a_long_way(tmp_path):
    rows = "".join(f"{k},a,{k + 1},0,1\n" for k in range(700)) + "700,a,0,0,9\n700,a,1,0,1\n"
    assert load(tmp_path, f"s,a,s2,r,n\n{rows}").transitions[700, 0] == 0.9


def test_a_star_that_is_a_name(tmp_path):
    mdp = load(tmp_path, "s,a,s2,p,r\nx,+,*,1,0\n*,*,x,1,1\n")
    assert mdp.state_names == ["x", "*"] and mdp.action_names == ["+", "*"]


def test_alternative_models_are_averaged_only_if_asked(tmp_path):
    content = "s,a,s2,idoutcome,p,r\nx,a,x,0,1,1\nx,a,x,1,0.5,1\nx,a,y,1,0.5,1\ny,a,x,0,1,0\n"
    with pytest.raises(InputError, match=r"alternative models.*outcome=idoutcome"):
        load(tmp_path, content)
    assert_same(load(tmp_path, content, columns={"outcome": "idoutcome"}), load(tmp_path, TABLE))
