"""teamrl alone at β = 0: many states, many teams, long roads, and discounts near 1."""

from collections.abc import Iterator

from . import ours, tables
from .instances import Instance
from .records import OURS, Run, pick
from .section import Options, Section, labelled
from .workers import forked, isolated

BASE = Instance("block-24000", "block", 24_000)
LARGE = Instance("block-240000", "block", 240_000)
MILLION = Instance("million", "block", 1_000_000)
CROWDED = Instance("teams-400", "block", 24_000, teams=400)
PATIENT = Instance("discount-0.999", "block", 24_000, discount=0.999)
SLOW = (
    Instance("line-0.99", "line", 2400, discount=0.99),
    Instance("grid-0.99", "grid", 10_000, discount=0.99),
)
FEW = Instance("districts-5", "delaunay", 20_000, teams=5, discount=0.99)
MANY = Instance("districts-200", "delaunay", 20_000, teams=200, discount=0.99)
COUNTRY = Instance("roads-250000", "delaunay", 250_000, teams=24, discount=0.99)
INSTANCES = (BASE, LARGE, MILLION, CROWDED, PATIENT, *SLOW, FEW, MANY, COUNTRY)
# These are long, and are run for their memory, which the seed hardly changes.
ONE_SEED = (MILLION.name, COUNTRY.name)
TIME_LIMIT = 180.0  # seconds; enough for the longest of them on two cores


def _measure(instance: Instance, options: Options) -> Iterator[Run]:
    jobs = {LARGE.name: ours.solve_and_multiply, MILLION.name: ours.command}
    for seed in range(1 if instance.name in ONE_SEED else options.seeds):
        job, work = ours.Job(instance, "0", seed, TIME_LIMIT), jobs.get(instance.name, ours.solve)
        # Only a process that imports for itself has all of the libraries in its peak memory.
        for run in forked(ours.MODULES, work, job) if seed else isolated(work, job):
            yield labelled(run, job)


def _render(runs: list[Run]) -> str:
    own = {instance: pick(runs, instance=instance.name, solver=OURS) for instance in INSTANCES}
    rows = [
        [
            tables.title(instance, here) + ", as one command" * (instance == MILLION),
            tables.own_time(here),
            tables.whole(here, "iterations"),
            tables.figure(max(run.peak_mb or 0 for run in here), 1),
        ]
        for instance, here in own.items()
        if here
    ]
    times = tables.table(["Instance", "Time, s", "Iterations", "Largest peak memory, MB"], rows)
    pairs = [
        ("240,000 states over one CSR product with P", LARGE, pick(runs, solver=ours.PRODUCT)),
        ("240,000 states over 24,000", LARGE, own[BASE]),
        ("discount 0.999 over 0.9", PATIENT, own[BASE]),
        ("200 districts over 5, on the same roads", MANY, own[FEW]),
    ]
    ratios = [
        [name, tables.quotient(own[slow], fast)] for name, slow, fast in pairs if own[slow] and fast
    ]
    return f"{times}\n\n{tables.table(['Times compared', 'Ratio'], ratios)}" if ratios else times


SECTION = Section("scale", INSTANCES, _measure, _render)
