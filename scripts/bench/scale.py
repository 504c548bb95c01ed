"""teamrl alone at β = 0: many states, many teams, and discounts near 1."""

from collections.abc import Iterator

from . import ours, tables
from .instances import Instance
from .records import OURS, Run, pick
from .section import Options, Section, labelled
from .workers import isolated

BASE = Instance("block-24000", "block", 24_000)
LARGE = Instance("block-240000", "block", 240_000)
MILLION = Instance("million", "block", 1_000_000)
CROWDED = Instance("teams-400", "block", 24_000, teams=400)
PATIENT = Instance("discount-0.999", "block", 24_000, discount=0.999)
SLOW = (
    Instance("line-0.99", "line", 2400, discount=0.99),
    Instance("grid-0.99", "grid", 10_000, discount=0.99),
)
INSTANCES = (BASE, LARGE, MILLION, CROWDED, PATIENT, *SLOW)


def _measure(instance: Instance, options: Options) -> Iterator[Run]:
    jobs = {LARGE.name: ours.solve_and_multiply, MILLION.name: ours.command}
    # Its target is memory, which the seed hardly changes.
    for seed in range(1 if instance.name == MILLION.name else options.seeds):
        job = ours.Job(instance, "0", seed)
        for run in isolated(jobs.get(instance.name, ours.solve), job):
            yield labelled(run, job)


def _render(runs: list[Run]) -> str:
    own = {instance: pick(runs, instance=instance.name, solver=OURS) for instance in INSTANCES}
    rows = [
        [
            tables.title(instance, here) + ", as one command" * (instance == MILLION),
            tables.own_time(here),
            tables.whole(here, "iterations"),
            tables.whole(here, "peak_mb"),
        ]
        for instance, here in own.items()
        if here
    ]
    times = tables.table(["Instance", "Time, s", "Iterations", "Peak memory, MB"], rows)
    limits = tables.table(["Measure", "Measured", "Limit", "Outcome"], _limits(own, runs))
    return f"{times}\n\n{limits}" if rows else times


def _limits(own: dict[Instance, list[Run]], runs: list[Run]) -> Iterator[list[str]]:
    def row(name: str, value: float, limit: float, unit: str, basis: list[Run]) -> list[str]:
        outcome = "met" if value <= limit else "**missed**"
        outcome = outcome if tables.all_reached(basis) else "**missed: not certified**"
        return [name, tables.figure(value) + unit, f"{limit}{unit}", outcome]

    for name, slow, fast, limit in [
        ("240,000 states over one CSR product with P", LARGE, pick(runs, solver=ours.PRODUCT), 400),
        ("240,000 states over 24,000", LARGE, own[BASE], 15),
        ("discount 0.999 over 0.9", PATIENT, own[BASE], 3),
    ]:
        if own[slow] and fast:
            ratio = tables.seconds(own[slow]) / tables.seconds(fast)
            yield row(name, ratio, limit, "×", own[slow] + fast)
    for name, instance, limit in [("1,000,000 states", MILLION, 4), ("400 teams", CROWDED, 2)]:
        if own[instance]:
            peak = max(run.peak_mb or 0 for run in own[instance]) / 1000
            yield row(f"largest peak memory, {name}", peak, limit, " GB", own[instance])


SECTION = Section("scale", INSTANCES, _measure, _render)
