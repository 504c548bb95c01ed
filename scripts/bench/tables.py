"""Medians over seeds, and their Markdown."""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .instances import Instance
from .peers import maker
from .records import OURS, Run, pick

NONE = "–"


def median(runs: Iterable[Run], field: str = "seconds") -> float | None:
    values = [value for run in runs if (value := getattr(run, field)) is not None]
    return statistics.median(values) if values else None


def seconds(runs: Iterable[Run]) -> float:
    return statistics.median(run.seconds for run in runs)


def all_reached(runs: Sequence[Run]) -> bool:
    return bool(runs) and all(run.reached for run in runs)


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return NONE
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:#.{digits}g}".rstrip(".")


def whole(runs: Iterable[Run], field: str) -> str:
    return figure(median(runs, field), 1) if median(runs, field) != 0 else "0"


def own_time(runs: Sequence[Run]) -> str:
    """teamrl's time, which never hides a run that was not certified."""
    missed = [run for run in runs if not run.reached]
    if not missed:
        return figure(median(runs))
    gap = max(run.gap or 0 for run in missed)
    share = f"{len(missed)} of {len(runs)} not certified"
    return f"{figure(median(runs))} (**{share}**, gap up to {gap:.0e})"


def quotient(above: Sequence[Run], below: Sequence[Run]) -> str:
    """One median time over another, which says nothing unless all runs were certified."""
    if not all_reached([*above, *below]):
        return "**not certified**"
    return f"{figure(seconds(above) / seconds(below))}×"


def peer_time(runs: Sequence[Run]) -> str:
    if not runs or all_reached(runs):
        return figure(median(runs))
    missed = sum(not run.reached for run in runs)
    if missed < len(runs):
        return f"{figure(median(runs))} ({missed} of {len(runs)} unfinished)"
    return f"> {figure(median(runs), 2)}"


def title(instance: Instance, runs: Sequence[Run]) -> str:
    return instance.title(runs[0].states, runs[0].teams)


@dataclass(frozen=True)
class Duel:
    """teamrl's runs on an instance at one β, and the peers'."""

    instance: Instance
    beta: str
    own: list[Run]
    others: list[Run]

    @property
    def rivals(self) -> list[Run]:
        """The fastest peer's run on each seed.

        Where no peer was accurate on a seed, the shortest attempt stands in as a lower bound. So
        does a peer that was stopped sooner than the fastest one finished.
        """
        sound = [run for run in self.others if run.status != "failed"]
        fastest = []
        for seed in sorted({run.seed for run in sound}):
            runs = pick(sound, seed=seed)
            if any(run.reached for run in runs):
                runs = [run for run in runs if run.reached or run.status == "capped"]
            fastest.append(min(runs, key=lambda run: run.seconds))
        return fastest

    def against(self, solver: str) -> "Duel":
        """With this solver's variants as the only peers."""
        return replace(self, others=[run for run in self.others if maker(run.solver) == solver])

    def rival_time(self) -> str:
        """A seed on which every peer failed is never hidden."""
        seeds = len({run.seed for run in self.others})
        if (failures := seeds - len(self.rivals)) and self.rivals:
            return f"{peer_time(self.rivals)} ({failures} of {seeds} failed)"
        return "failed" if failures else peer_time(self.rivals)

    @property
    def ratio(self) -> float | None:
        """The fastest peer's median time over teamrl's, on the seeds that both ran."""
        seeds = {run.seed for run in self.rivals}
        own = [run for run in self.own if run.seed in seeds]
        return seconds(self.rivals) / seconds(own) if own else None

    @property
    def sign(self) -> str | None:
        """What kind of bound the ratio is if one side did not finish. None if neither did."""
        finished = (all_reached(self.own), all_reached(self.rivals))
        return {(True, True): "", (True, False): "> ", (False, True): "< "}.get(finished)

    def ratio_text(self) -> str:
        if self.ratio is None or self.sign is None:
            return NONE
        return f"{self.sign}{figure(self.ratio, 2)}×"

    def winners(self, variants: bool = True) -> str:
        solvers = [run.solver for run in self.rivals if run.reached]
        names = dict.fromkeys(solvers if variants else map(maker, solvers))
        return ", ".join(names) or ("none finished" if self.others else NONE)


def duels(instances: Iterable[Instance], runs: list[Run]) -> list[Duel]:
    found = []
    for instance in instances:
        for beta in instance.betas:
            here = pick(runs, instance=instance.name, beta=beta)
            own, others = pick(here, solver=OURS), [run for run in here if run.solver != OURS]
            found += [Duel(instance, beta, own, others)] if own else []
    return found


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    if len(lines) == 1:
        return "Not measured."
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def fill(page: str, name: str, text: str) -> str:
    """The page with `text` between the comments that carry this name."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    place = re.compile(f"{re.escape(opening)}.*?{re.escape(closing)}", re.DOTALL)
    if not place.search(page):
        raise ValueError(f"The page has no {opening} followed by {closing}.")
    return place.sub(lambda _: f"{opening}\n\n{text}\n\n{closing}", page)
