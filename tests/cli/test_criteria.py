"""Each criterion, from the command line to the run folder, its evaluation and the simulators."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from teamrl import InputError, TeamMDP, envs, load_run
from teamrl.runs import simulate
from teamrl.runs.fingerprint import of_model
from tests.cli.harness import refusal, rows, teamrl, train, write
from tests.solvers import criteria_oracle

pytestmark = pytest.mark.filterwarnings("ignore::teamrl.Notice")

HEADER = "state,action,next_state,probability,reward,minutes\n"
TOWN = HEADER + (
    "a,stay,a,.6,2,1\na,stay,b,.4,2,1\na,go,b,1,1,2.5\n"
    "b,stay,b,.5,1,3\nb,stay,c,.5,1,3\nb,go,a,1,.5,1\n"
    "c,stay,c,.3,4,2\nc,stay,a,.7,4,2\nc,go,b,1,0,.5\n"
)
ENDING = HEADER + (
    "a,stay,a,.6,2,1\na,stay,end,.4,2,1\na,go,b,1,1,1\n"
    "b,stay,c,.5,1,1\nb,stay,end,.5,1,1\nc,stay,a,.7,4,1\nc,stay,end,.3,4,1\n"
)
TIMED = ("--durations", "minutes")
CRITERIA = {
    "discount 1": (ENDING, "--discount", 1),
    "horizon 7": (TOWN, "--horizon", 7),
    "horizon 7, discount 0.8 with durations": (TOWN, "--horizon", 7, "--discount", 0.8, *TIMED),
    "discount 0.7 with durations": (TOWN, "--discount", 0.7, *TIMED),
    "long-run average": (TOWN, "--average"),
    "long-run average with durations": (TOWN, "--average", *TIMED),
}


def flags(name):
    table, *stated = CRITERIA[name]
    teams = write("teams.csv", "state,team\na,north\nb,south\nc,south\n")
    return ("--env", write("town.csv", table), "--teams", teams, *stated)


def by_team(policy):
    """What the saved policy earns, by the oracle."""
    mdp = policy.mdp
    earned = (criteria_oracle.occupancy(mdp, policy.table) * mdp.rewards).sum(1)
    return np.array([earned[states].sum() for states in mdp.team_states()])


def play(policy, episodes, moves):
    """Each episode's returns in Gymnasium."""
    mdp, found = policy.mdp, []
    env = gymnasium.make("teamrl/Team-v0", mdp=mdp, max_episode_steps=moves)
    for seed in range(episodes):
        (state, info), earned, over = env.reset(seed=seed), 0, False
        while not over:
            before = info["time"]
            state, _, ended, cut, info = env.step(policy(state, step=info["step"]))
            assert info["time"] == before + info["duration"]
            earned, over = earned + mdp.discount**before * info["team_rewards"], ended or cut
        found.append(earned / info["time"] if mdp.average else earned)
    return np.array(found)


@pytest.mark.parametrize("name", CRITERIA)
def test_a_run_is_resumed_saved_evaluated_and_played(name, no_pictures):
    stop = ("--max-iterations", 1, "--tol", 1e-7, "--set", "checkpoint_seconds=0")
    first = teamrl("train", *flags(name), "--beta", 0.01, *stop, "--out", "run")
    assert first.status == 3 and f"2 teams, {name}; utility" in first.err
    assert "the model changed" in refusal("train", "--out", "run", "--resume", "--horizon", 8)
    record = train("--out", "run", "--resume")
    policy = load_run("run", seed=0)
    assert str(policy.mdp.criterion) == name and record["meaning"].startswith("Returns are")
    assert record["criterion"]["horizon"] == policy.mdp.horizon
    assert "complete" in teamrl("train", "--out", "run", "--resume").out

    exact = by_team(policy)
    scored = json.loads(teamrl("evaluate", "run", "--episodes", 400, "--json").out)
    assert list(scored["team_rewards"].values()) == pytest.approx(exact, rel=1e-8)
    assert min(scored["team_utilities"].values()) == pytest.approx(record["value"], rel=1e-8)
    mean, high = (np.array([*scored["monte_carlo"][key].values()]) for key in ("mean", "high"))
    assert (np.abs(mean - exact) < 2 * (high - mean)).all() and (high - mean < 0.2 * exact).all()

    played = play(policy, *((20, 500) if policy.mdp.average else (600, 30)))
    error = played.std(0) / len(played) ** 0.5
    assert (np.abs(played.mean(0) - exact) < 4 * error).all() and (error < 0.06 * exact).all()


@pytest.mark.parametrize("name", CRITERIA)
def test_a_frontier_starts_at_the_optimum(name, monkeypatch):
    monkeypatch.setattr("teamrl.studies.frontier.draw", lambda path, *_: path.write_text(""))
    assert teamrl("frontier", *flags(name), "--beta", "0,0.1", "--out", "sweep").status == 0
    stated = [str(word).removeprefix("--") for word in CRITERIA[name][1:]]
    stated[1:1] = ["true"] * (stated[0] == "average")
    mdp = envs.make(
        "town.csv", teams="teams.csv", **dict(zip(stated[::2], stated[1::2], strict=True))
    )
    value = float(rows("sweep/frontier.csv")[0]["value"])
    assert value == pytest.approx(criteria_oracle.optimum(mdp), rel=2e-6)


def test_a_plan_by_step_needs_the_step_and_survives_a_spreadsheet(no_pictures):
    train(*flags("horizon 7"), "--out", "run")
    policy, path = load_run("run"), Path("run/policy.csv")
    for row in rows(path):
        chances = policy.team(row["team"]).probabilities(row["state"], step=int(row["step"]))
        assert chances[row["action"]] == pytest.approx(float(row["probability"]))
    for step, message in ((None, "Give step="), (7, "from 0 to 6"), (-1, "from 0 to 6")):
        with pytest.raises(InputError, match=message):
            policy.sample("a", step=step)
    head, *lines = path.read_text().replace(",", ";").splitlines()
    write(path, "\n".join([head, *reversed(lines)]))
    np.testing.assert_allclose(load_run("run").table, policy.table)
    write(path, "\n".join([head, *lines, "7;a;north;go;1"]))
    error = refusal("evaluate", "run")
    assert f"line {len(lines) + 2} " in error and "the step must be" in error
    write(path, "\n".join([head, *(line for line in lines if not line.startswith("3;b"))]))
    assert "state 'b' at step 3 sum to 0" in refusal("evaluate", "run")


@pytest.mark.parametrize(
    ("config", "given", "expected", "unused"),
    [
        ("discount: 0.5", "--average", "long-run reward per step", "discount"),
        ("average: true", "--horizon 6", "over 6 steps\n", "average"),
        ("discount: 0.5", "--horizon 6", "over 6 steps\n", "discount"),
        ("average: true", "--horizon 6 --set discount=0.5", "discounted by 0.5", "average"),
        ("discount: 0.5\nhorizon: 6", "--set average=false", "6 steps, discounted by 0.5", None),
        ("horizon: 6", "--horizon 8", "over 8 steps\n", None),
    ],
)
def test_the_highest_layer_states_the_whole_criterion(config, given, expected, unused):
    write("env.yaml", f"name: karate\n{config}")
    for text in (f"env: karate\n{config}", "env: env.yaml"):
        outcome = teamrl("inspect", write("c.yaml", text), *given.split())
        assert expected in outcome.out
        assert f"The {unused} of " in outcome.err if unused else not outcome.err


def test_a_built_in_model_is_made_again_under_its_criterion(no_pictures):
    train("--env", "grid", "--set", "env.rows=2", "--horizon", 3, "--out", "run")
    assert not Path("run/model.npz").exists() and load_run("run").table.shape == (3, 4, 3)
    envs.save_shards(envs.grid(2), "grid.shards")
    train("--env", "grid.shards", "--average", "--out", "other")
    assert load_run("other").mdp.average


def test_the_fingerprint_covers_the_criterion():
    lake, ones = envs.make("gym:FrozenLake-v1"), np.ones((17, 4))
    stated = [{}, {"discount": 1}, {"average": True}, {"horizon": 3}, {"horizon": 4}]
    stated += [{"durations": 2 * ones}, {"durations": 3 * ones}]
    assert len({of_model(lake.replace(**each)) for each in stated}) == len(stated)


def test_the_papers_solvers_refuse_before_a_folder_is_made():
    error = refusal("train", "--env", "karate", "--horizon", 5, "--solver", "egmm", "--out", "run")
    assert "solver egmm" in error and "horizon 5" in error and not Path("run").exists()


def test_evaluate_says_when_its_runs_are_too_short(no_pictures):
    doors = HEADER + "a,stay,a,1,1,1\na,go,b,1,0,1\nb,stay,b,1,1,1\nb,go,a,1,0,1\n"
    train("--env", write("doors.csv", doors), "--teams", 2, "--average", "--out", "slow")
    train(*flags("long-run average"), "--out", "quick")
    assert "runs are shorter than" in teamrl("evaluate", "slow", "--episodes", 2).out
    assert teamrl("evaluate", "quick", "--episodes", 2).out.endswith("the exact reward.\n")


def test_the_interval_holds_for_a_periodic_run_and_admits_a_cut(monkeypatch):
    ring = TeamMDP(np.roll(np.eye(3), 1, 1), [3, 0, 0], average=True, initial=[1, 0, 0])
    found = simulate.returns(ring, np.ones((3, 1)), 200, long_run=100)
    assert abs(found.mean - 1) < 2 * found.half_width < 0.02
    monkeypatch.setattr(simulate, "_MAX_STEPS", 1)
    coin = TeamMDP([[0.5, 0.5], [0, 1]], [1, 0], discount=1, terminal=[1])
    assert simulate.returns(coin, np.ones((2, 1)), 1000).cut_off == pytest.approx(500, abs=60)


def test_the_price_of_fairness_may_be_unbounded():
    table = HEADER + "a,stay,a,1,1,1\na,go,b,1,0,1\nb,go,end,1,1,1\n"
    outcome = teamrl("train", "--env", write("t.csv", table), "--teams", 2, "--discount", 1)
    assert outcome.status == 0 and "Price of fairness: unbounded" in outcome.out
    assert next(Path("results").rglob("report.png")).stat().st_size


@pytest.mark.parametrize(
    ("stated", "moves"),
    [({"horizon": 7}, 3), ({"discount": 0.1}, 3), ({"average": True}, 10_000)],
)
def test_pettingzoo_stops_as_the_criterion_says(stated, moves):
    pytest.importorskip("pettingzoo")
    env = envs.aec_env(TeamMDP([[1]], [1], durations=[2.5], **stated))
    env.reset(seed=0)
    for _ in range(moves):
        assert not env.last()[3]
        env.step(0)
    *_, truncated, info = env.last()
    assert truncated and info["time"] == moves * (3 if "horizon" in stated else 2.5)
