"""The run folder of `learn`. Its files are replaced together, as those of `train` are."""

import dataclasses
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

import teamrl
from teamrl import envs
from teamrl.core.errors import InputError, warn
from teamrl.envs.formats.archive import DAMAGE
from teamrl.learning import storing
from teamrl.learning.learner import Round
from teamrl.learning.learnt import Learnt
from teamrl.learning.storing import Stored
from teamrl.runs import files, fingerprint, folder, places, policyfile, records
from teamrl.runs.places import CONFIG, EXPERIENCE, HISTORY, MODEL, POLICY, REPORT, RESULT, RunFiles

FORMAT_VERSION = 1
CHECKPOINT_SECONDS = 10.0
SLOWDOWN = 20  # on a slow disk, wait so long that saving takes at most a twentieth of the run


class LearningFolder:
    """`config` is the content of config.yaml, if any. It `holds_experience` once of this run."""

    def __init__(self, path: Path) -> None:
        self.path, self._files = path, RunFiles(path)
        self.config: bytes | None = None
        self.seconds, self._saved, self.holds_experience = (
            CHECKPOINT_SECONDS,
            time.monotonic(),
            False,
        )

    @classmethod
    @contextmanager
    def claimed(cls, path: Path, replace: bool) -> Iterator["LearningFolder"]:
        """Unless it is to `replace` or to resume a run, the folder must hold none."""
        with files.claimed(path):
            folder.refuse_foreign(path)
            if not replace:
                folder.refuse_existing(path)
            RunFiles(path).settle()
            files.check_room(path, 2**20)
            yield cls(path)

    def resumed(self) -> Stored | None:
        """What the folder holds, or None if it is empty."""
        if not places.is_learnt(self.path):
            if found := self._files.files(self.path):
                raise InputError(
                    f"Cannot resume {self.path}: it holds {found[0].name}, but no {EXPERIENCE}."
                )
            return None
        self.holds_experience = True
        return storing.read(self.path / EXPERIENCE)

    def due(self) -> bool:
        return time.monotonic() >= self._saved + self.seconds

    def checkpoint(self, stored: Stored) -> None:
        """Save the experience. A failure is only a warning: the run is worth more."""
        began = time.monotonic()
        try:
            # An earlier result of this same run is still true, and stays until the next.
            kept = [
                f
                for f in self._files.files(self.path)
                if self.holds_experience and f.name != EXPERIENCE
            ]
            with self._files.replacing(kept) as draft:
                self._write_inputs(draft, stored)
            self.holds_experience = True
        except InputError as error:
            warn(f"The experience could not be saved. {error}")
        self._saved = time.monotonic() + SLOWDOWN * (time.monotonic() - began)

    def write(self, learnt: Learnt) -> None:
        kept = [
            f for f in self._files.files(self.path) if self.holds_experience and f.name == CONFIG
        ]
        with self._files.replacing(kept) as draft:
            self._write_inputs(draft, stored_of(learnt))
            envs.save(learnt.model, draft / MODEL)
            policyfile.write(draft / POLICY, learnt.model, learnt.result.policy.cpu().numpy())
            columns = [field.name for field in dataclasses.fields(Round)]
            files.write_csv(draft / HISTORY, columns, map(dataclasses.astuple, learnt.history))
            files.write(draft / RESULT, files.to_json(describe(learnt)))
        self.holds_experience = True
        try:
            learnt.report(self.path / REPORT)
        except Exception as error:
            warn(f"The result is saved, but {REPORT} is not: {error!r}")

    def _write_inputs(self, draft: Path, stored: Stored) -> None:
        storing.write(draft / EXPERIENCE, stored)
        if self.config is not None:
            files.write(draft / CONFIG, self.config)


def stored_of(learnt: Learnt) -> Stored:
    return Stored(learnt.experience, learnt.history, learnt.problem)


def describe(learnt: Learnt) -> dict[str, Any]:
    """The content of result.json."""
    model, names = learnt.model, map(str, learnt.team_names)
    plain = (
        "status",
        "value",
        "lower_bound",
        "upper_bound",
        "confidence",
        "assumptions",
        "notices",
    )
    return (
        {
            "format": "teamrl-learnt",
            "format_version": FORMAT_VERSION,
            "teamrl_version": teamrl.__version__,
        }
        | {key: getattr(learnt, key) for key in (*plain, "steps", "check_episodes", "exact")}
        | {
            "criterion": records.of_criterion(model.criterion),
            "team_utilities": dict(zip(names, learnt.team_utilities.tolist(), strict=True)),
            "fitted": records.describe(
                learnt.result, model.criterion, {"model": fingerprint.of_model(model)}
            ),
        }
    )


def load(path: Path, seed: int | None) -> Learnt:
    place = RunFiles(path).current()
    if not (place / RESULT).is_file():
        raise InputError(
            f"The run in {path} has experience, but no result yet. Finish it with: teamrl learn "
            f"--out {path} --resume"
        )
    stored, model = storing.read(place / EXPERIENCE), envs.load(place / MODEL)
    policy = policyfile.read(place / POLICY, model)
    try:
        record = json.loads((place / RESULT).read_bytes())
        if record["format_version"] != FORMAT_VERSION:
            raise InputError(f"{place / RESULT} has a later format. Upgrade teamrl.")
        result = records.restore(record["fitted"], [], model, policy)
        utilities = [records.real(u, math.nan) for u in record["team_utilities"].values()]
        unchecked = math.nan if not (record["check_episodes"] or record["exact"]) else -math.inf
        plain = ("confidence", "assumptions", "notices", "check_episodes", "exact", "status")
        return Learnt(
            model=model,
            result=result,
            value=records.real(record["value"], unchecked),
            team_utilities=torch.tensor(utilities, dtype=torch.float64),
            lower_bound=records.real(record["lower_bound"], -math.inf),
            upper_bound=records.real(record["upper_bound"], math.inf),
            history=stored.history,
            experience=stored.experience,
            problem=stored.problem,
            seed=seed,
            **{key: record[key] for key in plain},
        )
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{place / RESULT} is damaged: {error!r:.100}.") from None
