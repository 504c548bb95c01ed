"""What `learn` and its peers earn after so many steps, and what a long run costs and proves."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import games, learners, tables
from .instances import Instance
from .records import OURS, Run, pick
from .section import Options, Section

SEEDS, QUICK_STEPS = 10, 300
LONG, LONG_STEPS, CHECK_EPISODES, SIMULATOR = "learn-long", 1_000_000, 1000, "simulator"
GATHERING, GATHERING_RANGE = "resource-gathering-v0", [(-1, 0), (0, 1), (0, 1)]
TIME_FLOOR, FLOOR_SLACK = -10, 1e-5


@dataclass(frozen=True)
class Case:
    """The peers try each of `weights`, which by default are equal. `optimum` is of `judge`."""

    game: str
    steps: int
    objective: str
    optimum: float
    judge: Callable[[np.ndarray], Any]
    welfare: str = "utilitarian"
    weights: tuple[tuple[float, ...], ...] = ()
    floored: bool = False


def _treasure(returns: np.ndarray) -> float:
    return float(returns[0]) if returns[1] >= TIME_FLOOR - FLOOR_SLACK else 0.0


def _nash(returns: np.ndarray) -> float:
    return float(returns.prod() ** (1 / len(returns)))


# Equal weights, and more on each team in turn.
_TILTED = ((1.0,) * 6, *map(tuple, 1 + np.eye(6)))
_SEA, _TREE = "deep-sea-treasure-v0", "fruit-tree-v0"
CASES = {
    "learn-sea": Case(_SEA, 3000, "the sum", 6.38725688, np.sum),
    "learn-sea-floor": Case(
        *(_SEA, 3000, "treasure, with time ≥ −10", 15.8013526, _treasure),
        weights=((1, 0.4), (1, 0.6), (1, 0.8), (1, 1)),
        floored=True,
    ),
    "learn-tree": Case(_TREE, 3000, "max-min", 3.61249951, np.min, "max-min", _TILTED),
    "learn-tree-nash": Case(_TREE, 3000, "Nash", 3.656166, _nash, "nash", _TILTED),
    "learn-lake": Case("FrozenLake-v1", 20_000, "one team", 0.542025932, np.sum),
    "learn-gathering": Case(GATHERING, 50_000, "the sum", 1.68588639, np.sum),
}


def _ours(case: Case, steps: int, seed: int) -> learners.Policy:
    import teamrl
    from teamrl import constraints, welfare

    aim: dict[str, Any] = {"welfare": case.welfare}
    if case.floored:
        floor = constraints.Floor(1, TIME_FLOOR)
        aim = {"welfare": welfare.Utilitarian([1, 0]), "constraints": [floor]}
    learnt = teamrl.learn(games.make(case.game), steps=steps, check_episodes=0, seed=seed, **aim)
    return learnt.probabilities


def _measure(instance: Instance, options: Options) -> Iterator[Run]:
    if instance.name == LONG:
        yield from _long(QUICK_STEPS if options.quick else LONG_STEPS)
        return
    case = CASES[instance.name]
    steps, seeds = (QUICK_STEPS, 1) if options.quick else (case.steps, SEEDS)
    table = games.table(case.game)

    def judged(solver: str, setting: str, train: Callable[[int], learners.Policy]) -> list[Run]:
        runs = []
        for seed in range(seeds):
            began, policy = time.perf_counter(), train(seed)
            run = Run("", instance.name, "0", seed, solver, setting, "finished", iterations=steps)
            run.seconds = time.perf_counter() - began
            run.error = 1 - float(case.judge(table.returns(policy))) / case.optimum
            runs.append(run)
        return runs

    def of_peer(peer: learners.Learner, weights: Any, setting: dict[str, Any]) -> list[Run]:
        y = np.array(weights, float)
        return judged(
            peer.name,
            " ".join(f"{name}={value}" for name, value in setting.items()) + f" on {y}",
            lambda seed: peer.train(games.make(case.game), y, steps, seed, **setting),
        )

    yield from judged(OURS, "", lambda seed: _ours(case, steps, seed))
    for peer in learners.ALL if options.peers else ():
        if peer.installed:
            every = case.weights or [np.ones(table.rewards.shape[-1])]
            tried = [of_peer(peer, y, setting) for y in every for setting in peer.settings]
            yield from min(tried, key=lambda runs: (_shortfall(runs), _shortfall(runs, max)))


def _long(steps: int) -> Iterator[Run]:
    """Learning is timed with its bounds but with no check episodes, which are steps too."""
    import teamrl

    env, actions = games.make(GATHERING), np.random.default_rng(0).integers(4, size=steps).tolist()
    env.reset(seed=0)
    began = time.perf_counter()
    for action in actions:
        if any(env.step(action)[2:4]):
            env.reset()
    alone, began = time.perf_counter() - began, time.perf_counter()
    aim: dict[str, Any] = {"welfare": "utilitarian", "return_range": GATHERING_RANGE}
    learnt = teamrl.learn(env, steps=steps, check_episodes=0, **aim)
    seconds, episodes = time.perf_counter() - began, min(CHECK_EPISODES, steps // 100)
    learnt = teamrl.learn(env, steps=steps, check_episodes=episodes, resume=learnt, **aim)
    gap = 1 - learnt.lower_bound / learnt.upper_bound
    for solver, took in ((OURS, seconds), (SIMULATOR, alone)):
        yield Run("", LONG, "0", 0, solver, "", "finished", True, took, iterations=steps, gap=gap)


def _shortfall(runs: list[Run], of: Callable[[list[float]], float] = statistics.median) -> float:
    return of([run.error or 0.0 for run in runs])


def _share(runs: list[Run]) -> str:
    if not runs:
        return tables.NONE
    return f"{1 - _shortfall(runs):.1%} ({1 - _shortfall(runs, max):.1%})"


def _render(runs: list[Run]) -> str:
    names, rows = [OURS, *(peer.name for peer in learners.ALL)], []
    for name, case in CASES.items():
        if own := pick(runs, instance=name, solver=OURS):
            shares = [_share(pick(runs, instance=name, solver=solver)) for solver in names]
            rows.append([case.game, case.objective, tables.whole(own, "iterations"), *shares])
    text = tables.table(["Game", "Objective", "Steps", *names], rows)
    if long := pick(runs, instance=LONG):
        own_run, alone = long
        text += (
            f"\n\nOn resource-gathering, {own_run.iterations:,} steps take "
            f"{tables.figure(own_run.seconds)} s, which is "
            f"{tables.figure(own_run.seconds / alone.seconds, 2)} times the simulator's own time "
            f"under random actions. The two bounds then differ by {own_run.gap:.1%}."
        )
    return text


SECTION = Section(
    "learning", [Instance(name, "game", 0) for name in (*CASES, LONG)], _measure, _render
)
