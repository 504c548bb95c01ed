"""Gymnasium's tabular games as team MDPs."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import gymnasium
import numpy as np
import scipy.sparse as sp
from gymnasium.envs.registration import load_env_creator

from teamrl.core import arrays
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import Owned, TeamMDP
from teamrl.envs.building.assign import assign
from teamrl.envs.options import Options, takes


def _items(table: Any) -> list[tuple[Any, Any]]:
    return sorted(table.items()) if isinstance(table, Mapping) else list(enumerate(table))


@takes(Options)
def from_gymnasium(env: Any, teams: Any = None, **options: Any) -> TeamMDP:
    """A Gymnasium game with a transition table as a model.

    Terminated transitions lead to an added last state, "terminal", which is in no team. The start
    is the game's `initial_state_distrib`. Wrappers, such as a time limit, are not modelled.

    Args:
        env: its `unwrapped.P[s][a]` lists (probability, next state, reward, terminated).
        **options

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
            "such as Taxi, FrozenLake and CliffWalking have one; for others, load a log of play."
        )
    if getattr(game, "fickle_passenger", False):
        raise InputError(
            f"{title} with fickle_passenger changes the destination outside its table P, so the "
            "table is not the game. Make it with fickle_passenger=False."
        )
    names, action_names, (state, action, chance, end, reward) = _entries(game.P, title)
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
        discount=chosen.discount,
        terminal=np.arange(shape[0]) == count,
        state_names=names,
        action_names=action_names,
    )
    initial = chosen.initial
    if initial is None and hasattr(game, "initial_state_distrib"):
        initial = arrays.dense(game.initial_state_distrib, "initial_state_distrib")
    elif initial is None:
        mdp.notice(f"{title} has no initial_state_distrib, so the start is uniform.")
    return assign(mdp, replace(chosen, initial=initial))


def _entries(table: Any, title: str) -> tuple[list[Any], list[Any], np.ndarray]:
    """State names, action names, and the columns state, action, probability, end and reward."""
    try:
        states = _items(table)
        index = {name: k for k, (name, _) in enumerate(states)}
        actions = sorted({action for _, row in states for action, _ in _items(row)})
        listed = [
            (name, action, float(chance), end, float(reward), bool(terminated), end in index)
            for name, row in states
            for action, outcomes in _items(row)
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


def make_game(name: str, options: Mapping[str, Any]) -> TeamMDP:
    """The registered game `name`. Options other than `from_gymnasium`'s go to the game."""
    own = [option.name for option in fields(Options)]
    # Looked up here, because gymnasium.make("module:Id") would import any module it is told to.
    if name not in gymnasium.registry:
        raise unknown("Gymnasium environment", name, sorted(gymnasium.registry, key=_tabular_first))
    settings = {key: value for key, value in options.items() if key not in own}
    try:
        entry: Any = gymnasium.registry[name].entry_point
        taken = inspect.signature(entry if callable(entry) else load_env_creator(entry)).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in taken.values()):
            for key in settings.keys() - {*taken, "seed"}:
                raise unknown(f"option of {name}", key, [*own, *taken])
        if "seed" not in taken:
            settings.pop("seed", None)
        env = gymnasium.make(name, disable_env_checker=True, **settings)
    except InputError:
        raise
    except Exception as error:  # a game's constructor may raise anything at a bad option
        raise InputError(f"Gymnasium cannot make {name}: {error!r}") from error
    try:
        return from_gymnasium(env, **{key: options[key] for key in own if key in options})
    finally:
        env.close()


def _tabular_first(name: str) -> bool:
    return "toy_text" not in str(gymnasium.registry[name].entry_point)
