"""The command: choose the cases, run them, and count the verdicts."""

import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

from .cases import case
from .judging import Finding, Verdict, judge

SEEDS = "0:1200"
LEAST_OPTIMAL = 0.99  # of the cases that could be judged


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split(":")]
        if len(ends) > 2 or not all(end.isdecimal() for end in ends):
            raise click.UsageError(f"--seeds takes A:B or a list such as 3,7,20:30, not {text!r}.")
        seeds += range(*map(int, ends)) if len(ends) == 2 else [int(ends[0])]
    return seeds


def _one(only: Sequence[str], seed: int) -> Finding | None:
    drawn = case(seed)
    return judge(drawn) if all(text in str(drawn) for text in only) else None


def run(seeds: Sequence[int], only: Sequence[str] = (), jobs: int = 1) -> Iterator[Finding]:
    if jobs == 1:
        yield from filter(None, map(partial(_one, only), seeds))
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from filter(None, pool.map(partial(_one, only), seeds))


def table(findings: Sequence[Finding]) -> str:
    names = sorted({finding.utility for finding in findings})
    groups = {name: [f for f in findings if f.utility == name] for name in names}
    rows = [["utility", "cases", *Verdict, "iterations"]]
    for name, group in {**groups, "all": list(findings)}.items():
        counts = Counter(finding.verdict for finding in group)
        numbers = [len(group), *(counts[v] for v in Verdict), sum(f.iterations for f in group)]
        rows.append([name, *map(str, numbers)])
    first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([r[0].ljust(first), *map(str.rjust, r[1:], rest)]) for r in rows)


def failure(findings: Sequence[Finding]) -> str | None:
    """Why the sweep fails, if it does. A case with no oracle is neither a pass nor a miss."""
    counts = Counter(finding.verdict for finding in findings)
    if wrong := counts[Verdict.WRONG_BOUND] + counts[Verdict.WRONG_VALUE]:
        return f"{wrong} of the answers have a wrong bound or value."
    judged = len(findings) - counts[Verdict.NO_ORACLE]
    if not judged:
        return "No case could be judged."
    if counts[Verdict.OPTIMAL] < LEAST_OPTIMAL * judged:
        return f"Only {counts[Verdict.OPTIMAL]} of the {judged} cases judged are optimal."
    return None


@click.command()
@click.option(
    "--seeds", default=SEEDS, show_default=True, help="A:B without B, or a list: 3,7,9:20."
)
@click.option("--only", multiple=True, metavar="TEXT", help="Cases whose line has each such text.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="Processes.")
@click.option("--verbose", is_flag=True, help="A line for every case, and not only for the misses.")
def main(seeds: str, only: tuple[str, ...], jobs: int, verbose: bool) -> None:
    """Solve seeded cases, and hold each answer to HiGHS or Clarabel.

    It fails if a bound or a value is wrong, or if under 99% of the cases judged are optimal.
    """
    findings = []
    for finding in run(_seeds(seeds), only, jobs):
        findings.append(finding)
        if verbose or finding.verdict != Verdict.OPTIMAL:
            print(finding, flush=True)
    print(f"\n{table(findings)}")
    sys.exit(failure(findings))
