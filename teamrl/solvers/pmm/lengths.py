"""How far a bordered interior step goes."""

from dataclasses import dataclass

import numpy as np

from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.point import Distance, Point, Step

STRAGGLERS = 1e-3  # the share of the pairs that a stretched step may hold back
MOST_STRETCH = 3.0
STRETCHED_FALL = 0.95  # the share of its value that an entry may lose in a stretched step
STRETCH_ABOVE = 1e-4  # the relative error; below it, holding back costs more than it gains


@dataclass(frozen=True)
class Lengths:
    """`apart` gives the primal and the dual their own lengths, which suits a linear program."""

    pairs: int
    apart: bool
    fraction: float = 0.995  # of the way to the boundary

    def step(self, point: Point, direction: Point, fraction: float, longest: float) -> Step:
        """This fraction of the way to the boundary or to `longest`, and at most a whole step."""
        primal = -np.minimum.reduce(direction.primal / point.primal)
        dual = -np.minimum.reduce(direction.dual / point.dual)
        if not abs(primal + dual) < np.inf:
            raise Stalled
        lengths = (fraction / max(fall, 1 / longest, fraction) for fall in (primal, dual))
        return self._together(direction, *lengths)

    def stretched(self, point: Point, step: Step, distance: Distance, longest: float) -> Step:
        """A longer step, in which the few pairs that block it stop short of 0.

        Among many states some always block. What holding them back leaves in the flow and in the
        advantages is small, and later steps mend it.
        """
        held = int(STRAGGLERS * self.pairs)
        if not held or distance.error < STRETCH_ABOVE * distance.scale or min(step[1:]) == 1:
            return step
        direction, most = step.direction, min(1.0, STRETCHED_FALL * longest)
        primal = self._stretch(direction.primal / point.primal, step.primal, held, most)
        dual = self._stretch(direction.dual / point.dual, step.dual, held, most)
        _, primal, dual = self._together(direction, primal, dual)
        for change, entries, length in zip(direction[:2], point[:2], (primal, dual), strict=True):
            own = change[: self.pairs]
            np.maximum(own, entries[: self.pairs] * (-STRETCHED_FALL / length), out=own)
        return Step(direction, primal, dual)

    def _stretch(self, ratios: np.ndarray, length: float, held: int, most: float) -> float:
        """The goal's own entries are never held back: its multipliers must keep their sums."""
        fall = -min(
            np.partition(ratios[: self.pairs], held)[held], ratios[self.pairs :].min(initial=0)
        )
        return max(
            length, min(STRETCHED_FALL / max(fall, STRETCHED_FALL), MOST_STRETCH * length, most)
        )

    def _together(self, direction: Point, primal: float, dual: float) -> Step:
        return (
            Step(direction, primal, dual)
            if self.apart
            else Step(direction, *[min(primal, dual)] * 2)
        )
