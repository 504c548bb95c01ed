"""experience.npz: plain arrays and a JSON header, so that loading runs no code."""

import json
import zipfile
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from teamrl.core.errors import InputError
from teamrl.envs import limits
from teamrl.envs.formats import archive
from teamrl.learning.experience import END, Experience, Outcome, Seen, Stray
from teamrl.learning.learner import Round
from teamrl.runs import files

FORMAT_VERSION = 1


class Stored(NamedTuple):
    """`problem` is the task that `history` belongs to."""

    experience: Experience
    history: list[Round]
    problem: str


def write(path: Path, stored: Stored) -> None:
    experience, table = stored.experience, stored.experience.table()
    states, allowed = (
        experience.states,
        np.zeros((len(experience.states), len(experience.actions)), np.int8),
    )
    for row, seen in zip(allowed, states, strict=True):
        row[list(seen.allowed)] = 1
    vector = experience.vector_names
    header = {
        "format": "teamrl-experience",
        "format_version": FORMAT_VERSION,
        "actions": archive.encode(experience.actions),
        "observations": archive.encode([seen.key for seen in states]),
        "teams": archive.encode([seen.team for seen in states]),
        "vector_names": None if vector is None else archive.encode(vector),
        "exact_start": experience.exact_start,
        "horizon": experience.horizon,
        "simulator": experience.simulator,
        "contradiction": experience.contradiction,
        "lengths": [experience.last_ending, experience.last_going],
        "strays": experience.strays,
        "history": [astuple(row) for row in stored.history],
        "problem": stored.problem,
    }
    starts = np.zeros(len(states))
    starts[list(experience.starts)] = list(experience.starts.values())
    with files.atomic(path) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            outcomes=table[:, :4].astype(np.int64),
            rewards=table[:, 4:],
            counts=np.array(experience.counts[: len(table)], np.int64),
            allowed=allowed,
            initial=starts,
        )


def read(path: Path) -> Stored:
    try:
        with zipfile.ZipFile(path) as file:
            limits.check_memory(
                20 * sum(part.file_size for part in file.infolist()), "unpacking it"
            )
            header = json.loads(archive.read_array(file, "header").tobytes())
            archive.check_version(header, FORMAT_VERSION)
            names = ("outcomes", "rewards", "counts", "allowed", "initial")
            experience = _experience(header, *(archive.read_array(file, name) for name in names))
            return Stored(
                experience, [Round(*row) for row in header["history"]], str(header["problem"])
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except archive.DAMAGE as error:
        raise InputError(f"{path} is damaged: {error!r:.100}.") from None


def _experience(header: dict[str, Any], *parts: np.ndarray) -> Experience:
    outcomes, rewards, counts, allowed, starts = parts
    keys, teams, actions = (
        archive.decode(header[key]) for key in ("observations", "teams", "actions")
    )
    fits = (outcomes >= [0, 0, END, 0]) & (outcomes < [len(keys), len(actions), len(keys), 2])
    sound = (
        fits.all() and np.isfinite(rewards).all() and (counts >= 0).all() and (starts >= 0).all()
    )
    if not (
        sound
        and len(counts) == len(outcomes)
        and starts.shape == allowed.shape[:1]
        and starts.any()
    ):
        raise ValueError("its arrays do not fit each other")
    masks = (tuple(np.flatnonzero(row).tolist()) for row in allowed.reshape(-1, len(actions)))
    each = zip(outcomes.tolist(), rewards.tolist(), strict=True)
    vector = header["vector_names"]
    return Experience(
        list(actions),
        [Seen(*seen) for seen in zip(keys, masks, teams, strict=True)],
        [Outcome(s, a, later, tuple(paid), bool(late)) for (s, a, later, late), paid in each],
        counts.tolist(),
        {state: float(starts[state]) for state in np.flatnonzero(starts).tolist()},
        bool(header["exact_start"]),
        None if vector is None else list(archive.decode(vector)),
        header["horizon"] and int(header["horizon"]),
        dict(header["simulator"]),
        str(header["contradiction"]),
        int(header["lengths"][0]),
        int(header["lengths"][1]),
        [Stray(*stray) for stray in header["strays"]],
    )
