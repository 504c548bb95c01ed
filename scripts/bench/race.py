"""teamrl and the peers on one instance at one β, over the seeds."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace

from . import ladder, ours, peers
from .instances import TINY, Instance, program_of
from .peers import Peer
from .program import ACCURACY, Program, shortfall
from .records import Run
from .section import Options, labelled
from .workers import JobError, forked

CAP = 1.5  # times the fastest peer's time so far
NEAR = 1.3  # a peer within this of the fastest on the first seed runs the later seeds too
LEAST_CAP = 0.3  # seconds; a stall of the machine must not cap a winner
# Of the cap, once a peer has used all of it in vain. Or else every peer would, one after another.
SECOND_CHANCE = 0.25
BRIEF = 0.1  # seconds; times below this are too noisy to rule a peer out


class Standings:
    """The times to beat on one model: the fastest peer's, or for a yardstick its own variants'."""

    def __init__(self, yardstick: str | None) -> None:
        self.yardstick = yardstick
        self.finishers: list[tuple[float, Peer, float]] = []  # with the tolerance that sufficed
        self.outlasted = False  # whether the model has outlasted some peer's cap

    def best(self, peer: Peer) -> float:
        apart = peers.maker(peer.name) == self.yardstick
        times = [
            seconds
            for seconds, other, _ in self.finishers
            if not apart or peers.maker(other.name) == self.yardstick
        ]
        return min(times, default=math.inf)

    def cap(self, peer: Peer, most: float) -> float:
        if self.outlasted and not self.finishers and peers.maker(peer.name) != self.yardstick:
            return SECOND_CHANCE * most
        return min(most, max(CAP * self.best(peer), LEAST_CAP))

    def near(self, peer: Peer) -> float:
        return max(NEAR * self.best(peer), BRIEF)

    def contenders(self) -> list[tuple[Peer, float]]:
        ranked = sorted(self.finishers, key=lambda entry: entry[0])
        return [(peer, start) for seconds, peer, start in ranked if seconds <= self.near(peer)]


def race(instance: Instance, beta: str, options: Options, time_limit: float) -> Iterator[Run]:
    field = [(peer, peer.start) for peer in peers.entrants(instance, beta)] * options.peers
    for seed in range(options.seeds):
        job = ours.Job(instance, beta, seed, time_limit)
        [(own, bracket)] = forked(ours.MODULES, ours.solve_and_bracket, job)
        yield labelled(own, job)
        if not field:
            continue
        mdp, tiny = instance.build(seed), replace(TINY, teams=min(instance.teams, 4)).build(0)
        program, warm_up = (program_of(m, beta) for m in (mdp, tiny))
        optimum = bracket.lower
        if shortfall(bracket.lower, bracket.upper) > ACCURACY:
            polish = (ladder.polish, peers.CLARABEL, program, options.cap)
            optimum = max(optimum, *forked(peers.CLARABEL.modules, *polish))
            own.error = shortfall(bracket.lower, optimum)

        standings = Standings(peers.CLARABEL.name if beta in instance.against_clarabel else None)
        for peer, start in field:
            cap = standings.cap(peer, options.cap)
            terms = ladder.Terms(optimum, cap, standings.near(peer), start)
            runs = _runs(peer, warm_up, program, terms)
            if min(run.error or 0 for run in runs) < shortfall(bracket.upper, optimum) - 1e-8:
                raise AssertionError(f"{peer.name} beat teamrl's upper bound in {job}.")
            if (counted := count(runs)).reached:
                standings.finishers.append((counted.seconds, peer, counted.tolerance or start))
            standings.outlasted |= counted.status == "capped"
            for run in runs:
                yield labelled(replace(run, states=own.states, teams=own.teams), job)
        if seed == 0:
            field = standings.contenders()


def _runs(peer: Peer, tiny: Program, program: Program, terms: ladder.Terms) -> list[Run]:
    runs: list[Run] = []
    try:
        for run in forked(peer.modules, ladder.climb, peer, tiny, program, terms):
            runs.append(run)
    except TimeoutError:
        runs.append(Run(solver=peer.name, status="capped", counted=False, seconds=terms.cap))
    except JobError as error:
        print(f"{peer.name} failed: {error}", file=sys.stderr)
        runs.append(Run(solver=peer.name, status="failed", counted=False))
    return runs


def count(runs: list[Run]) -> Run:
    """Mark the run that stands for a peer: its fastest accurate one, its failure or its longest."""
    if accurate := [run for run in runs if run.reached]:
        chosen = min(accurate, key=lambda run: run.seconds)
    else:
        chosen = max(runs, key=lambda run: (run.status == "failed", run.seconds))
    chosen.counted = True
    return chosen
