"""The command: choose what to run, keep the data file, and make the plot and the page."""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from . import (
    busy,
    comparisons,
    horizons,
    learners,
    learning,
    peers,
    plot,
    ranks,
    records,
    scale,
    tables,
    variants,
    versus,
)
from .instances import Instance
from .records import OURS, Run
from .section import CAP, Options, Section
from .workers import JobError

ROOT = Path(__file__).resolve().parents[2]
RESULTS, PAGE = ROOT / "results", ROOT / "docs" / "benchmark.md"
SECTIONS = (
    *versus.SECTIONS,
    scale.SECTION,
    horizons.SECTION,
    learning.SECTION,
    busy.SECTION,
    ranks.SECTION,
    variants.UTILITY,
    variants.PAPER,
)
NAMES = "\n\n".join(
    f"{s.name}: {', '.join(i.name for i in s.instances) or 'CITY-DISTRICTS-DISCOUNT'}"
    for s in SECTIONS
)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _cities(folder: Path | None) -> list[Instance]:
    from teamrl import InputError

    try:
        return versus.cities_in(folder) if folder else []
    except InputError as error:
        raise click.UsageError(f"--cities: {error}") from None


def select(only: str | None, cities: Sequence[Instance] = ()) -> list[tuple[Section, Instance]]:
    every = [(versus.CITIES, city) for city in cities]
    every += [(section, instance) for section in SECTIONS for instance in section.instances]
    if only is None:
        return every
    wanted = {name.strip() for name in only.split(",")}
    if versus.CITIES.name in wanted and not cities:
        raise click.UsageError("The cities need --cities DIR.")
    if unknown := wanted - {part.name for pair in every for part in pair}:
        raise click.UsageError(f"--only does not know {min(unknown)!r}. The names are:\n\n{NAMES}")
    return [pair for pair in every if wanted & {part.name for part in pair}]


def merge(old: list[Run], new: list[Run], keep_peers: bool) -> list[Run]:
    """New runs of an instance replace all its old ones, but for the peers' if they are kept."""
    redone = {(run.section, run.instance) for run in new}
    kept = {peer.name for peer in (*peers.ALL, *learners.ALL)} if keep_peers else set()
    return [r for r in old if (r.section, r.instance) not in redone or r.solver in kept] + new


def page(template: str, runs: list[Run], machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    text = (
        f"Measured on {machine['cores']} cores ({machine['processor']}, {machine['memory_gb']} GB, "
        f"{machine['system']}), with {versions}."
    )
    if machine["thread_limit"]:
        text += f" `OMP_NUM_THREADS` was {machine['thread_limit']}."
    if machine["quick"]:
        text += " **This is a quick run on small stand-ins.**"
    template = tables.fill(template, "machine", text)
    for section in SECTIONS:
        own = [run for run in runs if run.section == section.name]
        template = tables.fill(template, section.name, section.render(own))
    duels = [duel for group in versus.groups(runs).values() for duel in group]
    template = tables.fill(template, "clarabel", comparisons.against_clarabel(duels))
    return tables.fill(template, "peers", comparisons.every_peer(duels))


def _measure(section: Section, instance: Instance, options: Options) -> list[Run]:
    runs = []
    for run in section.measure(instance.shrunk() if options.quick else instance, options):
        run.section = section.name
        runs.append(run)
        if run.counted:
            who = f"{run.solver} {run.setting}".strip()
            what = "certified" if run.reached and run.solver == OURS else run.status
            where = f"{run.instance:20} beta {run.beta:8} seed {run.seed}"
            print(f"{where}  {who:22} {run.seconds:9.4f} s  {what}", file=sys.stderr)
    return runs


def _render(out: Path) -> None:
    runs = records.read(out / "benchmark.csv")
    machine = json.loads((out / "benchmark.json").read_text(encoding="utf-8"))
    plot.draw(versus.groups(runs), out / "benchmark.png")
    text, target = page(PAGE.read_text(encoding="utf-8"), runs, machine), PAGE
    if out.resolve() != RESULTS:
        text, target = text.replace("../results/", ""), out / PAGE.name
    target.write_text(text, encoding="utf-8")
    print(f"The tables are in {target}, and the data and the plot in {out}.")


@click.command(epilog=f"Sections and their instances:\n\n{NAMES}")
@click.option("--only", metavar="NAME,...", help="Sections or instances; other data is kept.")
@click.option("--seeds", type=click.IntRange(1), help="[default: 3, or 1 with --quick]")
@click.option("--quick", is_flag=True, help="Small models, to see that everything runs.")
@click.option("--no-peers", is_flag=True, help="Time teamrl alone, and keep the peers' data.")
@click.option(
    "--cap", type=click.FloatRange(0.1), default=CAP, help=f"A peer's most seconds [{CAP:g}]."
)
@click.option("--cities", type=_FOLDER, metavar="DIR", help="A folder of TNTP road networks.")
@click.option("--email", type=_FILE, nargs=2, metavar="EDGES TEAMS", help="email-Eu-core's files.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="[default: results]")
@click.option("--render", is_flag=True, help="Only redo the plot and tables from the data file.")
def main(
    only: str | None,
    seeds: int | None,
    quick: bool,
    no_peers: bool,
    cap: float,
    cities: Path | None,
    email: tuple[Path, Path] | None,
    out: Path | None,
    render: bool,
) -> None:
    """Time teamrl against other solvers. docs/benchmark.md has the method."""
    out = out or (RESULTS / "runs" / "quick-benchmark" if quick else RESULTS)
    data, machine = out / "benchmark.csv", out / "benchmark.json"
    chosen = select(only, [] if render else _cities(cities))
    found = data.exists() and machine.exists()
    if render:
        if not found:
            raise click.UsageError(f"There is no {data} with its {machine.name} to render.")
        _render(out)
        return
    if found and json.loads(machine.read_text(encoding="utf-8"))["quick"] != quick:
        raise click.UsageError(f"Quick and full runs cannot share {out}. Choose another --out.")
    missing = [peer.name for peer in peers.ALL if not peer.installed]
    if missing and not no_peers and any(s in versus.SECTIONS for s, _ in chosen):
        raise click.UsageError(
            f"Not installed: {', '.join(missing)}. Run pip install -e '.[benchmark]', or give "
            "--no-peers."
        )
    options = Options(seeds or (1 if quick else 3), quick, not no_peers, cap, email or None)
    if only is None and cities is None:
        print("Leaving out the cities, which need --cities.", file=sys.stderr)
    out.mkdir(parents=True, exist_ok=True)
    records.describe_machine(machine, quick)
    runs, failed = records.read(data) if found else [], []
    for section, instance in chosen:
        began = time.perf_counter()
        try:
            runs = merge(runs, _measure(section, instance, options), no_peers)
        except JobError as error:
            # An older result must not pass for this one.
            runs = [run for run in runs if run.instance != instance.name]
            failed.append(instance.name)
            print(f"{instance.name} failed: {error}", file=sys.stderr)
        records.write(data, runs)
        print(f"{instance.name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
    _render(out)
    if failed:
        raise click.ClickException(f"These failed and have no data: {', '.join(failed)}.")
