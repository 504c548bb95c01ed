"""teamrl and the peers on one instance at one β, over the seeds."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from . import ladder, ours, peers
from .instances import TINY, Instance, beta_value
from .peers import Peer
from .program import ACCURACY, Program, shortfall
from .records import Run
from .section import Options, labelled
from .workers import JobError, isolated

CAP = 1.5  # times the fastest peer's time so far
NEAR = 1.3  # a peer within this of the fastest on the first seed runs the later seeds too
LEAST_CAP = 0.5
BRIEF = 0.1  # seconds; times below this are too noisy to rule a peer out


def race(instance: Instance, beta: str, options: Options, time_limit: float) -> Iterator[Run]:
    field = [(peer, peer.start) for peer in peers.entrants(instance, beta)] * options.peers
    for seed in range(options.seeds):
        job = ours.Job(instance, beta, seed, time_limit)
        [(own, bracket)] = isolated(ours.solve_and_bracket, job)
        yield labelled(own, job)
        if not field:
            continue
        mdp, tiny = instance.build(seed), replace(TINY, teams=min(instance.teams, 4)).build(0)
        program, warm_up = (Program.of(m, beta_value(beta, m)) for m in (mdp, tiny))
        optimum = bracket.lower
        if shortfall(bracket.lower, bracket.upper) > ACCURACY:
            optimum = max(optimum, *isolated(ladder.polish, peers.CLARABEL, program, options.cap))
            own.error = shortfall(bracket.lower, optimum)

        best, finishers = math.inf, []
        for peer, start in field:
            cap = min(options.cap, max(CAP * best, LEAST_CAP))
            terms = ladder.Terms(optimum, cap, max(NEAR * best, BRIEF), start)
            runs = _runs(peer, warm_up, program, terms)
            if min(run.error or 0 for run in runs) < shortfall(bracket.upper, optimum) - 1e-8:
                raise AssertionError(f"{peer.name} beat teamrl's upper bound in {job}.")
            if (counted := count(runs)).reached:
                best = min(best, counted.seconds)
                finishers.append((counted.seconds, peer, counted.tolerance or start))
            for run in runs:
                yield labelled(replace(run, states=own.states, teams=own.teams), job)
        if seed == 0:
            finishers.sort(key=lambda entry: entry[0])
            near = max(NEAR * best, BRIEF)
            field = [(peer, start) for seconds, peer, start in finishers if seconds <= near]


def _runs(peer: Peer, tiny: Program, program: Program, terms: ladder.Terms) -> list[Run]:
    runs: list[Run] = []
    try:
        for run in isolated(ladder.climb, peer, tiny, program, terms):
            runs.append(run)
    except TimeoutError:
        runs.append(Run(solver=peer.name, status="capped", counted=False, seconds=terms.cap))
    except JobError as error:
        print(f"{peer.name} failed: {error}", file=sys.stderr)
        runs.append(Run(solver=peer.name, status="failed", counted=False))
    return runs


def count(runs: list[Run]) -> Run:
    """Mark the run that stands for a peer: its fastest accurate one, or else its longest."""
    accurate = [run for run in runs if run.reached]
    chosen = min(accurate or runs, key=lambda run: run.seconds if accurate else -run.seconds)
    chosen.counted = True
    return chosen
