"""What a section of the benchmark is. A new one is a module with a `SECTION`, listed in main.py."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .instances import Instance
from .ours import Job
from .records import Run

CAP = 20.0  # seconds; several times the fastest peer's longest run


@dataclass(frozen=True)
class Options:
    seeds: int = 3
    quick: bool = False
    peers: bool = True
    cap: float = CAP
    email: tuple[Path, Path] | None = None


@dataclass(frozen=True)
class Section:
    """`measure` runs one of the instances, and `render` makes Markdown of the section's runs.

    The Markdown goes between the page's comments `<!-- NAME -->` and `<!-- /NAME -->`.
    """

    name: str
    instances: Sequence[Instance]
    measure: Callable[[Instance, Options], Iterator[Run]]
    render: Callable[[list[Run]], str]


def labelled(run: Run, job: Job) -> Run:
    run.instance, run.beta, run.seed = job.instance.name, job.beta, job.seed
    return run
