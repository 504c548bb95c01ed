"""The checkpoint file: the solver's arrays under a JSON header, with no pickle."""

import json
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

from teamrl.envs import limits
from teamrl.errors import InputError, Notice
from teamrl.runs import files, fingerprint
from teamrl.runs.fingerprint import Fingerprint

FORMAT_VERSION = 1
_PREFIX = "state."
_SLOWDOWN = 20  # on a slow disk, wait so long that saving takes at most a twentieth of the run


class CheckpointFile:
    """What `solve` takes as `checkpoints`."""

    def __init__(self, path: Path, prints: Fingerprint, seconds: float) -> None:
        self.path, self.prints, self.seconds = path, prints, seconds
        self._next = time.monotonic() + seconds
        self.has_state = self._failed = False

    def create(self) -> None:
        """Mark the folder as this run's before there is any state to save."""
        self._write({})

    def check(self) -> None:
        """Refuse a file that is damaged or belongs to another run."""
        self._read()

    def load(self) -> dict[str, np.ndarray] | None:
        self._next = time.monotonic() + self.seconds
        return self._read() or None

    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        """A failure is only a warning: the solve is worth more than its checkpoint."""
        start = time.monotonic()
        try:
            self._write(arrays)
            self.has_state = True
        except InputError as error:
            if not self._failed:
                message = f"{error} The run goes on; --resume would use the last checkpoint."
                warnings.warn(message, Notice, stacklevel=2)
            self._failed = True
        now = time.monotonic()
        self._next = now + (max(self.seconds, _SLOWDOWN * (now - start)) if self.seconds else 0)

    def _write(self, arrays: dict[str, np.ndarray]) -> None:
        header = json.dumps({"format_version": FORMAT_VERSION, "fingerprint": self.prints})
        members = {_PREFIX + name: array for name, array in arrays.items()}
        members["header"] = np.frombuffer(header.encode(), np.uint8)
        with files.atomic(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with zipfile.ZipFile(self.path) as packed:
                unpacked = sum(member.file_size for member in packed.infolist())
            limits.check_memory(unpacked, f"Unpacking {self.path}")
            with np.load(self.path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format_version"] != FORMAT_VERSION:
                    raise InputError(
                        f"{self.path} has format version {header['format_version']!r}, and this "
                        f"teamrl reads {FORMAT_VERSION}. Start again with --overwrite."
                    )
                fingerprint.check_same(header["fingerprint"], self.prints, self.path.parent)
                names = [name for name in archive.files if name.startswith(_PREFIX)]
                return {name.removeprefix(_PREFIX): archive[name] for name in names}
        except InputError:
            raise
        except Exception as error:  # zip, zlib and NumPy each raise their own on a damaged file
            raise InputError(
                f"{self.path} is damaged ({error}). Start again with --overwrite."
            ) from None
