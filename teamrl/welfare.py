"""Notions of fairness: concave, increasing functions W of the teams' utilities."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from teamrl.core import arrays
from teamrl.core.errors import InputError

__all__ = ["AlphaFair", "Gini", "Leximin", "MaxMin", "Nash", "Utilitarian", "Welfare"]

MOST_ALPHA = 10_000  # beyond it the gradient is lost to rounding, and the welfare is all but MaxMin


class Welfare:
    """To add a welfare, subclass this and write `__call__` in torch.

    The certificate bounds W by its tangents, W(u) ≤ W(p) + ∇W(p)·(u − p), so nothing else is
    needed. `solve` tests it on a sample, and raises `InputError` if it falls or is not concave.

    Attributes:
        smooth: set it if W is twice differentiable, which makes it faster.
        positive: set it if W is defined for positive utilities only.

    Example:
        >>> class SoftMin(Welfare):
        ...     smooth = True
        ...
        ...     def __call__(self, utilities):
        ...         return -(-utilities).logsumexp(0)
    """

    smooth: ClassVar[bool] = False
    positive: ClassVar[bool] = False

    def __call__(self, utilities: Tensor) -> Tensor:
        """W of an (n,) float64 tensor, as a scalar."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Weighted(Welfare):
    weights: Any = field(default=None, hash=False)  # a dict has no hash

    def __post_init__(self) -> None:
        if self.weights is not None:
            object.__setattr__(self, "weights", self._checked(self.weights))

    def _checked(self, given: Any) -> Any:
        what = f"{type(self).__name__}'s weights"
        weights = arrays.finite(given, what)
        if weights.ndim != 1 or not weights.any():
            raise InputError(f"{what} must be a list of one number a team, not all 0.")
        arrays.non_negative(weights.min(), f"Each of {what}")
        return tuple(weights.tolist())


@dataclass(frozen=True)
class _ByTeam(_Weighted):
    """Its weights may need a model to be read: `solvers/team_weights.py` makes them a list."""

    def _checked(self, given: Any) -> Any:
        name = type(self).__name__
        if isinstance(given, str):
            if given != "size":
                raise InputError(
                    f"{name}'s weights must be a list, a dict by team name, or 'size' for the "
                    f"teams' numbers of states, not {given!r:.60}."
                )
            return given
        if isinstance(given, Mapping):
            return {
                team: self._weight(weight, f"{name}'s weight for team {team!r}")
                for team, weight in given.items()
            }
        for weight in arrays.finite(given, f"{name}'s weights").ravel():
            self._weight(weight, f"Each of {name}'s weights")
        return super()._checked(given)

    def _weight(self, given: Any, what: str) -> float:
        return arrays.non_negative(given, what)

    def _weights_of(self, utilities: Tensor) -> Tensor:
        name, teams = type(self).__name__, len(utilities)
        if isinstance(self.weights, str | dict):
            raise InputError(
                f"{name}'s weights by name or by size need a model. Pass the welfare to solve, "
                "or give its weights as a list."
            )
        if self.weights is not None and len(self.weights) != teams:
            raise InputError(f"{name} has {len(self.weights)} weights for {teams} teams.")
        return utilities.new_tensor(self.weights or [1.0] * teams)


@dataclass(frozen=True)
class MaxMin(_ByTeam):
    """The utility of the worst-off team, or with weights the least uᵢ/wᵢ.

    Args:
        weights: one number > 0 a team: a list in the order of `team_names`, a dict by name with
            every team in it, or "size" for the teams' numbers of states. By default all are 1.

    Raises:
        InputError: if a weight is 0 or negative.

    Example:
        >>> MaxMin()(torch.tensor([1.0, 4.0]))
        tensor(1.)
        >>> MaxMin([1, 8])(torch.tensor([1.0, 4.0]))
        tensor(0.5000)
    """

    def _weight(self, given: Any, what: str) -> float:
        if (weight := arrays.real(given, what)) <= 0:
            raise InputError(
                f"{what} must be above 0, since it divides a utility, but is {weight:g}."
            )
        return weight

    def __call__(self, utilities: Tensor) -> Tensor:
        return (
            utilities if self.weights is None else utilities / self._weights_of(utilities)
        ).min()

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f"weights={self.weights!r}"
        return f"{type(self).__name__}({weights})"


class Leximin(MaxMin):
    """Max-min; then, holding the worst-off teams there, max-min among the rest; and so on.

    The result's `value` is the first level's, and its `levels` has them all.

    Args:
        weights: as for `MaxMin`. Every level then compares uᵢ/wᵢ.

    Example:
        >>> teamrl.solve(envs.karate(), welfare=Leximin()).levels[0].teams
        ['Mr. Hi', 'Officer']
    """


@dataclass(frozen=True)
class Utilitarian(_ByTeam):
    """The weighted total, Σ wᵢuᵢ.

    Args:
        weights: one number ≥ 0 a team: a list in the order of `team_names`, a dict by name, or
            "size" for the teams' numbers of states. By default all are 1. So is that of a team
            left out of a dict, and the result's notices say so.

    Raises:
        InputError: if a weight is negative, or all are 0.

    Example:
        >>> Utilitarian([2, 1])(torch.tensor([1.0, 4.0]))
        tensor(6.)
    """

    def __call__(self, utilities: Tensor) -> Tensor:
        return utilities @ self._weights_of(utilities)


@dataclass(frozen=True)
class Gini(_Weighted):
    """Σ wᵢu₍ᵢ₎, with the utilities in order from the worst-off team up.

    Args:
        weights: one number ≥ 0 a rank. By default wᵢ ∝ 2⁻ⁱ, summing to 1.

    Raises:
        InputError: if a weight is negative or above the one before, or all are 0.

    Example:
        >>> Gini([0.75, 0.25])(torch.tensor([4.0, 0.0]))
        tensor(1.)
    """

    def __post_init__(self) -> None:
        if isinstance(self.weights, str | Mapping):
            raise InputError(
                "Gini's weights go by rank, not by team, so they must be a list of numbers."
            )
        super().__post_init__()
        if self.weights is not None and (np.diff(self.weights) > 0).any():
            raise InputError(
                f"Gini's weights must not rise, but are {list(self.weights)}: the first goes to "
                "the worst-off team, and rising weights would not be concave."
            )

    def __call__(self, utilities: Tensor) -> Tensor:
        return utilities.sort().values @ utilities.new_tensor(rank_weights(self, len(utilities)))


def rank_weights(gini: Gini, n: int) -> np.ndarray:
    """Its weights for n teams, from the worst-off up."""
    halves = 0.5 ** np.arange(n)
    return halves / halves.sum() if gini.weights is None else np.array(gini.weights)


@dataclass(frozen=True)
class AlphaFair(Welfare):
    """The power mean with exponent 1 − α. For α > 0 every team's utility must be positive.

    Args:
        alpha: 0 gives the mean, 1 `Nash`, and the limit max-min.

    Raises:
        InputError: if `alpha` is negative or above 10,000.

    Example:
        >>> AlphaFair(2)(torch.tensor([1.0, 4.0]))
        tensor(1.6000)
    """

    alpha: float
    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", arrays.non_negative(self.alpha, "AlphaFair's alpha"))
        if self.alpha > MOST_ALPHA:
            raise InputError(
                f"AlphaFair's alpha is {self.alpha:g}; above {MOST_ALPHA:,}, use MaxMin."
            )

    @property
    def positive(self) -> bool:  # type: ignore[override]
        return self.alpha > 0

    def __call__(self, utilities: Tensor) -> Tensor:
        if self.alpha == 0:
            return utilities.mean()
        if self.alpha == 1:
            return utilities.log().mean().exp()
        power = 1 - self.alpha
        return (((power * utilities.log()).logsumexp(0) - math.log(len(utilities))) / power).exp()


class Nash(AlphaFair):
    """The geometric mean of the utilities, which must all be positive.

    Example:
        >>> Nash()(torch.tensor([1.0, 4.0]))
        tensor(2.)
    """

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return "Nash()"
