"""Ways in which sound bounds could be fed the wrong data."""

import math

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete

import teamrl
from teamrl import InputError, Notice, learn
from teamrl.constraints import Floor
from teamrl.learning.fitting import Fitter

pytestmark = pytest.mark.filterwarnings("ignore:The settings are this call's")


class Game(gymnasium.Env):
    """`move` gives the next observation, the reward and whether it ends."""

    observation_space, action_space = Discrete(9), Discrete(2)

    def __init__(self, move, start=lambda rng: 0):
        self.move, self.start = move, start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.start(self.np_random)
        return self.state, {}

    def step(self, action):
        self.state, reward, ended = self.move(self.state, action, self.np_random)
        return self.state, reward, ended, False, {}


def cash_in(state, action, rng):
    return 0, float(action), bool(action)


def bounds(learnt):
    return learnt.lower_bound, learnt.upper_bound


@pytest.mark.parametrize("seed", range(4))
def test_a_real_ending_on_the_last_step_is_no_clock(seed):
    options = {"deterministic": True, "seed": seed, "check_episodes": 10}
    learnt = learn(Game(cash_in), horizon=2, **options)
    assert bounds(learnt) == pytest.approx((1, 1))
    short = learn(Game(cash_in), horizon=1, **options)
    assert bounds(learn(Game(cash_in), resume=short, **options)) == pytest.approx((1, 1))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("assumed", [{"deterministic": True}, {"return_range": (0, 5)}])
def test_a_games_own_clock_is_no_ending(seed, assumed):
    def move(state, action, rng):
        time[0] += 1
        return action, 1.0 * state * action, time[0] == 5

    time = [0]
    game = Game(move, lambda rng: time.__setitem__(0, 0) or 0)
    learnt = learn(game, horizon=5, steps=3000, check_episodes=20, seed=seed, **assumed)
    assert learnt.value == pytest.approx(4) and learnt.upper_bound > 4 - 1e-6


def test_a_refuted_range_refutes_others_that_leave_the_return_out():
    chain = Game(lambda s, a, rng: (s + 1, 1.0, s == 7))
    with pytest.raises(InputError, match="outside") as failure:
        learn(chain, discount=1, return_range=(0, 5))
    earlier = failure.value.learnt
    options = {"discount": 1, "steps": earlier.steps, "check_episodes": 0, "resume": earlier}
    for high in (4, 6):
        with pytest.raises(InputError, match="refuted"):
            learn(chain, return_range=(0, high), **options)
    assert learn(chain, return_range=(0, 8), **options).upper_bound >= 8


def test_an_unreached_state_is_still_left_at_discount_1():
    def move(state, action, rng):
        return (1, -200.0 if action else -1.0, bool(action)) if state else (1, 0.0, bool(action))

    learnt = learn(Game(move), discount=1, deterministic=True, check_episodes=0)
    assert learnt.probabilities(1)[1] > 0


def test_a_log_that_keeps_last_rows_only_if_they_end_gives_no_bound(tmp_path):
    rows = [f"{k},A,go,1,0\n{k},A,go,{k % 2},{1 - k % 2}" for k in range(50)]
    (log := tmp_path / "log.csv").write_text(
        "episode,state,action,reward,terminated\n" + "\n".join(rows)
    )
    with pytest.warns(Notice, match="left out"):
        learnt = learn(log, discount=0.5, return_range=(0, 2), options={"initial": "A"})
    assert bounds(learnt) == (-math.inf, math.inf)
    assert "next_state" in " ".join(learnt.assumptions)
    with pytest.raises(InputError, match="no option of a log"):
        learn(log, options={"horizon": 3})


def jackpot(state, action, rng):
    return 0, 1000.0 * (rng.random() < 0.01), True


def test_earlier_experience_is_held_to_the_range():
    earlier = learn(Game(jackpot), steps=2000, check_episodes=0)
    with pytest.raises(InputError, match="reward 1000"):
        learn(Game(jackpot), steps=2000, check_episodes=0, return_range=(0, 1), resume=earlier)


@pytest.mark.parametrize("assumption", [{"deterministic": True}, {"return_range": (0, 1)}])
def test_what_the_check_refuted_stays_refuted(assumption, tmp_path):
    with pytest.raises(InputError, match="check episodes"):
        learn(Game(jackpot), steps=2, out=tmp_path, **assumption)
    with pytest.raises(InputError, match="refuted"):
        learn(Game(jackpot), steps=2, out=tmp_path, resume=True, check_episodes=0, **assumption)
    assert learn(Game(jackpot), steps=5, out=tmp_path, resume=True, check_episodes=0).steps == 5


def test_a_resumed_run_takes_the_new_teams_and_says_what_changed():
    game = Game(lambda state, action, rng: (action, 1.0 + state, False))
    options = {"deterministic": True, "check_episodes": 0}
    earlier = learn(game, welfare="nash", **options)
    with pytest.warns(Notice, match="Nash"):
        resumed = learn(game, teams="AB".__getitem__, resume=earlier, **options)
    assert resumed.team_names == ["A", "B"]
    assert resumed.value == pytest.approx(200 / 3)
    assert earlier.experience.teams()[1] == [0]


def test_another_game_is_not_resumed():
    earlier = learn("gym:FrozenLake-v1", steps=50, check_episodes=0)
    with pytest.raises(InputError, match="Cannot resume"):
        learn("gym:CliffWalking-v1", steps=100, resume=earlier)
    firm = learn("gym:FrozenLake-v1", steps=50, check_episodes=0, options={"is_slippery": False})
    with pytest.raises(InputError, match="Cannot resume"):
        learn("gym:FrozenLake-v1", resume=firm, options={"is_slippery": True})
    with pytest.raises(InputError, match="Cannot resume"):
        learn("gym:FrozenLake-v1", resume=earlier, options={"desc": ["SFFF"] * 3 + ["FFFG"]})


def test_a_team_that_only_the_check_meets_voids_both_bounds():
    game = Game(lambda s, a, rng: (0, 1.0, True), lambda rng: int(rng.random() < 0.01))
    learnt = learn(game, steps=4, teams="AB".__getitem__, return_range=(0, 1))
    assert learnt.team_names == ["A"]
    assert bounds(learnt) == (-math.inf, math.inf)


def test_a_time_limit_is_among_the_assumptions():
    game = gymnasium.wrappers.TimeLimit(Game(lambda s, a, rng: ((s + 1) % 5, 1.0 * a, False)), 5)
    assert "horizon=5" in str(learn(game, deterministic=True, check_episodes=0))


@pytest.mark.parametrize(
    ("start", "more", "reason"),
    [
        (lambda rng: int(rng.integers(2)), {}, "start at random"),
        (lambda rng: 0, {"constraints": [Floor(0, 2)]}, "no policy meets the constraints"),
    ],
)
def test_the_reason_for_no_bound_is_the_true_one(start, more, reason):
    assert reason in str(learn(Game(cash_in, start), deterministic=True, **more))


def test_a_second_ctrl_c_loses_nothing(monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Fitter, "final", interrupted)
    assert learn(Game(cash_in), steps=50).steps == 50


def test_states_that_the_fit_never_reaches_get_a_sensible_action():
    # Action 0 leads to state 1, which the best policy avoids. There only action 1 earns.
    def move(state, action, rng):
        return (0, 1.0 * action, True) if state else (1, 5.0 * action, bool(action))

    learnt = learn(Game(move), deterministic=True, check_episodes=0)
    assert np.array([learnt.probabilities(s) for s in (0, 1)]).tolist() == [[0, 1], [0, 1]]
    assert teamrl.evaluate(learnt.model, learnt).team_utilities.tolist() == pytest.approx([5])


def test_the_summary_names_a_hidden_clock_and_a_team_that_holds_the_max_min():
    assert "horizon=200" in str(learn("mo:fishwood-v0", steps=3000, check_episodes=0))
    learnt = learn("mo:resource-gathering-v0", steps=1000, check_episodes=0)
    assert "Leximin" in str(learnt)
    for wrong in ([1, 2], (np.array([4, 2, 0, 0]), {})):
        with pytest.warns(Notice, match="never seen"):
            learnt.predict(wrong)


def test_a_clocks_endings_are_not_resumed_under_its_horizon():
    earlier = learn("mo:fishwood-v0", steps=500, check_episodes=0)
    with pytest.raises(InputError, match="afresh"):
        learn("mo:fishwood-v0", horizon=200, resume=earlier)


def test_early_endings_are_no_clock():
    game = Game(lambda s, a, rng: (1, 1.0, not s and rng.random() < 0.5))
    assert "clock" not in str(learn(game, horizon=5, steps=500, check_episodes=0))


@pytest.mark.parametrize("seed", range(8))
def test_a_prize_on_the_last_step_is_found(seed):
    def move(state, action, rng):
        return (
            state + action * (state < 3),
            1.0 * (state + action == 0) + 100 * (state + action == 4),
            False,
        )

    learnt = learn(
        Game(move), horizon=4, deterministic=True, steps=500, check_episodes=0, seed=seed
    )
    assert learnt.exact and learnt.value == pytest.approx(100)


def test_a_rare_shortcut_does_not_waste_the_last_steps():
    def move(state, action, rng):
        if state == 2:
            return 3, float(rng.random() < 0.6 - 0.2 * action), False
        return min(state + 1 + (state == 0 and rng.random() < 0.001), 3), 0.0, False

    learnt = learn(Game(move), horizon=3, steps=20_000, return_range=(0, 1), check_episodes=0)
    assert learnt.probabilities(2, step=2)[0] == pytest.approx(1)
    assert 0.4 < learnt.lower_bound < 0.6 < learnt.upper_bound < 0.8
