"""One row for each timed run, the data file that holds them, and the machine's description."""

import csv
import dataclasses
import json
import os
import platform
import re
import statistics
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

FORMAT_VERSION = 1
OURS = "teamrl"
REACHED = "reached"
PACKAGES = "teamrl torch numpy scipy cvxpy clarabel piqp qoco scs highspy ortools quantecon"
SAMPLES = 5  # of a very short run, so that two may be disturbed
STEADY = 0.25  # seconds; a stray interrupt no longer matters in this much timing


@dataclass
class Run:
    """`status` is "reached" if the run met the accuracy, and else says why it did not.

    A peer's is "inaccurate", "capped" or "failed"; teamrl's is its own status. `counted` marks
    the one run of a solver on a seed that the tables use. `gap` is teamrl's certificate, and
    `error` the independently evaluated shortfall of the policy.
    """

    section: str = ""
    instance: str = ""
    beta: str = ""
    seed: int = 0
    solver: str = OURS
    setting: str = ""
    status: str = REACHED
    counted: bool = True
    seconds: float = 0.0
    cpu_seconds: float | None = None
    tolerance: float | None = None
    iterations: int | None = None
    gap: float | None = None
    error: float | None = None
    peak_mb: float | None = None
    states: int | None = None
    teams: int | None = None

    @property
    def reached(self) -> bool:
        return self.status == REACHED


def steadied(run: Run, again: Callable[[], Run]) -> Run:
    """`run`, with the median times of cold repeats if it is too short for one sample to tell."""
    samples = [run]
    while len(samples) < SAMPLES and sum(sample.seconds for sample in samples) < STEADY:
        samples.append(again())
    return dataclasses.replace(
        run,
        seconds=statistics.median(sample.seconds for sample in samples),
        cpu_seconds=statistics.median(sample.cpu_seconds or 0 for sample in samples),
    )


def pick(runs: Iterable[Run], **fields: Any) -> list[Run]:
    """The counted runs with these field values."""
    return [r for r in runs if r.counted and all(getattr(r, k) == v for k, v in fields.items())]


def write(path: Path, runs: Iterable[Run]) -> None:
    draft = path.with_suffix(".tmp")
    with draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in dataclasses.fields(Run))
        for run in runs:
            cells = dataclasses.astuple(run)
            writer.writerow(f"{cell:.6g}" if isinstance(cell, float) else cell for cell in cells)
    draft.replace(path)


def read(path: Path) -> list[Run]:
    kinds = {field.name: field.type for field in dataclasses.fields(Run)}

    def parse(name: str, cell: str) -> Any:
        if kinds[name] is str:
            return cell
        return cell == "True" if kinds[name] is bool else _number(cell, kinds[name])

    with path.open(newline="", encoding="utf-8") as file:
        return [
            Run(**{k: parse(k, cell) for k, cell in row.items()}) for row in csv.DictReader(file)
        ]


def _number(cell: str, kind: Any) -> float | None:
    if not cell:
        return None
    return int(cell) if kind in (int, int | None) else float(cell)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def describe_machine(path: Path, quick: bool) -> None:
    versions = {}
    for name in PACKAGES.split():
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    machine = {
        "format_version": FORMAT_VERSION,
        "quick": quick,
        "processor": model[1] if model else platform.processor(),
        "cores": cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
        "thread_limit": os.environ.get("OMP_NUM_THREADS"),
        "versions": {"Python": platform.python_version(), **versions},
    }
    path.write_text(json.dumps(machine, indent=2) + "\n", encoding="utf-8")
