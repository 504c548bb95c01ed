"""`teamrl train` on two ranks of one thread, against one rank of one thread."""

import io
import json
import os
import socket
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from importlib import import_module
from statistics import median
from typing import Any
from unittest.mock import patch

from . import ours, tables
from .instances import Instance
from .program import ACCURACY
from .records import REACHED, Run, pick
from .section import Options, Section, labelled
from .workers import isolated, peak_mb

MILLION = Instance("million-on-ranks", "block", 1_000_000)
SOLVE, COMMAND = "solve", "command"
_IMPORTS = ("cli.training", "runs.distributed.folder", "runs.reports.report", "solvers.pmm")


def _rank(words: list[str], environment: dict[str, str]) -> Iterator[tuple[str, float, float]]:
    """One rank's output, and its seconds and peak memory beyond the imports."""
    os.environ.update(environment)
    from teamrl import cli, distributed

    for name in _IMPORTS:
        import_module(f"teamrl.{name}")
    imports = peak_mb()
    with distributed.join(), redirect_stdout(io.StringIO()) as output:
        began = time.perf_counter()
        if (status := cli.main(words)) not in (0, 3):
            raise RuntimeError(f"teamrl train ended with code {status}")
    yield output.getvalue(), time.perf_counter() - began, peak_mb() - imports


def _launch(job: ours.Job, count: int) -> list[Any]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    shared["GLOO_SOCKET_IFNAME"] = next(n for _, n in socket.if_nameindex() if n.startswith("lo"))
    shared |= {"WORLD_SIZE": str(count), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    line = (
        f"train --env sbm --seed {job.seed} --json --quiet --set env.states={job.instance.states}"
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, shared),
        ThreadPoolExecutor(count) as threads,
    ):
        words = [*line.split(), "--out", f"{folder}/run"]

        def answer(rank: int) -> Any:
            (only,) = isolated(_rank, words, {"RANK": str(rank)})
            return only

        return list(threads.map(answer, range(count)))


def _setting(count: int, span: str) -> str:
    return f"{count} rank{'s' * (count > 1)}, {span}"


def _measure(instance: Instance, options: Options) -> Iterator[Run]:
    for seed in range(options.seeds):
        job = ours.Job(instance, "0", seed)
        for count in (1, 2):
            outputs, seconds, peaks = zip(*_launch(job, count), strict=True)
            result = json.loads(outputs[0])
            for span, spent in ((SOLVE, result["seconds"]), (COMMAND, max(seconds))):
                run = Run(
                    status=REACHED if result["status"] == "optimal" else result["status"],
                    setting=_setting(count, span),
                    seconds=spent,
                    tolerance=ACCURACY,
                    iterations=result["iterations"],
                    gap=result["gap"],
                    peak_mb=max(peaks),
                    states=instance.states,
                    teams=instance.teams,
                )
                yield labelled(run, job)


def _render(runs: list[Run]) -> str:
    def pair(span: str) -> list[list[Run]]:
        return [pick(runs, setting=_setting(count, span)) for count in (1, 2)]

    rows = []
    if all(pair(SOLVE)):
        for name, span in (("solve, s", SOLVE), ("whole command, s", COMMAND)):
            one, two = pair(span)
            # Seeds differ in their number of iterations, so each is compared with itself.
            times = {run.seed: run.seconds for run in one}
            ratios = [times[run.seed] / run.seconds for run in two if run.seed in times]
            ratio, seeds = median(ratios), ", ".join(f"{r:.2f}" for r in ratios)
            cells = [tables.own_time(one), tables.own_time(two), f"{ratio:.2f}× as fast ({seeds})"]
            rows.append([name, *cells])
        alone, each = (max(run.peak_mb or 0 for run in side) for side in pair(COMMAND))
        cells = [tables.figure(alone), tables.figure(each), f"{each / alone:.0%}"]
        rows.append(["largest peak of a rank, MB", *cells])
    title = tables.title(MILLION, runs) if runs else ""
    return tables.table([title, "1 rank", "2 ranks", "Ratio"], rows)


SECTION = Section("ranks", (MILLION,), _measure, _render)
