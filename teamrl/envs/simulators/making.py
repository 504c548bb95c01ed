"""A registered Gymnasium game, made with the user's options."""

from collections.abc import Mapping
from dataclasses import fields
from inspect import Parameter
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from teamrl.core import parameters
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.envs.options import Options
from teamrl.envs.simulators.games import from_gymnasium

GAMES = ("gym:", "mo:")  # before the name of a registered game: Gymnasium's, or MO-Gymnasium's
_OWN = [option.name for option in fields(Options)]
# These are for `gymnasium.make` itself, and never reach the game.
_OF_MAKE = {
    name: Parameter(name, Parameter.KEYWORD_ONLY, annotation=kind)
    for name, kind in (("max_episode_steps", int), ("disable_env_checker", bool))
}


def make_game(name: str, options: Mapping[str, Any]) -> TeamMDP:
    """The registered game `name`. Options other than `from_gymnasium`'s go to the game."""
    own = {key: options[key] for key in _OWN if options.get(key) is not None}
    env, notices = make_env(name, {key: value for key, value in options.items() if key not in _OWN})
    try:
        mdp = from_gymnasium(env, **parameters.read_all(from_gymnasium, own))
    finally:
        env.close()
    for message in notices:
        mdp.notice(message)
    return mdp


def make_env(name: str, options: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """The registered game as a simulator, and notices of how its options were read."""
    name = _registered(name)
    try:
        settings, notices = _settings(name, dict(options))
        return gymnasium.make(name, **{"disable_env_checker": True} | settings), notices
    except InputError:
        raise
    except Exception as error:  # a game's constructor may raise anything at a bad option
        raise InputError(f"Gymnasium cannot make {name}: {error!r}") from error


def _registered(name: str) -> str:
    """Looked up here, because gymnasium.make("module:Id") would import any module it is told to."""
    if name in gymnasium.registry:
        return name
    alike = [known for known in gymnasium.registry if known.lower() == name.lower()]
    if len(alike) != 1:
        raise unknown("Gymnasium environment", name, sorted(gymnasium.registry, key=_tabular_first))
    return alike[0]


def _tabular_first(name: str) -> bool:
    return "toy_text" not in str(gymnasium.registry[name].entry_point)


def _settings(name: str, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The arguments of `gymnasium.make`, and notices of what was assumed in reading them."""
    entry: Any = gymnasium.registry[name].entry_point
    taken = parameters.declared(entry if callable(entry) else load_env_creator(entry)) | _OF_MAKE
    settings, notices = {}, []
    for key, value in given.items():
        what = f"{key} of {name}"
        if key == "seed" and key not in taken:  # every source takes one
            continue
        if key not in taken and not parameters.is_open(taken):
            if value is None:
                continue
            raise unknown(f"option of {name}", key, [*_OWN, *taken])
        if key in taken and parameters.types(taken[key]):
            value = parameters.read(value, taken[key], what)
            if value is None and taken[key].default is True:
                notices.append(f"{what} is None, which counts as false. Leave it out for true.")
        elif isinstance(value, str) and len(value) > 1 and value.lower() in parameters.TRUTH:
            # With no type to go by, "n" and "1" may well be names. "no" and "false" hardly are.
            word, value = value, parameters.TRUTH[value.lower()]
            notices.append(f"{what} declares no type, so {word!r} is passed as {value}.")
        settings[key] = value
    return settings, notices
