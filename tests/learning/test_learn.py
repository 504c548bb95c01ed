"""`learn` on real games and on small simulators."""

import math

import gymnasium
import mo_gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import teamrl
from scripts.bench import games
from teamrl import InputError, utilities, welfare
from teamrl.constraints import Budget, Floor
from teamrl.learning import playing
from teamrl.studies.pareto import corners
from tests.learning import simulators
from tests.learning.simulators import Scripted

pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")

TREASURE = {"welfare": welfare.Utilitarian([1, 0]), "constraints": [Floor("time", -10)]}


@pytest.mark.parametrize(
    ("game", "options", "optimum"),
    [
        ("deep-sea-treasure-v0", {"welfare": "utilitarian"}, 6.38725688),
        ("deep-sea-treasure-v0", TREASURE | {"teams": ["treasure", "time"]}, 15.8013526),
        ("fruit-tree-v0", {"welfare": "utilitarian"}, 22.5636564),
        ("fruit-tree-v0", {"welfare": "nash"}, 3.656166),
        ("fruit-tree-v0", {}, 3.61249951),
    ],
)
def test_a_deterministic_game_gives_its_optimum(game, options, optimum):
    learnt = teamrl.learn(f"mo:{game}", deterministic=True, check_episodes=20, **options)
    assert learnt.steps < 3000
    for figure in (learnt.value, learnt.lower_bound, learnt.upper_bound):
        assert figure == pytest.approx(optimum, rel=1e-6)
    true = games.table(game).returns(learnt.probabilities)
    np.testing.assert_allclose(learnt.team_utilities, true, atol=1e-9)


@pytest.mark.parametrize("game", ["deep-sea-treasure-v0", "fruit-tree-v0"])
def test_the_fitted_models_front_is_the_games_own(game):
    env = mo_gymnasium.make(game)
    learnt = teamrl.learn(env, deterministic=True, check_episodes=0)
    points = teamrl.pareto_front(learnt.model, tol=1e-6).points.numpy()
    own = np.array(env.unwrapped.pareto_front(0.99))
    assert np.abs(points[:, None] - own).max(2).min(1).max() < 1e-5
    weights = np.random.default_rng(0).dirichlet(np.full(own.shape[1], 0.5), 20_000)
    np.testing.assert_allclose(corners.best(weights, points), corners.best(weights, own), atol=3e-5)


@pytest.mark.parametrize(
    ("game", "steps", "optimum"),
    [("FrozenLake-v1", 20_000, 0.542025932), ("resource-gathering-v0", 20_000, 1.68588639)],
)
def test_a_game_of_chance_is_learnt(game, steps, optimum):
    learnt = teamrl.learn(games.make(game), welfare="sum", steps=steps, check_episodes=0)
    assert games.table(game).returns(learnt.probabilities).sum() > 0.98 * optimum
    assert (learnt.steps, learnt.lower_bound, learnt.upper_bound) == (steps, -math.inf, math.inf)
    assert math.isnan(learnt.value)
    assert "return_range" in str(learnt)
    assert "optimal" not in str(learnt)


def test_an_ending_on_the_horizon_is_the_games_clock():
    learnt = teamrl.learn("mo:fishwood-v0", horizon=200, steps=30_000, check_episodes=50)
    assert not learnt.model.terminal.any()
    assert learnt.probabilities(np.array([0]), step=3).sum() == pytest.approx(1)
    with pytest.raises(InputError, match="step="):
        learnt.predict(np.array([0]))


def test_truncation_is_no_ending():
    env = gymnasium.wrappers.TimeLimit(Scripted(lambda *_: (0, 1.0, False, False, {})), 5)
    learnt = teamrl.learn(env, discount=0.9, steps=3000, check_episodes=500, return_range=(0, 10))
    assert learnt.result.value == pytest.approx(10)
    assert learnt.value == pytest.approx(10 * (1 - 0.9**5))
    assert 0.98 * learnt.value < learnt.lower_bound < learnt.value < 10 <= learnt.upper_bound
    assert "cut off" in learnt.notices[0]


def test_exploration_seeks_what_the_team_behind_might_gain():
    chances = np.array([[[0.5, 0.5]] * 6])
    rewards = np.zeros((1, 6, 2, 2))
    rewards[0, :, :, 0] = [[9], [9], [9], [9], [5], [5]]
    rewards[0, 4:, 0, 1] = [1, 0.9]
    env = simulators.Tabular(chances, np.full((1, 6, 2), -1), rewards, np.ones(1))
    for kind, sought in (("max-min", [4, 5]), ("sum", [0, 1, 2, 3])):
        learnt = teamrl.learn(env, welfare=kind, steps=6000, check_episodes=0)
        assert learnt.experience.tally().visits[sought].sum() > 0.85 * 6000


@pytest.mark.parametrize(
    ("utility", "kind"),
    [
        (utilities.Entropy(0.3), welfare.MaxMin()),
        (utilities.Capped(np.array([0.3, 0.5, 0.2, 0.4, 0])), welfare.Gini()),
        (utilities.Imitation(np.ones((5, 2)) / 4, 0.5), welfare.Leximin()),
        (lambda mu, reward: (mu * reward).sum().log1p(), welfare.Nash()),
    ],
)
def test_a_curved_utility_is_learnt_but_not_bounded(utility, kind):
    env = simulators.random(1)
    env.nexts, env.start = env.nexts.clip(0), np.full(4, 0.25)
    mdp = env.model()
    learnt = teamrl.learn(
        env, utility, kind, discount=0.8, steps=8000, check_episodes=300, return_range=(0, 5)
    )
    true, best = simulators.true_utilities(learnt, mdp, utility), teamrl.solve(mdp, utility, kind)
    assert float(kind(true)) == pytest.approx(best.value, rel=0.01)
    ends = 0.5 * 2 / 16 * isinstance(utility, utilities.Imitation)  # a state that the fit lacks
    np.testing.assert_allclose(learnt.team_utilities - ends, true, rtol=0.08)
    assert (learnt.lower_bound, learnt.upper_bound) == (-math.inf, math.inf)
    assert "linear utilities only" in str(learnt)


def test_teams_by_observation_a_mask_and_random_starts():
    env = gymnasium.make("Taxi-v4")
    learnt = teamrl.learn(
        env, teams=lambda s: "ab"[s // 250], deterministic=True, check_episodes=20
    )
    assert learnt.steps < 30_000
    assert learnt.team_names == ["a", "b"]
    for state in learnt.model.state_names[:-1]:
        assert not (learnt.probabilities(state) * (1 - env.unwrapped.action_mask(state))).any()
    assert learnt.upper_bound == math.inf  # a start that was never seen may be worth anything


def test_a_budget_gets_the_observation_as_the_simulator_gives_it():
    seen = []

    def cost(observation, action):
        seen.append(observation)
        return action == 1

    limit = [Budget(cost, 3, "dives")]
    learnt = teamrl.learn(
        "mo:deep-sea-treasure-v0", None, "sum", constraints=limit, steps=2000, check_episodes=300
    )
    assert {(type(each), each.dtype, each.shape) for each in seen} == {
        (np.ndarray, np.dtype("int32"), (2,))
    }
    assert float(learnt.notices[-1].rstrip(".").split()[-1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    "form",
    [
        lambda k: np.int64(k),
        lambda k: (k, True),
        lambda k: np.full((2, 2), k),
        lambda k: {"at": np.array([k, 7]), "keys": {"gold": k}},
        lambda k: "ab"[k],
    ],
)
def test_any_countable_observation_with_a_reward_in_a_list(form, tmp_path):
    env = Scripted(lambda _, a: (form(a), [a, 2 * a], False, False, {}), form(0))
    learnt = teamrl.learn(env, steps=50, check_episodes=0, discount=0.5, out=tmp_path)
    for each in (learnt, teamrl.load_run(tmp_path)):
        assert each.predict(form(1)) == (1, None)
        assert each.probabilities(form(0)).tolist() == [0, 1]
        assert each.probabilities("never seen").tolist() == [0.5, 0.5]


def test_predict_takes_a_batch_a_mask_and_other_action_spaces():
    env = Scripted(lambda _, a: (np.array([0, 0]), a[0] - a[1], False, False, {}), np.array([0, 0]))
    env.action_space = spaces.MultiDiscrete([2, 3], start=[1, -1])
    learnt = teamrl.learn(env, steps=50, check_episodes=0)
    assert (
        learnt.predict(np.zeros((3, 2), int), state=None, deterministic=True)[0].tolist()
        == [[2, -1]] * 3
    )
    assert learnt.predict([5, 5], action_masks=np.eye(6)[1])[0].tolist() == [1, 0]


def test_a_run_is_repeatable_and_counts_its_steps():
    def run(seed):
        env, rows = simulators.random(0), []
        learnt = teamrl.learn(
            env,
            steps=1500,
            check_episodes=0,
            return_range=(0, 100),
            seed=seed,
            callback=rows.append,
        )
        assert (env.calls, rows) == (1500, learnt.history)
        return rows

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_no_experience_is_lost(failure, tmp_path):
    def script(call, action):
        if call == 778:
            raise failure
        return action, float(action), call % 7 == 0, False, {}

    env = Scripted(script)
    if failure is KeyboardInterrupt:
        learnt = teamrl.learn(env, out=tmp_path)
        assert teamrl.load_run(tmp_path).steps == 777
    else:
        with pytest.raises(failure, match="777 steps so far") as raised:
            teamrl.learn(env, out=tmp_path)
        learnt = raised.value.learnt
    assert (learnt.status, learnt.steps) == ("interrupted", 777)
    for resume in ({"resume": learnt}, {"resume": True, "out": tmp_path}):
        before = env.calls
        assert teamrl.learn(env, steps=1000, check_episodes=0, **resume).steps == 1000
        assert env.calls - before == 223
    assert learnt.steps == 777


def test_a_resumed_run_does_not_replay_the_chance_that_it_saw():
    env = simulators.random(0, noise=0.5)
    first = teamrl.learn(env, steps=300, check_episodes=0)
    assert (
        len(teamrl.learn(env, steps=600, check_episodes=0, resume=first).experience.outcomes) > 570
    )


def at(step, answer, usual=(0, 1.0, False, False, {})):
    return Scripted(lambda call, _: answer if call == step else usual)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (at(17, (0, math.nan, False, False, {})), {}, "At step 17: the reward must be finite"),
        (at(17, (0, [1, 2], False, False, {})), {}, "At step 17: the reward has 2 entries"),
        (at(17, (0, None, False, False, {})), {}, "At step 17: the reward must"),
        (at(17, (0, 1.0, False, {})), {}, "At step 17: step must return"),
        (at(17, (0.5, 1.0, False, False, {})), {}, "At step 17: .*DiscretizeObservation"),
        (at(60, (0, math.inf, False, False, {})), {"steps": 50}, "step 10 of the check episodes"),
        (at(17, (0, 1, False, False, {"action_mask": [0, 1]})), {}, r"step 17: .* actions \(1,\)"),
        (
            at(17, (0, 3.0, True, False, {}), (0, 0.0, True, False, {})),
            {"return_range": (0, 2)},
            "From step 17 onward the return is 3, outside",
        ),
        (at(0, None), {"return_range": (0, 2)}, "From step 1 onward the return is at least"),
        (
            at(4, (1, 5.0, False, False, {})),
            {"deterministic": True},
            "gave the reward 1 and 0, and now the reward 5 and 1",
        ),
        ("gym:CartPole-v1", {}, "continuous.*DiscretizeObservation"),
        ("gym:Pendulum-v1", {}, "continuous"),
        ("mo:fruit-tree-v0", {"teams": ["a"]}, "1 names, but the reward has 6"),
        ("mo:fruit-tree-v0", {"teams": lambda _: 0}, "a list of their names"),
        ("mo:fruit-tree-v0", {"return_range": [(0, 9)] * 2}, "2 pairs for 6 teams"),
        ("mo:fruit-tree-v0", {"constraints": Floor("gold", 1)}, "Unknown team 'gold'"),
        ("mo:fruit-tree-v0", {"return_range": (1, 0)}, "the low 1 and the high 0"),
        ("mo:fruit-tree-v0", {"confidence": 95}, "between 0 and 1"),
        ("mo:fruit-tree-v0", {"steps": 0}, "steps must be"),
        ("fruit-tree-v0", {}, "gym:ID or mo:ID"),
        (teamrl.envs.karate(), {}, "teamrl.solve"),
    ],
)
def test_faults(env, options, message):
    with pytest.raises(InputError, match=message):
        teamrl.learn(env, **{"steps": 300} | options)


def test_continuous_actions_are_refused_before_any_step():
    env = at(0, None)
    env.action_space = spaces.Box(0, 1, (1,))
    with pytest.raises(InputError, match="DiscretizeAction"):
        teamrl.learn(env)
    assert env.calls == 0


def test_observations_that_never_repeat_stop_at_the_limit(monkeypatch):
    monkeypatch.setattr(playing, "NEVER_REPEATS_FROM", 300)
    with pytest.raises(InputError, match="At step 300: there have been 300 different"):
        teamrl.learn(Scripted(lambda call, _: (call, 0.0, False, False, {})))


@pytest.mark.filterwarnings("ignore::teamrl.Notice")
def test_a_log_has_both_bounds(tmp_path):
    env, rng = simulators.random(3), np.random.default_rng(0)
    rows, (state, _) = ["state,action,next_state,reward_1,reward_0,terminated"], env.reset(seed=0)
    for action in rng.integers(2, size=60_000).tolist():
        later, reward, ended, *_ = env.step(action)
        rows.append(f"{state},{action},{later},{reward[1]},{reward[0]},{int(ended)}")
        state = env.reset()[0] if ended else later
    (log := tmp_path / "log.csv").write_text("\n".join(rows))
    start = {"initial": dict(enumerate(env.start))}
    learnt = teamrl.learn(log, discount=0.8, return_range=env.return_range(), options=start)
    true, best = simulators.true_utilities(learnt, env.model()), teamrl.solve(env.model()).value
    np.testing.assert_allclose(learnt.result.team_utilities, true, rtol=0.02)
    assert (
        0.75 * best
        < learnt.lower_bound
        < true.min()
        <= best + 1e-6
        < learnt.upper_bound
        < 1.25 * best
    )
    assert (learnt.steps, learnt.check_episodes) == (60_000, 0)
    with pytest.raises(InputError, match="cannot be part of a return"):
        teamrl.learn(log, return_range=(0, 0.1))


@pytest.mark.filterwarnings("ignore::teamrl.Notice")
def test_an_action_that_a_log_lacks_may_be_worth_anything(tmp_path):
    text = "state,action,next_state,reward,count\na,stay,a,0,9000\nb,go,b,0,9000\n"
    (log := tmp_path / "log.csv").write_text(text)
    learnt = teamrl.learn(log, return_range=(0, 7))
    assert (learnt.result.value, learnt.lower_bound) == (0, 0)
    assert learnt.upper_bound == pytest.approx(7, rel=1e-5)
    assert learnt.predict("a") == ("stay", None)
    log.write_text(text.replace("count", "probability").replace("9000", "1"))
    with pytest.raises(InputError, match="not a log"):
        teamrl.learn(log)
