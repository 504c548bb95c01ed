"""Optimistic exploration of the reward that the welfare's prices pose.

The prices come from the fitted model, so they weigh the teams that are behind. If no optimistic
policy earns more at those prices than the fit's, then by duality the fit's is optimal. No bound
rests on anything here.
"""

import math
from typing import NamedTuple

import numpy as np

from teamrl.core.linalg.sparse import host
from teamrl.core.model import TeamMDP
from teamrl.learning.experience import Experience, Tally
from teamrl.learning.fitting import Fit
from teamrl.learning.playing import PAUSE, Choose, Player
from teamrl.learning.task import Task
from teamrl.utilities.functions import autograd_allowed

MOST_DISCOUNT = 0.999  # in a plan, so that it does not put off what it could do now
LEAST_WEIGHT = 1e-4  # of the largest: a smaller one is a solver's noise
STEEPEST = 3  # times the largest reward: an entropy's slope at an unused pair is huge
LEAST_DEPTH, MOST_DEPTH = 20, 300  # steps that a plan looks ahead, unless there are more states
# Optimism, as the logarithm of one over a chance. It starts low, so that the search spreads, and
# grows by 1 for every so many visits to the mean pair, up to about what the upper bound allows.
LEAST_OPTIMISM, VISITS_AN_OPTIMISM, MOST_OPTIMISM = 0.3, 100, 16
# Of the root of a state's visits. An action with fewer tries gets another, whatever the plan says:
# optimism about its neighbours can hide for long an action whose first outcome was unlucky.
NEGLECTED = 0.3
DENSE = 40_000  # entries; NumPy's product with a smaller table beats SciPy's sparse one
TIE = 1e-9  # of the values: the noise that breaks ties


class Aim(NamedTuple):
    """Weights by team name, and what costs and curvature add to the first states' rewards."""

    weights: dict[object, float]
    more: np.ndarray


def aim_of(fit: Fit, task: Task) -> Aim:
    prices, problem, model = fit.solved.end.prices, fit.solved.problem, fit.model
    weights, spent = fit.priced(prices)
    size, more = max(weights.max(), 0) or 1.0, -spent
    weights = np.where(weights < LEAST_WEIGHT * size, 0, weights)
    if fit.as_asked and not task.linear:
        counted, teams = (
            problem.model.counted,
            np.pad(weights, (0, problem.n_outcomes - len(weights))),
        )
        with autograd_allowed():
            tangent = problem.tangent(fit.solved.best.occupancy(problem.model))
        gradient = problem.model.fold(problem.weighted_gradient(tangent, teams))
        copies = problem.model.fold(problem.model.rewards.new_ones(problem.model.n_pairs))
        slopes = np.nan_to_num(host(counted.table(gradient / copies)))
        linear = sum(
            y * model.membership.rewards_of(i) * _own(model, i) for i, y in enumerate(weights)
        )
        reached = host(counted.table(copies)) > 0
        limit = STEEPEST * size * (model.membership.largest_reward or 1.0)
        more = more + ((slopes - linear) * reached).clip(-limit, limit)[: len(more)]
    return Aim(dict(zip(model.team_names, weights / size, strict=True)), more / size)


def _own(model: TeamMDP, team: int) -> np.ndarray | float:
    return 1.0 if model.membership.shares_states else (model.teams == team)[:, None]


class Explorer:
    """It tries each action once where it is, and otherwise follows its last plan."""

    def __init__(self, task: Task, player: Player, rng: np.random.Generator, limit: int) -> None:
        """`limit` is the step at which an episode is expected to be truncated."""
        self._task, self._player, self._rng, self._limit = task, player, rng, limit
        self._experience: Experience = player.experience
        self.aim, self.work = Aim({}, np.zeros((0, len(player.experience.actions)))), 0
        self._untried: list[list[int]] = []
        self._actions = np.zeros((1, 0), np.int32)  # by the steps left, less 1, and the state
        self._allowance: list[int] = []  # visits to each pair, after which the plan is stale

    @property
    def limit(self) -> int:
        return min(self._player.time_limit or self._limit, self._player.most_steps)

    def chooser(self, patient: bool) -> Choose:
        """Where its plan is stale it pauses, or if `patient` acts at random."""
        untried, allowance, states = self._untried, self._allowance, self._experience.states
        plan, (depth, planned) = self._actions.data, self._actions.shape
        limit, count, rng = self.limit, len(self._experience.actions), self._rng

        def choose(state: int, time: int) -> int:
            while state >= len(untried):
                untried.append(rng.permutation(states[len(untried)].allowed).tolist())
            while untried[state]:
                if (action := untried[state].pop()) in states[state].allowed:
                    return action
            if state < planned:
                left = limit - time
                action = plan[(left if 0 < left < depth else depth) - 1, state]
                if allowance[pair := state * count + action] > 0:  # so it was tried, and is allowed
                    allowance[pair] -= 1
                    return action
            allowed = states[state].allowed
            return allowed[int(rng.random() * len(allowed))] if patient else PAUSE

        return choose

    def plan(self, tally: Tally) -> None:
        """Backward induction, in which an untried action leads to the best reward for ever."""
        (size, count), visits, player = tally.allowed.shape, tally.visits, self._player
        discount = min(self._task.criterion.discount, MOST_DISCOUNT)
        depth = max(LEAST_DEPTH, 2 * player.longest, 2 * player.time)
        depth = min(depth, self.limit, max(MOST_DEPTH, size))
        weights = np.array([self.aim.weights.get(team, 1.0) for team in tally.team_names])
        paid = tally.weighted(weights)
        rewards = tally.mean(paid)
        noise = tally.mean((paid - rewards[tally.pair]) ** 2)
        rewards[: self.aim.more.size] += self.aim.more.ravel()
        scale = max(np.abs(paid).max(), np.abs(rewards).max()) or 1.0
        best = max(paid.max(), rewards.max(), 0) + scale

        optimism = LEAST_OPTIMISM + visits.sum() / np.count_nonzero(visits) / VISITS_AN_OPTIMISM
        radius = min(optimism, MOST_OPTIMISM) / visits.clip(1) * (not self._task.deterministic)
        unseen, untried = -np.expm1(-radius), np.flatnonzero(tally.untried)
        stated = self._task.returns.of(tally.team_names).top(weights)
        shift = np.where(
            tally.allowed.ravel(), TIE * scale * self._rng.random(size * count), -np.inf
        )
        moves = tally.moves[:, :size]
        moves = moves.toarray() if size * size * count <= DENSE else moves

        # The columns: optimistic values, their squares, and the values with no optimism.
        values, ceiling = np.zeros((size, 3)), 0.0
        if self._task.criterion.horizon:  # an untried last step must be worth the whole way to it
            ceiling = 2 * depth * scale / max(discount**depth, LEAST_WEIGHT)
        self._actions, first = np.empty((depth, size), np.int32), np.arange(size) * count
        for left in range(depth):
            mean, square, plain = (moves @ values).T
            worth, plain = rewards + discount * mean, rewards + discount * plain + shift
            spread = noise + discount**2 * np.maximum(square - mean * mean, 0)
            values[:, 2] = plain.reshape(size, count).max(1)
            ceiling = best + discount * ceiling
            top = stated if stated < math.inf else max(values[:, 2].max(), 0) + best
            worth += np.sqrt(2 * radius * spread) + unseen * np.maximum(top - worth, 0)
            np.minimum(worth, (1 - 2 * TIE) * ceiling, out=worth)
            worth[untried] = ceiling
            worth += shift
            self._actions[left] = chosen = worth.reshape(size, count).argmax(1)
            values[:, 0] = worth[first + chosen]
            values[:, 1] = values[:, 0] ** 2

        self._allowance = visits.astype(int).tolist()
        self._untried = [[] for _ in range(size)]
        fair = NEGLECTED * np.sqrt(visits.reshape(size, count).sum(1)).repeat(count)
        owed = tally.allowed.ravel() & (visits <= fair * (not self._task.deterministic))
        for pair in self._rng.permutation(np.flatnonzero(owed)).tolist():
            self._untried[pair // count].append(pair % count)
        self.work = depth * (tally.moves.nnz + size * count) + len(tally.pair)
