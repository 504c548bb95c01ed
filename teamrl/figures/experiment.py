"""Tune a method over the paper's grid, then trace the error of its averaged iterates."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from teamrl import saddle
from teamrl.figures.instance import Instance
from teamrl.saddle.state import Method

SOLVERS = ("ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l", "egmm")
BETAS = (0.0, 0.2)
GRID = (1.0, 10.0, 100.0, 1000.0)
TOLERANCE = 1e-6

Tick = Callable[[], object]
Choice = tuple[float, ...]


class Effort(NamedTuple):
    """Iterations: of each round of tuning, which keeps its best quarter, and of the curve."""

    rounds: tuple[int, ...]
    curve: int

    @property
    def steps(self) -> int:
        return sum(self.rounds) * len(BETAS) + self.curve


def budget(solver: str, quick: bool) -> Effort:
    # An exact step costs as much as fifty of the others.
    if is_exact(solver):
        return Effort((4, 20), 150) if quick else Effort((50, 250, 1000), 10_000)
    if not quick:
        return Effort((1000, 3000), 10_000)
    return Effort((700,), 1500) if solver == "egmm" else Effort((200,), 600)


@dataclass(frozen=True)
class Curve:
    figure: str
    beta: float
    solver: str
    parameters: dict[str, float]
    iterations: list[int]
    seconds: list[float]
    errors: list[float]


def is_exact(solver: str) -> bool:
    return solver.endswith("admm")


def parameter_names(solver: str) -> tuple[str, ...]:
    if solver == "egmm":
        return "sigma_x", "sigma_y", "sigma_lambda"
    return "penalty", "proximal", "y_proximal"


def plain_method(solver: str, choices: Sequence[Choice]) -> Method:
    """The paper's method, as a batch with one run for each choice of its three parameters."""
    grids: list[Any] = [saddle.Grid(column) for column in zip(*choices, strict=True)]
    if solver == "egmm":
        return saddle.EGMM.plain(*grids)
    family = saddle.SSGADMM if solver.startswith("ssg") else saddle.SEGADMM
    return family(*grids, linearised=not is_exact(solver), restarts=False, tolerance=TOLERANCE)


def tune(instance: Instance, solver: str, beta: float, rounds: Sequence[int], tick: Tick) -> Choice:
    """The point of the grid whose worst error in the second half of the last round is least.

    The error passes through 0 whenever the gap changes sign, so one reading would reward luck.
    """
    choices: list[Choice] = list(itertools.product(GRID, repeat=3))
    problem = instance.problem(beta, separate=is_exact(solver))
    for iterations in rounds:
        method = plain_method(solver, choices)
        state = method.init(problem)
        errors = np.zeros(len(choices))
        for share in (0.55, 0.7, 0.85, 1.0):
            _advance(method, problem, state, round(share * iterations), tick)
            point = problem.split(state.average)
            pairs = zip(point.x, point.y, strict=True)
            errors = np.maximum(errors, [instance.error(beta, mu, y) for mu, y in pairs])
        ranking = np.argsort(errors, kind="stable")
        choices = [choices[i] for i in ranking[: math.ceil(len(choices) / 4)]]
    return choices[0]


def trace(figure: str, instance: Instance, solver: str, effort: Effort, tick: Tick) -> list[Curve]:
    """One tuned curve for each β. They run as one batch, and so share their times."""
    choices = [tune(instance, solver, beta, effort.rounds, tick) for beta in BETAS]
    names = parameter_names(solver)
    curves = [
        Curve(figure, beta, solver, dict(zip(names, choice, strict=True)), [], [], [])
        for beta, choice in zip(BETAS, choices, strict=True)
    ]
    betas = torch.tensor(BETAS, dtype=torch.float64)[:, None]
    problem = instance.problem(betas, separate=is_exact(solver))
    method = plain_method(solver, choices)
    state, seconds = method.init(problem), 0.0
    for mark in _marks(effort.curve):
        began = time.perf_counter()
        _advance(method, problem, state, mark, tick)
        seconds += time.perf_counter() - began
        point = problem.split(state.average)
        for curve, mu, y in zip(curves, point.x, point.y, strict=True):
            curve.iterations.append(mark)
            curve.seconds.append(seconds)
            curve.errors.append(instance.error(curve.beta, mu, y))
    return curves


def _advance(
    method: Method, problem: saddle.Problem, state: saddle.State, until: int, tick: Tick
) -> None:
    while state.iteration < until:
        method.step(problem, state)
        tick()


def _marks(last: int) -> list[int]:
    """Twenty iterations a decade, evenly spaced on a logarithmic axis."""
    powers = np.arange(0, 20 * math.log10(last)) / 20
    return sorted({*np.round(10**powers).astype(int).tolist(), last})
