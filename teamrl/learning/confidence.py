"""What experience allows each pair's outcomes to be, at every sample size at once."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from teamrl.learning.experience import Tally
from teamrl.learning.ranges import Limits
from teamrl.learning.task import Task

NOVELTY = 0.5  # θ of the predictor: after n visits it gives a new outcome the chance θ/(θ + n)
USUAL_PAIRS = 100  # the j-th pair gets the share c/((j + c − 1)(j + c)) of the error, for this c
BETS = 0.9 * 0.5 ** np.arange(14)  # shares of the wealth, for a reward's mean
SETTLED = 1e-4  # of the returns' size: what more sweeps could still take off
MOST_SWEEPS, MOST_WORK = 3000, 3e8  # for one bound; the second counts outcomes
TINY = 1e-12  # of the values' size


class OutcomeSets:
    """For each row, the distributions p with Σ (nₓ − 1) log pₓ ≥ log q + log `error`.

    There x is an outcome that came nₓ times, and q the chance that a Chinese restaurant process
    gave the row's whole sequence. An outcome is a row of `labels`, whose first entry is its row.
    """

    def __init__(self, labels: np.ndarray, counts: np.ndarray, rows: int, error: float) -> None:
        _, first, same = np.unique(labels, axis=0, return_index=True, return_inverse=True)
        counts, row = np.bincount(same.ravel(), counts), labels[first, 0].astype(np.int64)
        visits, kinds = np.bincount(row, counts, rows), np.bincount(row, minlength=rows)
        log_q = kinds * math.log(NOVELTY) + np.bincount(row, gammaln(counts), rows)
        log_q -= gammaln(NOVELTY + visits) - gammaln(NOVELTY)
        repeated, repeats = counts > 1, visits - kinds
        self.outcomes, self.kinds = first[repeated], len(counts)  # those that the sets speak of
        self.rows, self._row = np.unique(row[repeated], return_inverse=True)
        self._share = (counts[repeated] - 1) / repeats[row[repeated]]
        fit = self._sums(self._share * np.log(self._share))
        self._radius = fit - (log_q[self.rows] + math.log(error)) / repeats[self.rows]

    def most(self, worth: np.ndarray, top: float) -> np.ndarray:
        """For each of `rows`, the most mean worth in its set, if other outcomes are worth `top`.

        For any ν above `top`, that is at most ν − e^(−radius) · the geometric mean of ν − worth.
        The best ν is about a deviation over the root of twice the radius above the mean.
        """
        short = np.maximum(top - worth, 0)
        tiny = TINY * (abs(top) + short.max(initial=0)) + 1e-300
        mean = self._sums(self._share * short)
        variance = self._sums(self._share * (short - mean[self._row]) ** 2)
        above = (
            np.maximum(np.sqrt(variance / (2 * self._radius)) - mean, variance / (mean + tiny))
            + tiny
        )
        logs = self._sums(self._share * np.log(above[self._row] + short))
        return np.minimum(top + above - np.exp(logs - self._radius) + tiny, top)

    def _sums(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self._row, x, len(self.rows))


class Confidence:
    """All that follows holds together, but for the chance `task.error`."""

    def __init__(self, tally: Tally, task: Task) -> None:
        self._tally, self._task = tally, task
        self.limits = task.returns.of(tally.team_names)
        # The start counts as a pair. Each gets the last one's share, so their order is no matter.
        pairs, size = tally.streams + 1, tally.allowed.size
        error = task.error * USUAL_PAIRS / (pairs + USUAL_PAIRS - 1) / (pairs + USUAL_PAIRS)
        self._first = np.flatnonzero(tally.starts)
        firsts = np.column_stack([0 * self._first, self._first])
        self._starts = OutcomeSets(firsts, np.ceil(tally.starts[self._first]), 1, error)
        labels = np.column_stack([tally.pair, tally.next, tally.reward])
        self._whole = OutcomeSets(labels, tally.count, size, error / 2)
        # A noisy reward never repeats, so it is also bounded apart from the move.
        self._moves = OutcomeSets(labels[:, :2], tally.count, size, error / 4)
        self._last = None if tally.spare is None else Confidence(tally.spare, task)
        self._noisy = self._moves.kinds < self._whole.kinds
        if self._noisy:
            self._means = np.column_stack([tally.mean(column) for column in tally.reward.T])
            self._margins = _margins(tally, self._means, self.limits, task, error / 4)

    @property
    def work(self) -> int:
        """Of one sweep."""
        return len(self._whole.outcomes) + self._tally.allowed.size

    @property
    def start_is_known(self) -> bool:
        return self._tally.exact_start or (self._task.deterministic and len(self._first) == 1)

    def most(
        self, weights: np.ndarray, spent: np.ndarray | None = None, policy: np.ndarray | None = None
    ) -> float:
        """A bound on the weighted return less what is `spent`, of any policy or of this one.

        `spent` is (S, A), and never negative. Every sweep gives a bound, so any number will do.
        """
        tally, criterion, top = self._tally, self._task.criterion, self.limits.top(weights)
        if not top < math.inf:
            return math.inf
        backup = self._backup(weights, top)
        barred = np.where(tally.allowed, 0.0, -np.inf)
        values = np.zeros(len(tally.allowed) + 1)  # the last is the end's

        def swept(table: np.ndarray | None, last: bool = False) -> np.ndarray:
            worth = backup(values)
            if last and self._last is not None:
                worth = np.minimum(worth, self._last._backup(weights, top)(values))
            worth = worth.reshape(barred.shape) - (0 if spent is None else spent)
            return (worth + barred).max(1) if table is None else (worth * table).sum(1)

        if criterion.horizon is not None:
            for step in reversed(range(criterion.horizon)):
                values[:-1] = swept(
                    None if policy is None else policy[step], step + 1 == criterion.horizon
                )
            return self._at_the_start(values, top)
        values[:-1] = top
        for _ in range(int(min(MOST_SWEEPS, 1 + MOST_WORK / self.work))):
            lowered = np.minimum(swept(policy), values[:-1])
            fall, values[:-1] = (values[:-1] - lowered).max(), lowered
            still = fall / max(1 - criterion.discount, 1 / MOST_SWEEPS)
            if still <= SETTLED * np.abs(lowered[self._first]).max():
                break
        return self._at_the_start(values, top)

    def _backup(self, weights: np.ndarray, top: float) -> Callable[[np.ndarray], np.ndarray]:
        """From the states' values to each pair's, neither of which can be above `top`."""
        tally, discount, whole, moves = (
            self._tally,
            self._task.criterion.discount,
            self._whole,
            self._moves,
        )
        paid = tally.weighted(weights)
        rewards, later, moved = (
            paid[whole.outcomes],
            tally.next[whole.outcomes],
            tally.next[moves.outcomes],
        )
        if self._noisy:
            on = tally.weights_of(weights, moves.rows)
            margins = np.where(on == 0, 0, self._margins[moves.rows])
            most_paid = (self._means[moves.rows] * on + margins * np.abs(on)).sum(1)

        def backup(values: np.ndarray) -> np.ndarray:
            worth = np.full(tally.allowed.size, top)
            if self._task.deterministic:
                worth[tally.pair] = np.minimum(paid + discount * values[tally.next], top)
                return worth
            worth[whole.rows] = whole.most(rewards + discount * values[later], top)
            if self._noisy:
                apart = most_paid + discount * moves.most(values[moved], max(top, 0))
                worth[moves.rows] = np.minimum(worth[moves.rows], apart)
            return worth

        return backup

    def _at_the_start(self, values: np.ndarray, top: float) -> float:
        if self.start_is_known:
            return float(self._tally.starts @ values[:-1] / self._tally.starts.sum())
        found = self._starts.most(values[self._first[self._starts.outcomes]], top)
        return float(found[0]) if len(found) else top


def _margins(
    tally: Tally, means: np.ndarray, limits: Limits, task: Task, error: float
) -> np.ndarray:
    """How far each pair's true mean reward can be from `means`, on either side.

    A bet of λ on a mean d too high wins at least n(λd − ψ(d² + variance)) in the logarithm, in
    units of the reward's range, where ψ = −log(1 − λ) − λ.
    """
    ends = limits.of_rewards(task.criterion.discount)
    width = (ends.high - ends.low)[None]
    if tally.teams is not None:
        width = width[0, tally.teams].repeat(tally.allowed.shape[1])[:, None]
    width = np.maximum(width, 1e-300)
    deviations = (tally.reward - means[tally.pair]) ** 2
    variance = np.column_stack([tally.mean(column) for column in deviations.T]) / width / width
    needed = math.log(2 * means.shape[1] * len(BETS) / error) / tally.visits.clip(1)[:, None]
    least = np.full(means.shape, np.inf)
    for bet in BETS:
        psi = -math.log1p(-bet) - bet
        constant = psi * variance + needed
        room = bet**2 - 4 * psi * constant
        least = np.minimum(
            least, np.where(room < 0, np.inf, 2 * constant / (bet + np.sqrt(np.abs(room))))
        )
    return least * width
