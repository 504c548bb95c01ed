"""A simulator's observations as keys that can be counted, and its actions as a list."""

import math
import re
from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
from gymnasium import spaces

from teamrl.core.errors import InputError

MOST_ACTIONS = 4096  # each is tried in every state
DISCRETISE = (
    "Discretise them first, as with gymnasium.wrappers.Discretize{}(env, bins=10), which needs a "
    "space with finite limits."
)
_MARKS = (str, spaces.Discrete, spaces.Box, spaces.MultiDiscrete, spaces.Tuple, spaces.Dict)


def key_of(observation: Any) -> Hashable:
    """Whole numbers and text stay, arrays become tuples, and a dict its sorted items."""
    kind = type(observation)
    if kind is int or kind is str:
        return observation
    if kind is np.ndarray and observation.ndim == 1 and observation.dtype.kind in "iu":
        return tuple(observation.tolist())
    if isinstance(observation, Mapping):
        return tuple(
            (str(name), key_of(observation[name])) for name in sorted(observation, key=str)
        )
    plain = observation.tolist() if hasattr(observation, "tolist") else observation
    if isinstance(plain, list | tuple):
        return tuple(map(key_of, plain))
    if isinstance(plain, str):
        return str(plain)
    if isinstance(plain, int) or (isinstance(plain, float) and plain.is_integer()):
        return int(plain)
    if isinstance(plain, float):
        raise InputError(
            f"an observation holds {plain!r}, but learning needs observations that repeat. "
            + DISCRETISE.format("Observation")
        )
    raise InputError(
        f"an observation must be made of whole numbers, text, tuples, arrays or dicts, not "
        f"{plain!r:.60}."
    )


def like(example: Any, key: Any) -> Any:
    """The observation with this key, in the form that `example` has, for a user's function."""
    if isinstance(example, np.ndarray):
        return np.array(key, example.dtype)
    if isinstance(example, Mapping):
        known = {str(name): (name, part) for name, part in example.items()}
        return dict(_entry(known, name, part) for name, part in key)
    if isinstance(example, list | tuple) and isinstance(key, tuple) and len(key) == len(example):
        return (list if isinstance(example, list) else tuple)(map(like, example, key))
    return key


def _entry(known: dict[str, tuple[Any, Any]], name: str, part: Any) -> tuple[Any, Any]:
    own_name, example = known.get(name, (name, None))
    return own_name, like(example, part)


def form(key: Any) -> Any:
    """A key with its values left out."""
    return tuple(map(form, key)) if isinstance(key, tuple) else type(key)


def depth(key: Any) -> int:
    """How deeply a key is nested, which tells a batch of observations from one."""
    return 1 + max(map(depth, key), default=0) if isinstance(key, tuple) else 0


def actions_of(env: Any) -> list[Any]:
    """Every action, as a number or a tuple. It also refuses continuous observations."""
    if not all(hasattr(env, name) for name in ("reset", "step", "action_space")):
        raise InputError(
            f"Expected a Gymnasium environment, not a {type(env).__name__}. To plan on a model "
            "that is known, use teamrl.solve."
        )
    if hasattr(env, "num_envs"):
        raise InputError("This is a vector of environments. Give a single one.")
    if _is_continuous(getattr(env, "observation_space", None)):
        raise InputError(
            "The observations are continuous, and learning needs ones that repeat. "
            + DISCRETISE.format("Observation")
        )
    space = env.action_space
    if isinstance(space, spaces.Discrete):
        ranges = [range(int(space.start), int(space.start + space.n))]
    elif isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim == 1:
        ranges = list(map(range, space.start.tolist(), (space.start + space.nvec).tolist()))
    elif isinstance(space, spaces.MultiBinary) and len(space.shape) == 1:
        ranges = [range(2)] * space.shape[0]
    else:
        kind = (
            "continuous"
            if _is_continuous(space)
            else "not a Discrete, MultiDiscrete or MultiBinary"
        )
        raise InputError(f"The actions are {kind}: {space!s:.80}. " + DISCRETISE.format("Action"))
    if (count := math.prod(map(len, ranges))) > MOST_ACTIONS:
        raise InputError(
            f"There are {count:,} actions, and learning takes {MOST_ACTIONS:,} at most."
        )
    return list(ranges[0]) if isinstance(space, spaces.Discrete) else list(product(*ranges))


def marks_of(env: Any) -> dict[str, str]:
    """What tells a simulator from another, as far as it says."""
    space, spec = getattr(env, "observation_space", None), getattr(env, "spec", None)
    marks = {"game": getattr(spec, "id", None), "observation space": space}
    if isinstance(given := getattr(spec, "kwargs", None), dict):
        options = {name: value for name, value in sorted(given.items()) if name != "render_mode"}
        marks["set of options"] = re.sub(" at 0x[0-9a-f]+", "", repr(options))
    return {mark: str(value) for mark, value in marks.items() if isinstance(value, _MARKS)}


def playable(action: Any) -> Any:
    """An entry of `actions_of`, as `step` takes it."""
    return np.array(action) if isinstance(action, tuple) else action


def _is_continuous(space: Any) -> bool:
    if isinstance(space, spaces.Dict):
        return any(map(_is_continuous, space.spaces.values()))
    if isinstance(space, spaces.Tuple):
        return any(map(_is_continuous, space.spaces))
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)
