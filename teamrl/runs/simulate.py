"""Monte Carlo returns of a policy, a check that shares nothing with exact evaluation."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import stdtrit

from teamrl.core import copies
from teamrl.core.model import TeamMDP

CONFIDENCE = 0.95
_TAIL = 1e-7  # an episode ends once the discount has fallen to this
_MAX_STEPS = 200_000
LONG_RUN = 10_000  # the moves of a run under the long-run average
_CELLS = 2**22  # episodes times teams in one batch


@dataclass(frozen=True)
class Returns:
    """Each team's mean return, and the half-width of its confidence interval.

    No episode was allowed more than `steps` moves. Below discount 1 the interval also covers
    whatever could be earned afterwards. Otherwise it cannot, and `cut_off` counts such episodes.
    """

    mean: np.ndarray
    half_width: np.ndarray
    steps: int
    cut_off: int = 0


class _Rows:
    """Draws a column from each of many rows of a sparse matrix of probabilities."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.starts, self.columns = matrix.indptr, matrix.indices
        self.sums = np.zeros(matrix.nnz + 1)
        np.cumsum(matrix.data, out=self.sums[1:])

    def draw(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        first, end = self.starts[rows], self.starts[rows + 1]
        low, high = self.sums[first], self.sums[end]
        found = np.searchsorted(self.sums, low + rng.random(len(rows)) * (high - low), "right")
        return self.columns[np.minimum(found, end) - 1].astype(np.int64)


class Rollouts:
    """Plays many episodes of an (S, A) or (H, S, A) policy side by side, each on its own clock.

    An episode lasts until the time `end`. Under the long-run average its return is the reward per
    unit of time in a window half that long.
    """

    def __init__(self, mdp: TeamMDP, policy: np.ndarray, end: float) -> None:
        self.mdp, self.start, self.end = mdp, _Rows(sp.csr_array(mdp.initial[None])), end
        self._act = _Rows(sp.csr_array(policy.reshape(-1, mdp.n_actions)))
        self._next, self._by_step = _Rows(mdp.transitions), policy.ndim == 3
        self._durations = mdp.durations if mdp.horizon is None else mdp.step_counts()
        self.unfinished: list[float] = []  # the times at which episodes ran out of moves

    def earn(self, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Each episode's return for each team, over at most `steps` moves."""
        mdp, playing, time = self.mdp, np.arange(count), np.zeros(count)
        earned = np.zeros((count, mdp.n_teams))
        states = self.start.draw(np.zeros(count, np.int64), rng)
        # A late window forgets the start, and a random one keeps no step with a periodic policy.
        opens = self.end * rng.uniform(0.25, 0.5, count) if mdp.average else np.zeros(count)
        closes = opens + (self.end / 2 if mdp.average else self.end)
        for step in range(steps + 1):
            live = ~mdp.terminal[states] & (time < closes[playing])
            playing, states, time = playing[live], states[live], time[live]
            if step == steps or not len(playing):
                break
            worth = (time >= opens[playing]) * 2 / self.end if mdp.average else mdp.discount**time
            rows = states + time.astype(np.int64) * mdp.n_states if self._by_step else states
            actions = self.act(rows, rng)
            time = time + (1 if self._durations is None else self._durations[states, actions])
            states = self.move(earned, playing, states, actions, worth, rng)
        self.unfinished += time.tolist()
        return earned

    def act(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._act.draw(rows, rng)

    def move(
        self,
        earned: np.ndarray,
        playing: np.ndarray,
        states: np.ndarray,
        actions: np.ndarray,
        worth: float | np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Add one move's rewards to the rows `playing` of `earned`, and give the next states."""
        mdp = self.mdp
        mdp.membership.credit(earned, playing, (states, actions), worth)
        return self._next.draw(states * mdp.n_actions + actions, rng)


def returns(
    mdp: TeamMDP,
    policy: np.ndarray,
    episodes: int,
    seed: int = 0,
    kind: type[Rollouts] = Rollouts,
    long_run: float = LONG_RUN,
) -> Returns:
    """Play at least two `episodes` of a `policy` from the model's start distribution.

    `long_run` is the time that each lasts under the average, which has no end of its own.
    """
    if mdp.shares is not None:  # each group plays as many, however small it is
        member, starts = copies.of_one_member(mdp), np.split(mdp.initial, mdp.n_teams)
        each = [
            returns(member.replace(initial=start / share), own, episodes, seed, kind, long_run)
            for start, share, own in zip(
                starts, mdp.shares, np.split(policy, mdp.n_teams, -2), strict=True
            )
        ]
        mean, half_width = np.array([(one.mean[0], one.half_width[0]) for one in each]).T
        return Returns(mean, half_width, each[0].steps, sum(one.cut_off for one in each))
    rng, (end, steps) = np.random.default_rng(seed), _length(mdp, long_run)
    rollouts = kind(mdp, mdp.ranks.own(policy), end)
    mean, squares = np.zeros(mdp.n_teams), np.zeros(mdp.n_teams)
    batch = max(1, _CELLS // mdp.n_teams)
    for done in range(0, episodes, batch):
        count = min(batch, episodes - done)
        earned = rollouts.earn(count, steps, rng)
        shift = earned.mean(0) - mean  # Chan's update of the mean and the squared deviations
        squares += count * earned.var(0) + shift**2 * done * count / (done + count)
        mean += shift * count / (done + count)
    spread = stdtrit(episodes - 1, (1 + CONFIDENCE) / 2) * np.sqrt(
        squares / (episodes - 1) / episodes
    )
    if mdp.discount == 1 or mdp.horizon is not None:
        return Returns(mean, spread, steps, len(rollouts.unfinished))
    largest = max(mdp.ranks.everyone(mdp.membership.largest_reward))
    stopped = min(rollouts.unfinished, default=end) if mdp.criterion.timed else steps
    tail = mdp.discount**stopped / (1 - mdp.discount ** _shortest(mdp)) * largest
    return Returns(mean, spread + tail, steps)


def _length(mdp: TeamMDP, long_run: float) -> tuple[float, int]:
    """The time at which an episode is over, and the most moves that it is given."""
    if mdp.horizon is not None:
        return mdp.horizon, mdp.horizon
    if mdp.criterion.episodic:
        return math.inf, _MAX_STEPS
    end = long_run if mdp.average else mdp.criterion.steps_until(_TAIL)
    return end, math.ceil(min(end / _shortest(mdp), _MAX_STEPS))


def _shortest(mdp: TeamMDP) -> float:
    if mdp.durations is None:
        return 1.0
    return float(mdp.durations[mdp.available & ~mdp.terminal[:, None]].min())
