"""teamrl against itself: the paper's methods, and a user's own utility against the built-in."""

from collections.abc import Iterator

from . import ours, tables
from .instances import BINDING, Instance
from .records import Run, pick
from .section import Options, Section, labelled
from .workers import forked

METHODS = ("pmm", "egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l")
SMALL = Instance("paper-240", "block", 240, betas=("0.2",))
CURVED = Instance("utility-2400", "block", 2400, betas=("0.2", BINDING))
BUILT_IN, PLAIN = "built-in", "plain function"


def _run(job: ours.Job, setting: str) -> Run:
    [run] = forked(ours.MODULES, ours.solve, job)
    run.setting = setting
    return labelled(run, job)


def _measure_methods(instance: Instance, options: Options) -> Iterator[Run]:
    limit = 0.5 if options.quick else 3.0
    for method in METHODS:
        yield _run(ours.Job(instance, instance.betas[0], 0, limit, method), method)


def _render_methods(runs: list[Run]) -> str:
    rows = [
        [
            f"`{method}`",
            f"{tables.median(here, 'gap'):.1e}",
            "yes" if tables.all_reached(here) else "no",
            tables.figure(tables.median(here)),
            tables.whole(here, "iterations"),
        ]
        for method in METHODS
        if (here := pick(runs, setting=method))
    ]
    return tables.table(["Solver", "Certified gap", "Reached 1e-6", "Time, s", "Iterations"], rows)


def _measure_utility(instance: Instance, options: Options) -> Iterator[Run]:
    for beta in instance.betas:
        for seed in range(options.seeds):
            for form in (BUILT_IN, PLAIN):
                yield _run(ours.Job(instance, beta, seed, plain_function=form == PLAIN), form)


def _render_utility(runs: list[Run]) -> str:
    rows = []
    for beta in CURVED.betas:
        built_in, plain = (pick(runs, beta=beta, setting=form) for form in (BUILT_IN, PLAIN))
        if built_in and plain:
            ratio = tables.figure(tables.seconds(plain) / tables.seconds(built_in), 2) + "×"
            counts = " and ".join(tables.whole(side, "iterations") for side in (built_in, plain))
            rows.append([beta, tables.own_time(built_in), tables.own_time(plain), ratio, counts])
    return tables.table(["β", "Built-in, s", "Plain function, s", "Cost", "Iterations"], rows)


PAPER = Section("paper", [SMALL], _measure_methods, _render_methods)
UTILITY = Section("utility", [CURVED], _measure_utility, _render_utility)
