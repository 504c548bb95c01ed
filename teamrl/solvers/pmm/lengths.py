"""How far a bordered interior step goes."""

from dataclasses import dataclass

import numpy as np

from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.point import Iterate, PrimalDual, Step
from teamrl.solvers.pmm.settings import BorderedSettings


@dataclass(frozen=True)
class Lengths:
    """`separate` gives the primal and the dual their own lengths, which suits a linear program."""

    pairs: int
    separate: bool
    settings: BorderedSettings

    def step(
        self, point: PrimalDual, direction: PrimalDual, fraction: float, longest: float
    ) -> Step:
        """This fraction of the way to the boundary or to `longest`, and at most a whole step."""
        primal = -np.minimum.reduce(direction.primal / point.primal)
        dual = -np.minimum.reduce(direction.dual / point.dual)
        if not abs(primal + dual) < np.inf:
            raise Stalled
        lengths = (fraction / max(fall, 1 / longest, fraction) for fall in (primal, dual))
        return self._of_lengths(direction, *lengths)

    def stretched(self, at: Iterate, step: Step, longest: float) -> Step:
        """A longer step, in which the few pairs that block it stop short of 0.

        What holding them back leaves in the flow and in the advantages is small, and later steps
        mend it. The step's direction is changed in place.
        """
        settings, point, (direction, primal, dual) = self.settings, at.point, step
        held = int(settings.held_back * self.pairs)
        near = at.distance.error < settings.stretch_above * at.distance.scale
        if not held or near or min(primal, dual) == 1:
            return step
        most = min(1.0, settings.held_fall * longest)
        step = self._of_lengths(
            direction,
            self._stretch(direction.primal / point.primal, primal, held, most),
            self._stretch(direction.dual / point.dual, dual, held, most),
        )
        self._hold_back(direction.primal, point.primal, step.primal_length)
        self._hold_back(direction.dual, point.dual, step.dual_length)
        return step

    def _stretch(self, ratios: np.ndarray, length: float, held: int, most: float) -> float:
        """The objective's own entries are never held back: its multipliers must keep their sums."""
        of_pairs, of_objective = ratios[: self.pairs], ratios[self.pairs :]
        fall = -min(np.partition(of_pairs, held)[held], of_objective.min(initial=0))
        allowed = self.settings.held_fall / max(fall, self.settings.held_fall)
        return max(length, min(allowed, self.settings.most_stretch * length, most))

    def _hold_back(self, change: np.ndarray, entries: np.ndarray, length: float) -> None:
        own = change[: self.pairs]
        np.maximum(own, entries[: self.pairs] * (-self.settings.held_fall / length), out=own)

    def _of_lengths(self, direction: PrimalDual, primal: float, dual: float) -> Step:
        if not self.separate:
            primal = dual = min(primal, dual)
        return Step(direction, primal, dual)
