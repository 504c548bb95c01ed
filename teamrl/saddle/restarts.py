"""Adaptive restarts, and the rebalancing of the weights that goes with them.

The rules are those of PDLP (Applegate et al., 2021), with four groups of variables for its two
and the length of a proximal gradient step as the measure of progress.
"""

import math

import torch
from torch import Tensor

from teamrl.saddle.problem import Problem
from teamrl.saddle.state import State

PERIOD = 20  # steps between two looks at the residual, each of which costs about three steps
# How many times slower than is safe the multipliers and y may be made, before they only lag.
_SLOWEST, _SLOWEST_Y = 10.0, 30.0
# PDLP's three reasons to restart: the residual has fallen to this share; or to this share, and now
# rises; or the average has lasted this share of the run.
_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36
_LARGEST_CHANGE = math.log(30)  # of a weight at one restart, since one period can mislead
_STRAIGHT = 0.2  # a group that strayed from a steady line by less than this share went straight
_RELEASE = 1.0  # by which the logarithm of such a group's weight then falls
_STILL = 1e-26  # a squared relative move that is only rounding


def steps(problem: Problem, state: State, z: Tensor, field: Tensor) -> Tensor:
    """The inverse of the diagonal proximal matrix at z, where F is `field`."""
    step = state.step / state.metric(problem)
    if problem.coupling is None or problem.coupling.curvature is None:
        return step
    point, along_x, push = problem.split(z), problem.split(step).x, problem.split(field).x
    curvature = problem.curvature(point.x, point.y)
    assert curvature is not None
    if (box := problem.x.box) is not None:
        # A function grows steeper towards the edge, so a step may go only half the way there.
        room = torch.where(push > 0, point.x - box.lower, box.upper - point.x)
        curvature = curvature + torch.where((room > 0) & (curvature > 0), 2 * push.abs() / room, 0)
    along_x.div_(1 + along_x * curvature)
    return step


def residual(problem: Problem, state: State, z: Tensor) -> float:
    """How far one proximal gradient step moves z, for each unit of step. It is 0 at a solution."""
    field = problem.field(z)
    step = steps(problem, state, z, field)
    change = problem.descend(z, field, step) - z
    return math.sqrt(problem.total(change**2 / step) / state.step)


def better_point(problem: Problem, state: State) -> tuple[Tensor, float]:
    """The average or the last iterate, whichever has the smaller residual, and that residual."""
    points = problem.project(state.average), state.point
    pairs = [(z, residual(problem, state, z)) for z in points]
    return min(pairs, key=lambda pair: pair[1])


def restart_if_due(problem: Problem, state: State, rebalance: bool = True) -> bool:
    """Begin a new average if the residual has fallen enough, or the old one has grown too long."""
    age = state.iteration - state.restarted_at
    if age % PERIOD:
        return False
    point, now = better_point(problem, state)
    stalled = state.last_residual < now <= _NECESSARY * state.anchor_residual
    state.last_residual = now
    fallen = now <= _SUFFICIENT * state.anchor_residual
    if not (fallen or stalled or age >= _ARTIFICIAL * state.iteration):
        return False
    if rebalance:
        state.weights = _rebalanced(problem, state, point)
        _quicken_y(problem, state, point)
        quicken_multipliers(problem, state)
    state.point = state.anchor = point
    state.drift, state.mass = torch.zeros_like(point), 0.0
    state.restarted_at = state.iteration
    state.anchor_residual, state.last_residual = residual(problem, state, point), math.inf
    return True


def quicken_multipliers(problem: Problem, state: State) -> None:
    """Lower σ_λ to _SLOWEST·‖A‖²/σ_x, and σ_μ likewise: any more makes no step safer."""
    weights = state.weights.clone()
    sides = (problem.x, 0, state.lipschitz_xx), (problem.y, 2, 0.0)
    for side, group, curvature in sides:
        if norm := (1.0 if state.scaled else side.norm):
            sigma = float(weights[group]) / state.step + curvature
            weights[group + 1].clamp_(max=_SLOWEST * norm**2 / sigma * state.step)
    state.weights = weights
    state.cache.clear()


def _quicken_y(problem: Problem, state: State, point: Tensor) -> None:
    """Keep σ_y within a fixed multiple of what the secants since the anchor call for.

    A slow y moves little, and without this limit would be made slower for it.
    """
    if not problem.y.size:
        return
    moves = torch.stack([point] * 3)
    for row, group in ((1, 0), (2, 2)):
        problem.split(moves[row])[group].copy_(problem.split(state.anchor)[group])
    here, other_x, other_y = (problem.field(z) for z in moves)
    moved = problem.totals((point - state.anchor) ** 2 * state.scale).tolist()
    by_x, by_y = (
        problem.totals((f - here) ** 2 / state.scale).tolist() for f in (other_x, other_y)
    )
    if moved[2] == 0:
        return
    crossed = max(by_y[0] / moved[2], by_x[2] / moved[0] if moved[0] else 0.0)
    sigma_x, _, _, sigma_mu = (state.weights / state.step).tolist()
    most = _SLOWEST_Y * crossed / (sigma_x + state.lipschitz_xx)
    most += _SLOWEST * (math.sqrt(by_y[2] / moved[2]) + by_y[3] / moved[2] / sigma_mu)
    if 0 < most < math.inf:
        state.weights = state.weights.clone()
        state.weights[2].clamp_(max=most * state.step)


def _rebalanced(problem: Problem, state: State, point: Tensor) -> Tensor:
    """Weights halfway, in logarithms, to those under which all groups moved equally far."""
    metric = state.metric(problem)
    last, mean = state.point - state.anchor, state.average - state.anchor
    vectors = torch.stack([point - state.anchor, point, last, last - 2 * mean])
    moved, size, reach, deviation = problem.totals(vectors**2 * metric).T
    # A group that stood still, as y does in a corner of its set, says nothing about its weight.
    telling = moved > _STILL * size
    if telling.sum() < 2 or not moved.isfinite().all():
        return state.weights
    change = (moved[telling].log().mean() - moved.log()) / 2
    # A group that went straight on at one speed was held back by its weight. Raising that weight
    # because the group moved little would end by freezing it.
    change = torch.where(deviation < _STRAIGHT**2 * reach, change.clamp(max=0) - _RELEASE, change)
    change = torch.where(telling, change - change[telling].mean(), 0.0)
    return state.weights * change.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE).exp()
