import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, seed_test

from teamrl import InputError, TeamMDP, envs

MODELS = {
    "karate": lambda: envs.karate(dynamics="route"),
    "lake": lambda: envs.make("gym:FrozenLake-v1", teams=2),
    "large": lambda: envs.grid(20),
    "single": lambda: TeamMDP([[1]], [1], discount=0),
}


@pytest.fixture
def mdp():
    chance = np.random.default_rng(0)
    return TeamMDP(
        chance.dirichlet(np.ones(5) / 2, (5, 2)),
        chance.normal(size=(5, 2)),
        ["b", "a", "b", "a", None],
        discount=0.7,
        initial=[0.6, 0, 0.1, 0.3, 0],
        available=[[1, 1], [0, 1], [1, 1], [1, 0], [1, 1]],
        terminal=[4],
    )


@pytest.mark.parametrize("name", MODELS)
def test_check_env(name):
    env = gymnasium.make("teamrl/Team-v0", mdp=MODELS[name](), render_mode="rgb_array")
    check_env(env.unwrapped)


@pytest.mark.filterwarnings("ignore::UserWarning")  # its advice on names and space types
@pytest.mark.parametrize("name", MODELS)
def test_pettingzoo_api(name):
    api_test(envs.aec_env(MODELS[name](), render_mode="rgb_array"), num_cycles=200)
    seed_test(lambda: envs.aec_env(MODELS[name]()), num_cycles=20)


def gymnasium_episode(env, mdp, choose):
    (_, info), total, done, weight = env.reset(), np.zeros(2), False, 1.0
    while not done and weight > 1e-4:
        _, reward, done, _, info = env.step(choose(info["action_mask"]))
        assert info["team_rewards"].sum() == reward
        total, weight = total + weight * info["team_rewards"], weight * mdp.discount
    return total


def pettingzoo_episode(env, mdp, choose):
    env.reset()
    total, weight = np.zeros(2), 1.0
    for agent in env.agent_iter():
        seen, _, terminated, truncated, _ = env.last()
        if terminated or truncated:
            env.step(None)
            continue
        assert agent == mdp.team_names[mdp.teams[seen["observation"]]]
        env.step(choose(seen["action_mask"]))
        total += weight * np.array([env.rewards["a"], env.rewards["b"]])
        weight *= mdp.discount
    return total


@pytest.mark.parametrize("episode", [gymnasium_episode, pettingzoo_episode])
def test_simulated_returns_agree_with_exact_ones(mdp, episode):
    policy = mdp.available / mdp.available.sum(1, keepdims=True)
    chain = np.einsum("sa,sat->st", policy, mdp.transitions.toarray().reshape(5, 2, 5))
    visits = np.linalg.solve(np.eye(5) - mdp.discount * chain.T, mdp.initial)
    exact = np.bincount(mdp.teams[:4], (visits * (policy * mdp.rewards).sum(1))[:4])

    plain = episode is gymnasium_episode
    env = gymnasium.make("teamrl/Team-v0", mdp=mdp) if plain else envs.aec_env(mdp)
    env.reset(seed=0)
    chance = np.random.default_rng(1)
    runs = [episode(env, mdp, lambda mask: (mask * chance.random(2)).argmax()) for _ in range(3000)]
    assert (abs(np.mean(runs, 0) - exact) < 4 * np.std(runs, 0) / np.sqrt(len(runs))).all()


def test_unavailable_and_invalid_actions(mdp):
    env = gymnasium.make("teamrl/Team-v0", mdp=mdp)
    assert env.reset(seed=0, options={"state": 1})[1]["action_mask"].tolist() == [0, 1]
    _, reward, _, _, info = env.step(0)
    assert (reward, info["action"]) == (mdp.rewards[1, 1], 1)
    for action in (2, -1, 0.5, None):
        with pytest.raises(InputError, match="index below 2"):
            env.step(action)


@pytest.mark.parametrize("name", ["karate", "large"])
def test_the_picture_follows_the_state(name):
    env = gymnasium.make("teamrl/Team-v0", mdp=MODELS[name](), render_mode="rgb_array")
    frames = [(env.reset(options={"state": state}), env.render())[1] for state in (0, 9, 0)]
    assert (frames[0] == frames[2]).all() and (frames[0] != frames[1]).any()


def test_without_pettingzoo_the_error_names_the_extra(mdp, monkeypatch):
    monkeypatch.delitem(sys.modules, "teamrl.envs.simulators.turns", raising=False)
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(ImportError, match=r"teamrl\[pettingzoo\]"):
        envs.aec_env(mdp)
