"""Fresh episodes of a frozen policy."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np

from teamrl.learning.experience import Experience
from teamrl.learning.playing import Choose, Player
from teamrl.learning.returns import Episodes
from teamrl.learning.task import Task

NEGLIGIBLE = 1e-4  # the discount at which an episode is cut off
BATCH = 20_000  # steps between two reports of progress


@dataclass(frozen=True)
class Check:
    """`experience` is the learnt one and the check's own together."""

    returns: np.ndarray  # (episodes, the learnt teams)
    tail: np.ndarray  # the discount at which each was cut off, or 0
    occupancy: np.ndarray  # (S, A), the mean over the episodes, on the states of `experience`
    experience: Experience


def check(
    env: Any,
    learnt: Experience,
    task: Task,
    policy: np.ndarray,
    episodes: int,
    seeds: tuple[int, int],
    on_progress: Callable[[int], None],
) -> Check:
    """`seeds` are the simulator's and the policy's."""
    experience, teams = learnt.copied(), learnt.teams()[1]
    label, most = " of the check episodes", task.episode_steps(NEGLIGIBLE)
    player = Player(env, experience, task, seeds[0], most, label)
    choose, parts = _chooser(policy, experience, Random(seeds[1])), list[Episodes]()
    while player.episodes < episodes:
        player.play(choose, BATCH, episodes)
        parts += filter(None, [player.trace.take(experience, task)])
        on_progress(player.episodes)
    returns = [part.returns[:, [part.team_names.index(team) for team in teams]] for part in parts]
    table, count = experience.table(), len(experience.actions)
    pairs, size = (
        (table[:, 0] * count + table[:, 1]).astype(np.int64),
        len(experience.states) * count,
    )
    visits = np.sum([np.bincount(pairs[: len(p.visits)], p.visits, size) for p in parts], 0)
    tail = np.concatenate([part.tail for part in parts])
    return Check(np.concatenate(returns), tail, visits.reshape(-1, count) / episodes, experience)


def _chooser(policy: np.ndarray, experience: Experience, rng: Random) -> Choose:
    by_step, known = policy.ndim == 3, policy.shape[-2]
    rows: dict[tuple[int, int], tuple[list[int], list[float]]] = {}

    def choose(state: int, time: int) -> int:
        if (row := rows.get(place := (time * by_step, state))) is None:
            actions = list(experience.states[state].allowed)
            chances = np.ones(len(actions))
            if state < known:
                chances = (policy[time] if by_step else policy)[state, actions]
            used = np.flatnonzero(chances) if chances.any() else np.arange(len(actions))
            edges = np.cumsum(chances[used] if chances.any() else np.ones(len(used)))
            rows[place] = row = [actions[k] for k in used], (edges[:-1] / edges[-1]).tolist()
        return row[0][bisect(row[1], rng.random())]

    return choose
