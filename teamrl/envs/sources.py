"""One entry for every source of a model: a built-in name, a Gymnasium game or a file."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from teamrl.envs.archive import read_archive
from teamrl.envs.assign import assign
from teamrl.envs.blocks import sbm
from teamrl.envs.builtin import figure1, grid, karate
from teamrl.envs.dynamics import ACTIONS, SLIP
from teamrl.envs.games import make_game
from teamrl.errors import InputError, unknown
from teamrl.model import TeamMDP

BUILT_IN: dict[str, Callable[..., TeamMDP]] = {
    "sbm": sbm,
    "figure1": figure1,
    "figure2": sbm,
    "grid": grid,
    "karate": karate,
}


def make(source: str | os.PathLike[str], /, **options: Any) -> TeamMDP:
    """The model that `source` names: a built-in one, `gym:ID`, or a file for `load`.

    The options are the keyword arguments of that source's function; None means its default.
    Every source takes `teams`, `initial`, `discount` and `seed`.
    """
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(source, str) and source.startswith("gym:"):
        return make_game(source.removeprefix("gym:"), options)
    built_in = BUILT_IN.get(source) if isinstance(source, str) else None
    if not built_in and str(source).isidentifier() and not os.path.exists(source):
        raise InputError(f"{unknown('environment', source, BUILT_IN)} Or give gym:ID or a file.")
    known = [key for key in inspect.signature(built_in or load).parameters if key != "path"]
    for key in options:
        if key not in known:
            raise unknown(f"option of {source}:", key, known)
    return built_in(**options) if built_in else load(source, **options)


def load(
    path: str | os.PathLike[str],
    *,
    discount: float | None = None,
    teams: Any = None,
    initial: Any = None,
    dynamics: str | None = None,
    directed: bool = False,
    seed: int = 0,
    actions: int = ACTIONS,
    slip: float = SLIP,
    rewards: str | os.PathLike[str] | None = None,
) -> TeamMDP:
    """The model in a file."""
    return assign(read_archive(Path(path)).replace(discount=discount), teams, initial)
