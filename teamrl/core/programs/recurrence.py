"""How a stationary policy runs for ever: where it settles, at what rates, and how soon."""

import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from teamrl.core.programs import graphs
from teamrl.core.programs.passages import Passage

NEAR, DEVIATIONS = 0.1, 1.96  # a run is fair once it is this near its rates, 19 times in 20
LEAST = 1e-3  # of the total; a team that gets less is measured against this share, not its own
REPINNED = 1e6  # visits between two returns, above which another state should count the cycles


class Recurrence:
    """`rates` are each state's visits per unit of time, in expectation over the `start`.

    `shares` are the chances that a run settles in each recurrent class. A `guess` at the rates
    makes the solve more exact.
    """

    def __init__(
        self,
        moves: sp.csr_array,
        owner: np.ndarray,
        durations: np.ndarray,
        policy: np.ndarray,
        start: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        self._moves, self._owner, self._durations, self._policy = moves, owner, durations, policy
        self._chain = chain = graphs.among_states(moves, owner, policy)
        self._start, self._classes = start, graphs.closed_classes(chain)
        self._recurrent = recurrent = self._classes != graphs.NONE
        self.shares = np.ones(1)
        if self._classes.max() > 0:
            before = Passage(chain, ~recurrent).visits(start).clip(0)
            self.shares = self._of_classes(start + chain.T @ before)
        visits = self._cycle(np.asarray(chain.sum(0)) if guess is None else np.nan_to_num(guess))
        if not visits.max() < REPINNED:
            visits = self._cycle(self._rough_visits())
        times = self._of_classes(visits * np.bincount(owner, policy * durations))
        self.rates = visits * (self.shares / times)[self._classes]

    def _of_classes(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self._classes[self._recurrent], x[self._recurrent])

    def _cycle(self, likely: np.ndarray) -> np.ndarray:
        """The visits between two returns to the likeliest state of each class."""
        order = np.flatnonzero(self._recurrent)[np.argsort(likely[self._recurrent])]
        pins = np.empty(self._classes.max() + 1, np.intp)
        pins[self._classes[order]] = order
        self._pinned = np.isin(np.arange(len(likely)), pins)
        self._passage = Passage(self._chain, self._recurrent & ~self._pinned)
        return (
            self._passage.visits(self._chain.T @ self._pinned.astype(float)).clip(0) + self._pinned
        )

    def _rough_visits(self) -> np.ndarray:
        """Where the chain spends its time from everywhere, until it meets a pin."""
        return np.abs(self._passage.rough_visits(np.ones(len(self._pinned))))

    def time_to_settle(self, rewards: Iterable[np.ndarray], total: np.ndarray) -> float:
        """Roughly, the time after which one run has given each team its rate to within `NEAR`.

        `rewards` has a pair vector for each team, and `total` is the sum of their sizes. The run
        must settle in one class. It takes until the start has been made up for, and then until
        the central limit theorem's deviation is small enough.
        """
        owner, entries, longest = self._owner, self._moves.tocoo(), 0.0
        occupancy = self.rates[owner] * self._policy
        everywhere = self._passage if self._recurrent.all() else Passage(self._chain, ~self._pinned)
        for earned in rewards:
            if not earned[occupancy > 0].any():
                continue
            surplus = earned - (occupancy @ earned) * self._durations
            bias = everywhere.totals(np.bincount(owner, self._policy * surplus))
            surprise = (surplus - bias[owner])[entries.row] + bias[entries.col]
            variance = (occupancy[entries.row] * entries.data) @ surprise**2
            mean = self.rates @ bias / self.rates.sum()
            behind = max(abs(self._start @ bias - mean), math.sqrt(self.rates @ (bias - mean) ** 2))
            allowed = NEAR * max(occupancy @ np.abs(earned), LEAST * (occupancy @ total))
            longest = max(longest, behind / allowed + DEVIATIONS**2 * variance / allowed**2)
        return float(longest)
