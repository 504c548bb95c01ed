"""The names of a run's files, and where in its folder they are at any moment.

A run that is to replace another works in a hidden folder `.run-next-N`, so the old one stays
untouched. Every result then comes in by the commit of a `FileSet`.
"""

import atexit
import os
import re
import shutil
import tempfile
from pathlib import Path

from teamrl.core.errors import InputError
from teamrl.core.writing import writing
from teamrl.runs import checkpoint_file, records, visitsfile
from teamrl.runs.fileset import FileSet, link
from teamrl.runs.fingerprint import Fingerprint

RESULT, CHECKPOINT, CONFIG, MODEL = "result.json", "checkpoint.npz", "config.yaml", "model.npz"
POLICY, HISTORY, REPORT = "policy.csv", "history.csv", "report.png"
SHARDS, EXPERIENCE = "model.shards", "experience.npz"
VISITS = "visits.csv"
OUTPUTS = (RESULT, POLICY, HISTORY, REPORT, VISITS)
_INPUTS = (CONFIG, MODEL, SHARDS, f"{SHARDS}.*.npz", "saved-*-[0-9]*.csv")
# Of the files that those wildcards find, the ones that teamrl names. The others are the user's.
_NUMBERED = re.compile(r"model\.shards\.[0-9a-f]{32}\.npz|saved-(cost|target|demand)-[0-9]+\.csv")
_NEXT = re.compile(r"\.run-next-([0-9]+)")
_ASIDE = ".replaced-run"  # where the first release moved a run while it was being replaced


class RunFiles(FileSet):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "run", (*OUTPUTS, *_INPUTS, EXPERIENCE, CHECKPOINT))
        self._aside = folder / _ASIDE

    @classmethod
    def around(cls, place: Path) -> "RunFiles":
        """Of a run folder, given it or one of its hidden folders."""
        outer = cls(place.parent)
        hidden = place in (outer.ready, outer._aside) or _NEXT.fullmatch(place.name)
        return outer if hidden else cls(place)

    def files(self, place: Path) -> list[Path]:
        found = [f for f in super().files(place) if f.name != VISITS or visitsfile.is_own(f)]
        return [f for f in found if f.name in self.patterns or _NUMBERED.fullmatch(f.name)]

    def current(self) -> Path:
        """The place of the run that has a result, if any has."""
        if os.path.isdir(self.ready):
            return self.ready
        return self._aside if self._is_aside() else self.folder

    def readable(self) -> Path:
        """`current`, or a temporary copy of a run that lies in two places and is left so."""
        place, rest = self.current(), self._left_behind()
        if all(file.name == CHECKPOINT for file in rest):
            return place
        copy = Path(tempfile.mkdtemp(prefix="teamrl-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for file in [*self.files(place), *rest]:
            link(file, copy / file.name)
        return copy

    def rejoin(self) -> None:
        """Make whole a run that the first release was killed in setting aside."""
        for file in self._left_behind():
            link(file, self._aside / file.name)

    def resumable(self) -> list[Path]:
        """The places of the runs that --resume may mean, the latest first."""
        if os.path.isdir(self.ready):
            return [self.ready]
        places = dict.fromkeys([*self._replacements(), self.folder, self.current()])
        return [
            p
            for p in places
            if any(os.path.isfile(p / n) for n in (CHECKPOINT, RESULT, EXPERIENCE))
        ]

    def new_home(self) -> Path:
        """Where a new run works until it has a result."""
        earlier = self._replacements()
        if not (earlier or self.files(self.current())):
            return self.folder
        # The latest stays, to be resumed if the new run's input is refused.
        begun = [place for place in earlier if (place / CONFIG).exists()]
        for place in earlier:
            if place not in begun[:1]:
                self.discard(place)
        home = self.folder / f".run-next-{_number(earlier[0]) + 1 if earlier else 1}"
        with writing(home):
            home.mkdir()
        return home

    def abandon(self, home: Path) -> None:
        """Remove a run that has saved nothing."""
        if home != self.folder:
            self.discard(home)
            return
        with writing(home):
            for file in self.files(home):
                file.unlink()

    def settle(self) -> None:
        if self._is_split():
            self.rejoin()
            with writing(self.folder):
                self._aside.rename(self.ready)
        superseded = self._replacements() if self.ready.is_dir() else []
        if self._aside.is_dir() and self.current() != self._aside:
            superseded.append(self._aside)
        for place in superseded:
            self.discard(place)
        super().settle()

    def _replacements(self) -> list[Path]:
        places = [place for place in self.folder.glob(".run-next-*") if _NEXT.fullmatch(place.name)]
        return sorted(places, key=_number, reverse=True)

    def _is_aside(self) -> bool:
        return os.path.isfile(self._aside / RESULT) and not os.path.isfile(self.folder / RESULT)

    def _is_split(self) -> bool:
        """Whether the files beside a run that was set aside are the rest of it, not a new run's."""
        if self.current() != self._aside:
            return False
        started = os.path.isfile(self.folder / CHECKPOINT)
        return not started or prints_in(self.folder) == prints_in(self._aside)

    def _left_behind(self) -> list[Path]:
        beside = self.files(self.folder) if self._is_split() else []
        return [file for file in beside if not os.path.exists(self._aside / file.name)]


def is_learnt(folder: Path) -> bool:
    """Whether the run in a folder is one of `learn`."""
    return os.path.isfile(RunFiles(folder).current() / EXPERIENCE)


def refuse_learnt(folder: Path) -> None:
    if is_learnt(folder):
        raise InputError(
            f"The run in {folder} was learnt from experience. teamrl learn --out {folder} --resume "
            "goes on with it, or plays fresh episodes of its policy."
        )


def prints_in(place: Path) -> Fingerprint | None:
    """The fingerprint of the run in `place`, if that can be read."""
    try:
        return checkpoint_file.prints_of(place / CHECKPOINT) or dict(
            records.read(place / RESULT)["fingerprint"]
        )
    except InputError:
        return None


def _number(replacement: Path) -> int:
    return int(replacement.name.rpartition("-")[2])
