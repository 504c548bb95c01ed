"""`return_range`: the user's limits on each team's return, from any step onward."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from teamrl.core import arrays, names
from teamrl.core.errors import InputError

ROUNDING = 1e-6  # of each limit, which is widened by it: a reward of 23.7 in float32 is a bit more
_FORMS = "return_range must be (low, high), or such a pair for each team in a list or a dict"


@dataclass(frozen=True)
class Limits:
    """One entry a team. Either side may be infinite."""

    low: np.ndarray
    high: np.ndarray

    def top(self, weights: np.ndarray) -> float:
        """The most that the weighted return can be, for weights of either sign."""
        ends = np.where(weights > 0, self.high, self.low)
        return float(weights @ np.where(weights == 0, 0, ends))

    def of_rewards(self, discount: float) -> "Limits":
        """A reward is one step's return, less the next one's if there is a next."""
        later = (np.maximum(self.high, 0), np.minimum(self.low, 0))
        most, least = (discount * x if discount else np.zeros_like(x) for x in later)
        return Limits(self.low - most, self.high - least)


class ReturnRange:
    """It is read before the teams are known."""

    def __init__(self, given: Any) -> None:
        self.given = given is not None
        self._names = list(given) if isinstance(given, Mapping) else None
        listed = list(given.values()) if isinstance(given, Mapping) else given
        try:
            pairs = arrays.dense(listed if self.given else (-np.inf, np.inf), "return_range")
        except InputError:
            pairs = np.zeros(0)
        if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
            raise InputError(f"{_FORMS}, not {given!r:.60}.")
        self._for_all, self._pairs = pairs.ndim == 1, pairs.reshape(-1, 2)
        for low, high in self._pairs.tolist():
            if not (low <= high and low < np.inf and high > -np.inf):
                raise InputError(f"return_range has the low {low:g} and the high {high:g}.")

    def __repr__(self) -> str:
        pairs = self._pairs.tolist()
        shown = pairs if self._names is None else dict(zip(self._names, pairs, strict=True))
        return f"return_range {shown if self.given else None}"

    def fits(self, teams: list[Any]) -> bool:
        return self._for_all or self._names is not None or len(self._pairs) == len(teams)

    def of(self, teams: list[Any]) -> Limits:
        """A list that does not fit the teams met so far gives each of them its widest range."""
        pairs = self._pairs
        if self._names is not None:
            own = dict(zip(map(str, self._names), pairs, strict=True))
            for team in teams:
                if str(team) not in own:
                    raise InputError(f"return_range leaves out team {team!r}.")
            pairs = np.array([own[str(team)] for team in teams])
        elif self._for_all or not self.fits(teams):
            pairs = np.tile([pairs[:, 0].min(), pairs[:, 1].max()], (len(teams), 1))
        low, high = pairs.T
        return Limits(low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high))

    def require(self, teams: list[Any]) -> None:
        """Refuse a range that does not fit these teams, which are all that there are."""
        if self._names is not None:
            names.spread(dict.fromkeys(self._names), teams, "team in return_range", None)
        if not self.fits(teams):
            raise InputError(f"return_range has {len(self._pairs)} pairs for {len(teams)} teams.")

    def in_words(self, teams: list[Any]) -> str:
        limits = self.of(teams)
        each = [
            f"[{low:.5g}, {high:.5g}]" for low, high in zip(limits.low, limits.high, strict=True)
        ]
        if len(set(each)) == 1:
            return each[0]
        return ", ".join(f"{own} for {team!r}" for own, team in zip(each, teams, strict=True))
