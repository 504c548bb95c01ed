"""`learn`: its arguments, and the folder that it saves in."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from teamrl.constraints import Budget, Floor
from teamrl.core.errors import InputError
from teamrl.learning.folder import LearningFolder
from teamrl.learning.learner import Round
from teamrl.learning.learnt import Learnt
from teamrl.learning.running import Run, is_log
from teamrl.learning.task import Task, checked_teams
from teamrl.welfare import Welfare


def learn(
    env: Any,
    utility: Any = None,
    welfare: Welfare | str | None = None,
    *,
    teams: Any = None,
    constraints: Sequence[Budget | Floor] = (),
    discount: float | None = None,
    horizon: int | None = None,
    steps: int = 100_000,
    check_episodes: int = 1000,
    confidence: float = 0.95,
    return_range: Any = None,
    deterministic: bool = False,
    seed: int = 0,
    progress: bool = False,
    callback: Callable[[Round], Any] | None = None,
    options: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | LearningFolder | None = None,
    overwrite: bool = False,
    resume: Learnt | bool = False,
) -> Learnt:
    """Learn a fair policy from a simulator, and bound how good it is.

    Args:
        env: a Gymnasium or MO-Gymnasium environment with discrete actions and observations that
            repeat; "gym:ID" or "mo:ID"; or the path of a log, which takes the place of exploring.
        utility, welfare: as for `solve`.
        teams: with a vector reward, a list of names for its entries, which keep their order. With
            a scalar one, a function from an observation to the team that earns there. For a log,
            as for `envs.load`.
        constraints: `Floor`s, and `Budget`s whose cost is a function of observation and action.
        discount, horizon: when rewards count. The discount is 0.99, or 1 under a horizon.
        steps: to learn from, those of a resumed run included.
        check_episodes: fresh episodes of the final policy, for its estimates and the lower bound.
        confidence: that both bounds hold.
        return_range: (low, high), or a pair for each team as a list or a dict. Every return must
            lie within it, from any step onward. Without it the bounds are infinite.
        deterministic: assume that an action always has the same outcome. The run then stops once
            all are known, and the bounds need no range.
        seed: of the simulator, the exploration and `predict`.
        progress: whether to show a progress bar.
        callback: called with each new row of the history.
        options: for a game given by its name, or for reading a log.
        out: a folder to save the run in, and its experience every ten seconds.
        overwrite: replace the run in `out`.
        resume: an earlier `Learnt` of the same simulator to go on from, or True for the run in
            `out`. The objective may differ.

    Returns:
        The policy, its estimated value and its bounds. Ctrl-C returns the policy so far.

    Raises:
        InputError: for a bad argument, continuous observations or actions, and, naming the step,
            for a bad reward, a return outside its range or a contradiction of `deterministic`.
            This and any error of the simulator have the run so far as `error.learnt`.

    Example:
        >>> lake = gymnasium.make("FrozenLake-v1", is_slippery=False)
        >>> learnt = learn(lake, deterministic=True)
        >>> round(learnt.lower_bound, 4), round(learnt.upper_bound, 4)
        (0.951, 0.951)
    """
    task = Task.checked(
        *(utility, welfare, teams if is_log(env) else checked_teams(teams), constraints),
        *(discount, horizon, return_range, confidence, deterministic),
    )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one row, not {callback!r:.60}.")
    if not isinstance(resume, Learnt | bool) or (resume is True and out is None):
        raise InputError("resume must be an earlier result of learn, or True together with out.")
    if not isinstance(out, str | os.PathLike | LearningFolder | None):
        raise InputError(f"out must be a folder's path, not {out!r:.60}.")
    with ExitStack() as held:
        folder = out if isinstance(out, LearningFolder) else None  # the command line holds its own
        if isinstance(out, str | os.PathLike):
            claim = LearningFolder.claimed(Path(out).expanduser(), overwrite or resume is True)
            folder = held.enter_context(claim)
        run = Run(task, steps, check_episodes, seed, progress, callback, folder)
        return run.on(env, dict(options or {}), resume)
