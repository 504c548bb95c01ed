"""The simplex method for a max-min of linear outcomes o, from a policy that is nearly optimal.

    maximise t    subject to    rows · o − t · ranked − slacks = bounds,    μ, slacks ≥ 0,

where `ranked` is 1 in the welfare's rows and 0 in the constraints'. The variables are the pairs
and then the slacks. A basis is the tableau's keys, t, a few more pairs that are *mixed* in, and
the slacks of all rows but as many *tight* ones. Only the small matrix of the tight rows can be ill
conditioned, and it is factorised anew at each pivot.

Other variables need not be 0, so any policy is a start. Those that should be are pushed there
together.
"""

import numpy as np
from scipy.linalg import lapack

from teamrl.core.linalg.krylov import EPSILON
from teamrl.solvers.base import Stalled
from teamrl.solvers.objective import Objective
from teamrl.solvers.pmm.tableau import Tableau

CANDIDATES = 64  # pairs that are compared closely, to enter the basis or to be in the first
NOISE = 1e-13  # of a direction's largest entry: a smaller fall is rounding, and blocks nothing


class Simplex:
    """A pair enters if its advantage is above `negligible`. `scale` is the largest return."""

    def __init__(
        self,
        tableau: Tableau,
        objective: Objective,
        mu: np.ndarray,
        negligible: float,
        scale: float,
    ) -> None:
        self._tableau, self._negligible, self._scale = tableau, negligible, scale
        constraints, teams = objective.constraints, len(objective.rows)
        self._rows = np.vstack([objective.rows, constraints.rows])
        self._row_sizes = np.abs(self._rows).sum(1) * scale
        self._ranked = np.append(np.ones(teams), np.zeros(len(constraints)))
        slacks = self._rows @ (mu @ tableau.gradients)
        slacks -= np.append(objective.shift, constraints.bounds)
        slacks[:teams] -= slacks[:teams].min()
        self._point, self._pairs = np.append(mu, slacks), len(mu)
        self.mu, self._slacks = self._point[: len(mu)], self._point[len(mu) :]
        tableau.follow(mu)
        self._mixed: list[int] = []
        self._tight = [int(slacks[:teams].argmin())]
        self._first_basis()
        self.multipliers = np.zeros(len(slacks))

    def pivot(self) -> bool:
        """One move. Returns False, with the rows' `multipliers` set, if no move would gain."""
        self._factorise()
        self.multipliers = self._priced(np.zeros(len(self._mixed)), 1.0)
        gains = self._gains(self._tableau.advantages @ (self.multipliers @ self._rows))
        moving, amounts, longest = self._choose(gains)
        if not len(moving):
            return False
        direction = self._direction(moving, amounts)
        leaving, length = self._first_blocked(direction, moving)
        if min(length, longest) == np.inf:
            raise Stalled
        self._point += min(length, longest) * direction
        np.maximum(self.mu, 0, out=self.mu)
        if length < longest:
            self._exchange(leaving, moving, amounts)
        return True

    def _first_basis(self) -> None:
        """Match the most used pairs with the rows that they hold, by complete pivoting."""
        used = self.mu.copy()
        used[self._tableau.keys] = 0
        pairs = np.argsort(-used)[: min(np.count_nonzero(used), len(self._rows) + CANDIDATES)]
        effects = self._effects(pairs) * used[pairs]
        effects -= np.outer(self._ranked, effects[self._tight[0]])  # t follows the first row
        effects /= np.maximum(self._slacks, EPSILON * self._scale)[:, None]
        # Below 1, a pair could go to 0 within every row's slack.
        while np.abs(effects).max(initial=0) > 1:
            row, column = divmod(int(np.abs(effects).argmax()), len(pairs))
            effects -= np.outer(effects[:, column] / effects[row, column], effects[row])
            effects[:, column] = 0
            self._tight.append(row)
            self._mixed.append(int(pairs[column]))

    def _effects(self, pairs: np.ndarray | list[int]) -> np.ndarray:
        """(rows, pairs): what a unit of each pair adds to each row."""
        return self._rows @ self._tableau.advantages[pairs].T

    def _factorise(self) -> None:
        """The columns of the mixed pairs and of t, and the factors of their tight rows."""
        self._columns = np.column_stack([self._effects(self._mixed), -self._ranked])
        *self._factors, failure = lapack.dgetrf(self._columns[self._tight])
        if failure:
            raise Stalled

    def _priced(self, of_mixed: np.ndarray, of_level: float) -> np.ndarray:
        """Multipliers on the tight rows that cancel these gains of the mixed pairs and of t."""
        multipliers = np.zeros(len(self._rows))
        right = -np.append(of_mixed, of_level)
        multipliers[self._tight] = lapack.dgetrs(*self._factors, right, trans=1)[0]
        return multipliers

    def _gains(self, of_pairs: np.ndarray) -> np.ndarray:
        """What a unit of each variable adds to t; 0 for those in the basis or of no account."""
        of_pairs[self._tableau.keys] = of_pairs[self._mixed] = 0
        gains = np.append(of_pairs, -self.multipliers)
        gains[: self._pairs][np.abs(of_pairs) <= self._negligible] = 0
        gains[self._pairs :][np.abs(self.multipliers) * self._scale <= self._negligible] = 0
        return gains

    def _choose(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The variables to move, ascending; their rates; and the longest step."""
        pushed = (gains < 0) & (self._point > 0)
        # The start may miss a constraint within the tolerance.
        pushed[self._pairs :][self._tight] |= self._slacks[self._tight] < -EPSILON * self._scale
        if pushed.any():
            return np.flatnonzero(pushed), -self._point[pushed], 1.0
        return self._steepest(np.flatnonzero(gains > 0), gains), np.ones(1), np.inf

    def _steepest(self, rising: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The variable that gains most for the occupancy that it moves among the mixed pairs."""
        if len(rising) <= 1:
            return rising
        pairs, slacks = rising[rising < self._pairs], rising[rising >= self._pairs]
        pairs = pairs[np.argsort(-gains[pairs])[:CANDIDATES]]
        effects = np.hstack(
            [self._effects(pairs), -np.eye(len(self._rows))[:, slacks - self._pairs]]
        )
        mixed = lapack.dgetrs(*self._factors, effects[self._tight])[0][:-1]
        candidates = np.append(pairs, slacks)
        moved = np.sqrt((mixed**2).sum(0) + (candidates < self._pairs))
        return candidates[[(gains[candidates] / (moved + EPSILON)).argmax()]]

    def _direction(self, moving: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Of every variable, when those that are `moving` change by `amounts`."""
        tableau, direction = self._tableau, np.zeros(len(self._point))
        direction[moving] = amounts
        mu, slacks = direction[: self._pairs], direction[self._pairs :]
        pairs = moving[moving < self._pairs]
        effect = self._rows @ (mu[pairs] @ tableau.advantages[pairs]) - slacks
        answer = -lapack.dgetrs(*self._factors, effect[self._tight])[0]
        effect += self._columns @ answer
        effect[self._tight] = 0
        slacks += effect
        mu[self._mixed] = answer[:-1]
        pairs = np.append(pairs, np.array(self._mixed, np.intp))
        mu[tableau.keys] = -tableau.displaced(pairs, mu[pairs])
        return direction

    def _first_blocked(self, direction: np.ndarray, moving: np.ndarray) -> tuple[int, float]:
        """The basic variable that reaches 0 first, and the step at which it does.

        A key that is alone in its state is the state's visits, which no policy makes negative.
        """
        tableau, pairs = self._tableau, self._pairs
        used = self._point > 0
        used[moving] = used[self._mixed] = True
        used[tableau.keys] = False
        shared = tableau.keys[tableau.state[used[:pairs]]]
        basic = np.append(shared, np.array(self._mixed, np.intp))
        noise = NOISE * np.abs(direction[:pairs]).max()
        loose = direction[pairs:] < -noise * self._row_sizes
        loose[self._tight] = False
        falling = np.append(basic[direction[basic] < -noise], pairs + np.flatnonzero(loose))
        if not len(falling):
            return -1, np.inf
        lengths = np.maximum(self._point[falling], 0) / -direction[falling]
        # Of those that tie, the fastest gives the best conditioned basis.
        first = np.lexsort([direction[falling], lengths])[0]
        return int(falling[first]), float(lengths[first])

    def _blocker(self, leaving: int, moving: np.ndarray, amounts: np.ndarray) -> int:
        """The moving variable that lowers `leaving` most."""
        tableau, of_level, count = self._tableau, 0.0, len(self._mixed)
        pairs = np.append(np.array(self._mixed, np.intp), moving[moving < self._pairs])
        effects = self._effects(pairs)
        # What a unit of each pair adds to it, before the mixed ones and t restore the tight rows.
        if leaving >= self._pairs:
            direct, of_level = effects[leaving - self._pairs], -self._ranked[leaving - self._pairs]
        elif leaving in self._mixed:
            direct = (pairs == leaving).astype(float)
        else:
            direct = -tableau.displacing(tableau.state[leaving])[pairs]
        multipliers = self._priced(direct[:count], of_level)
        of_slacks = -multipliers[moving[moving >= self._pairs] - self._pairs]
        rates = np.append((direct + multipliers @ effects)[count:], of_slacks)
        return int(moving[(rates * amounts).argmin()])

    def _exchange(self, leaving: int, moving: np.ndarray, amounts: np.ndarray) -> None:
        """Take `leaving` out of the basis, for one of the variables that moved."""
        tableau = self._tableau
        entering = int(moving[0]) if len(moving) == 1 else self._blocker(leaving, moving, amounts)
        if leaving >= self._pairs:
            self._tight.append(leaving - self._pairs)
            self._point[leaving] = min(self._point[leaving], 0)  # it may have been missed
        elif leaving in self._mixed:
            self._mixed.remove(leaving)
            self.mu[leaving] = 0
        else:
            self.mu[leaving] = 0
            others = np.flatnonzero(tableau.state == tableau.state[leaving])
            heirs = [pair for pair in others.tolist() if pair in (*self._mixed, entering)]
            heir = max(heirs or others[others != leaving].tolist(), key=self.mu.__getitem__)
            tableau.swap(heir)
            if heir not in self._mixed:
                return  # it has entered, as the key
            self._mixed.remove(heir)
        if entering >= self._pairs:
            self._tight.remove(entering - self._pairs)
        else:
            self._mixed.append(entering)
