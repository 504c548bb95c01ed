"""A log of steps as experience."""

from pathlib import Path
from typing import Any

import numpy as np

from teamrl.core.errors import InputError, warn
from teamrl.envs import sources
from teamrl.envs.formats.tabular.model import Steps
from teamrl.learning.experience import END, Experience, Outcome, Seen
from teamrl.learning.returns import require_within_range
from teamrl.learning.task import Task

ASSUMED = [
    "The log's actions were chosen by nothing but what its earlier rows show, no row was kept or "
    "left out for its outcome, and each row's reward is that of every step that it counts.",
    "There are no actions but those in the log, and each is allowed everywhere.",
]


def read(path: Path, task: Task, options: dict[str, Any]) -> tuple[Experience, Task, list[str]]:
    """The experience, the task that it allows, and its assumptions. `options` are for `load`."""
    kept: list[Steps] = []
    if callable(task.teams):
        raise InputError("The teams of a log are given as for envs.load, not by a function.")
    if stated := options.keys() & {"discount", "horizon", "average"}:
        raise InputError(f"{min(stated)} is no option of a log. Give learn discount= or horizon=.")
    options = sources.read_options(sources.load, options | {"teams": task.teams})
    mdp = sources.load_keeping(path, kept, **options)
    if not kept or mdp.grouped or mdp.durations is not None:
        raise InputError(
            f"{path} is not a log of single or counted steps with their own rewards, or comes with "
            "groups or durations, so there is nothing to bound. To solve it, use teamrl train."
        )
    (pair, later, rewards, counts, columns, censored), actions = kept[0], mdp.n_actions
    if (counts != counts.round()).any():
        raise InputError(f"{path}: a count is not a whole number, so the rows are no sample.")
    live, shared = np.flatnonzero(~mdp.terminal), mdp.membership.shares_states
    number = np.full(mdp.n_states, END)
    number[live] = np.arange(len(live))
    if shared:  # the model has sorted its teams, and the reader's columns are in its own order
        rewards = rewards[:, [list(columns or ()).index(name) for name in mdp.team_names]]
    rows = np.column_stack([number[pair // actions], pair % actions, number[later], rewards])
    used = (counts > 0) & np.isfinite(rewards).all(1)
    rows, same = np.unique(rows[used], axis=0, return_inverse=True)
    every = tuple(range(actions))
    experience = Experience(
        list(mdp.action_names),
        [
            Seen(mdp.state_names[s], every, 0 if shared else mdp.team_names[mdp.teams[s]])
            for s in live.tolist()
        ],
        [Outcome(int(s), int(a), int(end), tuple(paid)) for s, a, end, *paid in rows.tolist()],
        np.bincount(same.ravel(), counts[used]).astype(np.int64).tolist(),
        {int(number[s]): float(mdp.initial[s]) for s in live[mdp.initial[live] > 0]},
        exact_start=True,
        vector_names=list(mdp.team_names) if shared else None,
    )
    if mdp.initial[mdp.terminal].any():
        raise InputError(f"The start of {path} must not be in a state where episodes end.")
    _require_within(experience, task, path)
    start = "Episodes start as given."
    if options.get("initial") is None:
        start = "Episodes start evenly in all the log's states. Give initial (--initial) otherwise."
        warn(start)
    if censored and (rows[:, 2] == END).any():
        task = task.voided(
            "an episode's last row is kept only if it ended, so endings look likelier than they "
            "are. Add a column next_state, or a last row with each episode's last state."
        )
    return experience, task, [*ASSUMED, start]


def _require_within(experience: Experience, task: Task, path: Path) -> None:
    tally = experience.tally()
    task.returns.require(tally.team_names)
    require_within_range(experience, task, path)
    if task.deterministic and len(np.unique(tally.pair)) < len(tally.pair):
        pairs, times = np.unique(tally.pair, return_counts=True)
        state, action = divmod(int(pairs[times.argmax()]), len(experience.actions))
        raise InputError(
            f"deterministic=True is contradicted: in {path}, state "
            f"{experience.states[state].key!r}, action {experience.actions[action]!r} has "
            f"{times.max()} different outcomes."
        )
