"""Gymnasium's tabular games as team MDPs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import scipy.sparse as sp
from gymnasium import wrappers

from teamrl.core import arrays
from teamrl.core.errors import InputError
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs.building.assign import assign
from teamrl.envs.options import DISCOUNT, Options, takes

# These only check, record or draw. Any other wrapper may change the game.
_WATCHERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)


@takes(Options)
def from_gymnasium(env: Any, teams: Any = None, **options: Any) -> TeamMDP:
    """A Gymnasium game with a transition table as a model.

    Terminated transitions lead to an added last state, "terminal", which is in no team. The start
    is the game's `initial_state_distrib`. Wrappers are not modelled: one that may change the game
    gets a notice, except a time limit that is the registered one or the horizon.

    Args:
        env: its `unwrapped.P[s][a]` lists (probability, next state, reward, terminated).
        **options

    Returns:
        The model, a `TeamMDP`.

    Raises:
        InputError: if the game has no such table, or the table is not all of the game.

    Example:
        >>> envs.from_gymnasium(gymnasium.make("FrozenLake-v1")).n_states
        17
    """
    chosen = Options(teams=teams, **options)
    game = getattr(env, "unwrapped", env)
    title = getattr(getattr(game, "spec", None), "id", type(game).__name__)
    if not hasattr(game, "P"):
        raise InputError(
            f"{title} has no transition table (env.unwrapped.P), so its model is unknown. Games "
            "such as Taxi, FrozenLake and CliffWalking have one; for others, use teamrl learn."
        )
    if getattr(game, "fickle_passenger", False):
        raise InputError(
            f"{title} with fickle_passenger changes the destination outside its table P, so the "
            "table is not the game. Make it with fickle_passenger=False."
        )
    names, action_names, (state, action, chance, end, reward) = _entries(game, title)
    count = len(names)
    if (end == count).any():
        names.append("terminal")
    shape = (len(names), len(action_names))
    pairs = (state * shape[1] + action).astype(np.int64)
    entries = (chance, (pairs, end.astype(np.int64)))
    transitions = sp.csr_array(entries, shape=(shape[0] * shape[1], shape[0]))
    earned, totals = (
        np.bincount(pairs, part, transitions.shape[0])
        for part in (chance * np.where(chance > 0, reward, 0), chance)
    )
    mdp = TeamMDP(
        Owned(transitions),
        (earned / np.where(totals > 0, totals, 1)).reshape(shape),
        discount=DISCOUNT,
        terminal=np.arange(shape[0]) == count,
        state_names=names,
        action_names=action_names,
    )
    if left_out := _wrappers(env, title, chosen.horizon):
        mdp.notice(
            f"The model is the table of {title} itself, so it leaves out {', '.join(left_out)}. "
            "The policy and its value are those of the unwrapped game."
        )
    initial = chosen.initial
    if initial is None and hasattr(game, "initial_state_distrib"):
        initial = _start(game.initial_state_distrib, names[:count], title)
    elif initial is None:
        mdp.notice(f"{title} has no initial_state_distrib, so the start is uniform.")
    return assign(mdp, replace(chosen, initial=initial))


def _wrappers(env: Any, title: str, horizon: int | None) -> list[str]:
    """The wrappers round the game that its table may not agree with, the outermost first."""
    usual = getattr(gymnasium.registry.get(title), "max_episode_steps", None)
    found = []
    while isinstance(env, gymnasium.Wrapper):
        if type(env) is wrappers.TimeLimit:
            if (steps := env._max_episode_steps) not in (usual, horizon):
                found.append(f"the time limit of {steps} steps (max_episode_steps)")
        elif type(env) not in _WATCHERS:
            found.append(f"the wrapper {type(env).__name__}")
        env = env.env
    return found


def _start(given: Any, states: list[Any], title: str) -> Any:
    """A probability for each state, from one for each or from an array indexed by the states."""
    if isinstance(given, Mapping):
        return given
    what = f"The initial_state_distrib of {title}"
    start = arrays.dense(given, what)
    if start.shape == (len(states),):
        return start
    if start.ndim != 1 or not set(states) <= set(range(len(start))):
        raise InputError(f"{what} has shape {start.shape}, but P has {len(states)} states.")
    for stray in np.setdiff1d(np.flatnonzero(start), states)[:1]:
        raise InputError(f"{what} may start in {stray}, which is not a state of P.")
    return start[np.array(states, np.int64)]


def _items(table: Any, space: Any) -> list[tuple[Any, Any]]:
    """A level of P by state or by action. A list is numbered as a `Discrete` space says."""
    if isinstance(table, Mapping):
        return sorted(table.items())
    if isinstance(space, gymnasium.spaces.Discrete) and space.start > 0:
        first, count = int(space.start), int(space.n)
        if len(table) == count:
            return list(enumerate(table, first))
        if len(table) == first + count:  # padded, so that P[s] works
            return list(enumerate(table))[first:]
    return list(enumerate(table))


def _states(game: Any) -> list[tuple[Any, list[tuple[Any, Any]]]]:
    """Each state with its actions and their outcomes."""
    seen, acts = (getattr(game, f"{kind}_space", None) for kind in ("observation", "action"))
    states = [(name, _items(row, acts)) for name, row in _items(game.P, seen)]
    ends = {end for _, row in states for _, moves in row for _, end, _, over in moves if not over}
    if not isinstance(game.P, Mapping) and len(states) == len(game.P) and 0 in ends:
        # A table that leads to row 0 of its list counts from 0, whatever the game shows.
        shift = states[0][0]
        return [(name - shift, row) for name, row in states]
    return states


def _entries(game: Any, title: str) -> tuple[list[Any], list[Any], np.ndarray]:
    """State names, action names, and the columns state, action, probability, end and reward."""
    try:
        states = _states(game)
        index = {name: k for k, (name, _) in enumerate(states)}
        actions = sorted({action for _, row in states for action, _ in row})
        listed = [
            (name, action, float(chance), end, float(reward), bool(terminated), end in index)
            for name, row in states
            for action, outcomes in row
            for chance, end, reward, terminated in outcomes
        ]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{title}: P[s][a] must list (probability, next state, reward, terminated): {error}."
        ) from None
    if not listed:
        raise InputError(f"{title}: the table P is empty.")
    column = {action: k for k, action in enumerate(actions)}
    rows = []
    for name, action, chance, end, reward, terminated, known in listed:
        place = f"{title}: state {name!r}, action {action!r}"
        if not (terminated or known):
            raise InputError(f"{place} leads to {end!r}, which is not a state of P.")
        if not chance >= 0:
            raise InputError(f"{place} has the probability {chance}.")
        target = len(index) if terminated else index[end]
        rows.append((index[name], column[action], chance, target, reward))
    return list(index), actions, np.array(rows).T
