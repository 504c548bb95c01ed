"""A solve beside one busy process a core, against the same solve alone."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from . import ours, records, tables
from .instances import Instance
from .records import Run, pick
from .section import Options, Section, labelled
from .workers import forked

INSTANCES = (
    Instance("busy-roads", "delaunay", 20_000, teams=24, discount=0.99),
    Instance("busy-block", "block", 24_000),
)
ALONE, BESIDE = "alone", "beside busy processes"
# It says when it has started, and ends by itself if the benchmark is killed.
_SPIN = """
import os
parent = os.getppid()
print(flush=True)
while os.getppid() == parent:
    sum(range(100_000))
"""


@contextmanager
def spinning(count: int) -> Iterator[list[subprocess.Popen[bytes]]]:
    with ExitStack() as stack:
        processes = []
        for _ in range(count):
            process = subprocess.Popen([sys.executable, "-c", _SPIN], stdout=subprocess.PIPE)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
            assert process.stdout
            process.stdout.readline()
        yield processes


def _measure(instance: Instance, options: Options) -> Iterator[Run]:
    for seed in range(options.seeds):
        job = ours.Job(instance, "0", seed)
        for setting, count in ((ALONE, 0), (BESIDE, records.cores())):
            with spinning(count):
                [run] = forked(ours.MODULES, ours.solve, job)
            run.setting = setting
            yield labelled(run, job)


def _render(runs: list[Run]) -> str:
    rows = []
    for instance in INSTANCES:
        alone, beside = (pick(runs, instance=instance.name, setting=s) for s in (ALONE, BESIDE))
        if alone and beside:
            times = [tables.own_time(alone), tables.own_time(beside)]
            rows.append([tables.title(instance, alone), *times, tables.quotient(beside, alone)])
    return tables.table(["Instance", "Alone, s", "Beside busy processes, s", "Ratio"], rows)


SECTION = Section("busy", INSTANCES, _measure, _render)
