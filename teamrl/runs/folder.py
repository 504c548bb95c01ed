"""A run folder while it is written.

The checkpoint is its first file and is removed last, so after a kill at any moment the folder
is empty, or has a checkpoint to resume from, or is complete.
"""

import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from teamrl import envs
from teamrl.config import build, yamlfile
from teamrl.config.schema import Config, Env
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.envs.building.assign import is_file
from teamrl.envs.formats.shards import is_index
from teamrl.envs.sources import BUILT_IN
from teamrl.runs import files, fingerprint, policyfile, records
from teamrl.runs.checkpoint_file import CheckpointFile
from teamrl.solvers.result import Result

RUNS = Path("results/runs")
RESULT, CHECKPOINT, CONFIG, MODEL = "result.json", "checkpoint.npz", "config.yaml", "model.npz"
POLICY, HISTORY, REPORT = "policy.csv", "history.csv", "report.png"
SHARDS = "model.shards"
_INPUTS = (CONFIG, MODEL, SHARDS, f"{SHARDS}.*.npz", "saved-*-[0-9]*.csv")
_FILES = (RESULT, POLICY, HISTORY, REPORT, *_INPUTS, CHECKPOINT)
_REPLACED = ".replaced-run"


def source_name(config: Config) -> str:
    """The built-in name, game or file that the model first came from."""
    name = str((config.origin or {}).get("name", config.env.name))
    return name if name.startswith("gym:") else Path(name).name


def chosen_path(config: Config, suffix: str = "", latest: bool = False) -> Path:
    """The config's `out`, or else a folder named after its environment."""
    if config.out:
        out = Path(config.out)
        return out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out
    source = source_name(config).removeprefix("gym:").partition(".")[0]
    return default_path((re.sub(r"[^\w-]+", "-", source)[:50] or "run") + suffix, latest)


def default_path(label: str, latest: bool = False) -> Path:
    """A new folder named `label` and the time, or the `latest` such folder that there is."""
    pattern = re.compile(re.escape(label) + r"-(\d{8}-\d{6})(?:-(\d+))?")
    taken = [found for path in RUNS.glob("*") if (found := pattern.fullmatch(path.name))]
    if latest and taken:
        return RUNS / max(taken, key=lambda found: (found[1], int(found[2] or 1)))[0]
    stamp = time.strftime("%Y%m%d-%H%M%S")
    count = max((int(found[2] or 1) for found in taken if found[1] == stamp), default=0)
    return RUNS / (f"{label}-{stamp}" + (f"-{count + 1}" if count else ""))


def owns(config: Path) -> bool:
    """Whether `config` is the config.yaml that a run wrote."""
    marks = (config.with_name(CHECKPOINT), config.with_name(RESULT))
    return config.name == CONFIG and os.path.isfile(config) and any(map(os.path.isfile, marks))


def refuse_existing(path: Path) -> None:
    if found := _run_files(path):
        raise InputError(
            f"{path} already holds a run ({found[0].name}). Choose another --out, continue it "
            "with --resume, or replace it with --overwrite."
        )


def _run_files(path: Path) -> list[Path]:
    with files.writing(path):
        return [file for pattern in _FILES for file in sorted(path.glob(pattern))]


def regenerates(env: Env) -> bool:
    """Whether these settings give the same model anywhere, with no other file."""
    from_files = is_file(env.teams) or isinstance(env.initial, str) or env.nodes is not None
    # Another version may find other communities or districts.
    searched = isinstance(env.teams, str) and env.teams.startswith(("auto", "districts:"))
    return env.name in BUILT_IN and not (from_files or searched)


class RunFolder:
    """The caller holds `files.claimed(path)`. Of several ranks, the first writes."""

    def __init__(self, path: Path, config: Config, mdp: TeamMDP) -> None:
        self.path, self.config, self.mdp = path, config, mdp
        self.ranks = mdp.ranks
        in_shards = config.env.name not in BUILT_IN and is_index(config.env.name)
        self.model_name = SHARDS if in_shards else MODEL
        self.prints = fingerprint.of_run(config, mdp)
        self.checkpoints = CheckpointFile(path / CHECKPOINT, self.prints, config.checkpoint_seconds)

    def finished(self) -> dict[str, Any] | None:
        """The result of this same run, if it is here and there is nothing left to resume."""
        if (self.path / CHECKPOINT).exists() or (self.path / _REPLACED).exists():
            return None
        if not (self.path / RESULT).exists():
            if found := _run_files(self.path):
                raise InputError(
                    f"Cannot resume {self.path}: it holds {found[0].name} but no checkpoint. "
                    "Start again with --overwrite or another --out."
                )
            return None
        record = records.read(self.path / RESULT)
        fingerprint.check_same(record["fingerprint"], self.prints, self.path)
        return record if record["status"] in (Status.OPTIMAL, Status.INFEASIBLE) else None

    @contextmanager
    def started(self, resume: bool) -> Iterator[None]:
        """Write what is known before the solve, and undo that if it fails with nothing saved."""
        first, model = self.ranks.first, self.path / self.model_name
        resume = first(lambda: resume and (self.path / CHECKPOINT).exists())
        if resume:
            self.checkpoints.check()
        with self.ranks.agreed():
            settings, copies = self._portable()
        first(lambda: self._make_room(resume))
        try:
            if not resume:
                self.checkpoints.create()
            self._save_model(first(lambda: not (regenerates(self.config.env) or model.exists())))
            first(lambda: self._write_inputs(copies | {CONFIG: yamlfile.dump(settings).encode()}))
            yield
        except BaseException:
            if not resume and not self.checkpoints.has_state and self.ranks.index == 0:
                self._restore()
            raise

    def write(self, result: Result) -> None:
        """Save the answer. result.json is last, so it never describes another policy."""
        self.ranks.first(lambda: self._remove(RESULT, REPORT))
        self._write_policy(result.policy.cpu().numpy())
        self.ranks.first(lambda: self._write_record(result))

    def pictured(self, result: Result) -> tuple[TeamMDP, Result]:
        """The model and the result that the report is drawn from."""
        return self.mdp, result

    def close(self, status: Status) -> None:
        if status in (Status.OPTIMAL, Status.INFEASIBLE):
            self.ranks.first(lambda: self._remove(CHECKPOINT))

    def _make_room(self, resume: bool) -> None:
        with files.writing(self.path):
            for pattern in _FILES:
                for draft in self.path.glob(f".{pattern}.*.tmp"):
                    draft.unlink()
        files.check_room(self.path, self._bytes_needed(resume))
        if not resume:
            self._set_aside()

    def _save_model(self, missing: bool) -> None:
        if missing:
            save = envs.save if self.model_name == MODEL else envs.save_shards
            save(self.mdp, self.path / self.model_name)

    def _write_inputs(self, contents: dict[str, bytes]) -> None:
        for name, content in contents.items():
            files.write(self.path / name, content)

    def _write_policy(self, policy: np.ndarray) -> None:
        policyfile.write(self.path / POLICY, self.mdp, policy)

    def _write_record(self, result: Result) -> None:
        records.write_history(self.path / HISTORY, result.history)
        files.write(self.path / RESULT, files.to_json(records.describe(result, self.prints)))
        shutil.rmtree(self.path / _REPLACED, ignore_errors=True)

    def _remove(self, *names: str) -> None:
        with files.writing(self.path):
            for name in names:
                (self.path / name).unlink(missing_ok=True)

    def _bytes_needed(self, resume: bool) -> int:
        """The model, a row of policy.csv for each state, and a checkpoint beside its draft."""
        mdp = self.mdp
        saved = regenerates(self.config.env) or (resume and (self.path / self.model_name).exists())
        model = 0 if saved else 12 * mdp.transitions.nnz + 12 * mdp.rewards.size + 48 * mdp.n_states
        return 2**20 + self.ranks.count * (
            model + 40 * mdp.n_states + 32 * int(mdp.available.sum())
        )

    def _portable(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """The content of config.yaml, and the data files that it names in the folder."""
        settings, env = self.config.settings(), self.config.env
        del settings["out"]
        settings["env"] = build.env_settings(env) | {"discount": self.mdp.discount}
        origin = settings.pop("origin")
        if not regenerates(env):
            settings["origin"] = origin or settings["env"]
            settings["env"] = {"name": self.model_name, "discount": self.mdp.discount}
        copies = {}
        for number, (holder, key) in enumerate(fingerprint.data_files(settings), 1):
            name = f"saved-{key}-{number}.csv"
            copies[name], holder[key] = Path(holder[key]).read_bytes(), name
        return settings, copies

    def _set_aside(self) -> None:
        """A run that is being replaced is kept until the new one has a result."""
        with files.writing(self.path):
            for file in _run_files(self.path):
                (self.path / _REPLACED).mkdir(exist_ok=True)
                os.replace(file, self.path / _REPLACED / file.name)

    def _restore(self) -> None:
        with files.writing(self.path):
            for file in _run_files(self.path):
                file.unlink()
            for file in reversed(_run_files(self.path / _REPLACED)):
                os.replace(file, self.path / file.name)
        shutil.rmtree(self.path / _REPLACED, ignore_errors=True)
