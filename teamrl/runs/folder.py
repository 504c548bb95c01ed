"""A run folder while it is written.

The checkpoint is a run's first file and is removed last, so after a kill at any moment there is
no new run, or one to resume, or one that is complete. `places.py` says where it works meanwhile.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from teamrl import envs
from teamrl.config import build, criteria, layers, yamlfile
from teamrl.config.schema import Config, Env
from teamrl.core.errors import InputError, warn
from teamrl.core.model import TeamMDP
from teamrl.core.status import Status
from teamrl.envs.building.assign import is_file
from teamrl.envs.formats.shards import is_index
from teamrl.envs.simulators.making import GAMES
from teamrl.envs.sources import BUILT_IN
from teamrl.runs import files, fingerprint, places, policyfile, records, visitsfile
from teamrl.runs.checkpoint_file import CheckpointFile
from teamrl.runs.places import CHECKPOINT, CONFIG, HISTORY, MODEL, POLICY, RESULT, SHARDS, RunFiles
from teamrl.solvers.result import Record, Result

RUNS = Path("results/runs")
_ROUNDING = 1e-9  # of a state's probabilities, in a policy.csv that has lost no row or digit


def source_name(config: Config) -> str:
    """The built-in name, game or file that the model first came from."""
    name = str((config.origin or {}).get("name", config.env.name))
    return name if name.startswith(GAMES) else Path(name).name


def chosen_path(config: Config, suffix: str = "", latest: bool = False) -> Path:
    """The config's `out`, or else a folder named after its environment."""
    if config.out:
        out = Path(config.out)
        return out.relative_to(Path.cwd()) if out.is_relative_to(Path.cwd()) else out
    source = re.sub("^(gym|mo):", "", source_name(config)).partition(".")[0]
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


def refuse_foreign(path: Path) -> None:
    """Refuse a folder that holds no run, but a config or a model under the name of a run's."""
    if RunFiles(path).resumable() or yamlfile.is_saved(path / CONFIG):
        return
    for name in (CONFIG, MODEL, SHARDS):
        if os.path.exists(path / name):
            raise InputError(
                f"{path / name} belongs to no run, and a run in {path} would replace it. Choose "
                "another --out, or move the file."
            )


def refuse_existing(path: Path) -> None:
    stored = RunFiles(path)
    if found := stored.files(stored.current()):
        raise InputError(
            f"{path} already holds a run ({found[0].name}). Choose another --out, continue it "
            "with --resume, or replace it with --overwrite (overwrite=True)."
        )


def regenerates(env: Env) -> bool:
    """Whether these settings give the same model anywhere, with no other file."""
    from_files = is_file(env.teams) or env.nodes is not None
    from_files |= isinstance(env.initial, str) or isinstance(env.groups, str)
    # Another version may find other communities or districts.
    searched = isinstance(env.teams, str) and env.teams.startswith(("auto", "districts:"))
    return env.name in BUILT_IN and not (from_files or searched)


class RunFolder:
    """The caller holds `files.claimed(path)`. Of several ranks, the first writes."""

    def __init__(self, path: Path, config: Config, mdp: TeamMDP) -> None:
        self.path, self.config, self.mdp = path, config, mdp
        self.ranks = mdp.ranks
        in_shards = config.env.name not in BUILT_IN and is_index(config.env.name)
        self.model_name = SHARDS if in_shards and mdp.criterion.plain and not mdp.grouped else MODEL
        self.prints = fingerprint.of_run(config, mdp)
        self.checkpoints = CheckpointFile(path / CHECKPOINT, self.prints, config.checkpoint_seconds)
        self._files = RunFiles(path)
        self._home = path  # where the inputs and the checkpoint are
        self._resumed = False
        with self.ranks.agreed():  # now, because settling the folder may move what the config names
            self._inputs = self._portable()
            self._settings = fingerprint.of_settings(config, read_code=False)

    def open(self, resume: bool) -> dict[str, Any] | None:
        """Find the run to resume. Returns its record if it is complete, with nothing left to do."""
        first = self.ranks.first
        first(self._files.settle)
        if not (found := first(lambda: self._find() if resume else None)):
            return None
        self._move_to(Path(found))
        self._resumed = first((self._home / CHECKPOINT).exists)
        if self._resumed:
            return None
        record = first(lambda: records.read(self.path / RESULT))
        fingerprint.check_same(record["fingerprint"], self.prints, self.path)
        if record["status"] not in records.FINAL:
            self._resumed = True
            self.checkpoints.create()  # its own is lost, so it starts again
            return None
        try:
            self._check_inputs()
            self._read_outputs(record)
        except InputError as error:
            raise InputError(
                f"{error} So the run in {self.path} is damaged. Restore the file, or start again "
                "with --overwrite."
            ) from None
        return dict(record)

    @contextmanager
    def started(self) -> Iterator[None]:
        """Write what is known before the solve, and undo that if it fails with nothing saved."""
        first, resumed = self.ranks.first, self._resumed
        if resumed:
            self.checkpoints.check()
        else:
            self._move_to(Path(first(lambda: str(self._files.new_home()))))
        try:
            # A resumed run writes its inputs again, which repairs any that are damaged.
            with_model = first(self._model_is_elsewhere)
            first(lambda: files.check_room(self.path, self._bytes_needed(with_model)))
            if not resumed:
                self.checkpoints.create()
            self._save_model(with_model)
            first(self._write_inputs)
            yield
        except BaseException:
            if not resumed and not self.checkpoints.has_state and self.ranks.index == 0:
                self._files.abandon(self._home)
            raise

    def solved(self) -> Result | None:
        """The saved result, if the run lacks only its report."""
        if self._resumed and self._home == self.path and (earlier := self._earlier()):
            record, history, policy = earlier
            if record["status"] in records.FINAL:
                return records.restore(record, history, self.mdp, policy)
        return None

    def better_than(self, result: Result) -> dict[str, Any] | None:
        """The record of a better answer to the same problem, which `result` must not replace."""
        # A limit that comes with --overwrite asks for this very result. Ctrl-C does not.
        asked_for = not self._resumed and result.status != Status.INTERRUPTED
        if asked_for or result.status in records.FINAL or not (earlier := self._earlier()):
            return None
        worse = self.ranks.first(lambda: records.is_worse(result, earlier[0], self.config.tol))
        return earlier[0] if worse else None

    def write(self, result: Result) -> None:
        """Make `result` the folder's, with this run's inputs, all at once."""
        stored, first = self._files, self.ranks.first
        try:
            first(lambda: stored.begin(self._kept()))
            self._write_policy(stored.draft / POLICY, result.policy.cpu().numpy())
            self._write_visits(stored.draft / places.VISITS, result.occupancy.cpu().numpy())
            first(lambda: self._write_record(stored.draft, result))
            first(stored.commit)
        finally:
            if self.ranks.index == 0:
                stored.drop_draft()
        self._move_to(self.path)
        if self.ranks.index == 0 and not visitsfile.is_own(self.path / places.VISITS):
            warn(f"{self.path / places.VISITS} is not teamrl's, so the run's own is left out.")

    def describe(self, result: Result) -> dict[str, Any]:
        return records.describe(result, self.mdp.criterion, self.prints)

    def pictured(self, result: Result) -> tuple[TeamMDP, Result]:
        """The model and the result that the report is drawn from."""
        return self.mdp, result

    def close(self, status: Status) -> None:
        if status in records.FINAL:
            self.ranks.first(self._remove_checkpoint)

    def _find(self) -> str | None:
        """The place of this same run, or else of the latest, whose check will say what changed."""
        found = self._files.resumable()
        if not found and (strays := self._files.files(self.path)):
            raise InputError(
                f"Cannot resume {self.path}: it holds {strays[0].name} but no checkpoint. "
                "Start again with --overwrite or another --out."
            )
        # The first release's `.replaced-run` can be read, but is no place to work in.
        found = [place for place in found if place == self.path or place != self._files.current()]
        same = [place for place in found if places.prints_in(place) == self.prints]
        return str((same or found)[0]) if found else None

    def _move_to(self, home: Path) -> None:
        self._home, self.checkpoints.path = home, home / CHECKPOINT

    def _check_inputs(self) -> None:
        """Refuse saved inputs that do not give this run again."""
        with self.ranks.agreed():
            saved = layers.load(self.path / CONFIG)
            settings = fingerprint.of_settings(saved, read_code=False)
        if settings != self._settings or (
            saved.env != self.config.env
            and fingerprint.of_model(self._read_model(saved.env)) != self.prints["model"]
        ):
            raise InputError(f"{self.path / CONFIG} and its files do not give the run's problem.")

    def _read_outputs(self, record: dict[str, Any]) -> tuple[list[Record], np.ndarray]:
        named = self._named()
        with self.ranks.agreed():
            history = records.read_history(self.path / HISTORY, record["iterations"])
            return history, policyfile.read(self.path / POLICY, named, _ROUNDING)

    def _earlier(self) -> tuple[dict[str, Any], list[Record], np.ndarray] | None:
        """The folder's answer, if it is to this same problem and is whole."""
        with suppress(InputError):
            record = self.ranks.first(lambda: records.read(self.path / RESULT))
            if record["fingerprint"] == self.prints:
                if self._home != self.path:  # or they have just been written
                    self._check_inputs()
                return record, *self._read_outputs(record)
        return None

    def _read_model(self, env: Env) -> TeamMDP:
        return build.model(env)

    def _named(self) -> TeamMDP:
        """A model with the names of all states and actions."""
        return self.mdp

    def _model_is_elsewhere(self) -> bool:
        own = os.path.realpath(self._home / self.model_name)
        return not regenerates(self.config.env) and os.path.realpath(self.config.env.name) != own

    def _save_model(self, needed: bool) -> None:
        if needed:
            save = envs.save if self.model_name == MODEL else envs.save_shards
            save(self.mdp, self._home / self.model_name)

    def _write_inputs(self) -> None:
        for name, content in self._inputs.items():
            files.write(self._home / name, content)

    def _kept(self) -> list[Path]:
        return [file for file in self._files.files(self._home) if file.name not in places.OUTPUTS]

    def _write_policy(self, path: Path, policy: np.ndarray) -> None:
        policyfile.write(path, self.mdp, policy)

    def _write_visits(self, path: Path, occupancy: np.ndarray) -> None:
        visitsfile.write(path, self.mdp, occupancy)

    def _write_record(self, place: Path, result: Result) -> None:
        records.write_history(place / HISTORY, result.history)
        files.write(place / RESULT, files.to_json(self.describe(result)))

    def _remove_checkpoint(self) -> None:
        with files.writing(self.path):
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def _bytes_needed(self, with_model: bool) -> int:
        """The model, rows of the policy and the visits, and a checkpoint beside its draft."""
        mdp = self.mdp
        model = 12 * mdp.transitions.nnz + 12 * mdp.rewards.size + 48 * mdp.n_states
        model += 0 if mdp.durations is None else mdp.durations.nbytes
        model += 0 if mdp.team_rewards is None else mdp.team_rewards.nbytes
        a_step = 40 * mdp.n_states + 32 * int(mdp.available.sum())
        outputs = a_step * (mdp.horizon or 1) + 40 * mdp.n_states
        return 2**20 + self.ranks.count * (model * with_model + outputs)

    def _portable(self) -> dict[str, bytes]:
        """The data files that config.yaml names in the folder, and then its own content."""
        settings, env = self.config.settings(), self.config.env
        del settings["out"]
        counted = criteria.settings(self.mdp.criterion)
        settings["env"] = criteria.apart(build.env_settings(env))[0] | counted
        origin = settings.pop("origin")
        if not regenerates(env):
            settings["origin"] = origin or settings["env"]
            settings["env"] = {"name": self.model_name} | counted
        copies = {}
        for number, (holder, key) in enumerate(fingerprint.data_files(settings), 1):
            name = f"saved-{key}-{number}.csv"
            copies[name], holder[key] = Path(holder[key]).read_bytes(), name
        return copies | {CONFIG: yamlfile.dump(settings).encode()}
