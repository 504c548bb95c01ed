"""Notions of fairness: concave, increasing functions W of the teams' utilities."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from teamrl.core import arrays
from teamrl.core.errors import InputError

__all__ = ["AlphaFair", "Gini", "Leximin", "MaxMin", "Nash", "Utilitarian", "Welfare"]


class Welfare:
    """To add a welfare, subclass this and write `__call__` in torch.

    The certificate bounds W by its tangents, W(u) ≤ W(p) + ∇W(p)·(u − p), so nothing else is
    needed. Set `smooth` if W is twice differentiable, which makes it faster, and `positive` if it
    is defined for positive utilities only.
    """

    smooth: ClassVar[bool] = False
    positive: ClassVar[bool] = False

    def __call__(self, utilities: Tensor) -> Tensor:
        """W of an (n,) float64 tensor, as a scalar."""
        raise NotImplementedError

    # The solvers call these, on the host, where n numbers are cheapest. The built-in welfares
    # replace autograd by closed forms.

    def _value(self, u: np.ndarray) -> float:
        return float(self(torch.from_numpy(u)).detach())

    def _slope(self, u: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.jacobian(self, torch.from_numpy(u)).numpy().reshape(-1)

    def _hessian(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(torch.autograd.functional.hessian(self, torch.from_numpy(u)))

    def _facets(self, n: int) -> np.ndarray | None:
        """Weights, one set a row, such that W(u) is the least of their products with u."""
        return None

    def _check(self, n: int, size: float) -> None:
        """Test W on a sample of n utilities of about this size."""
        name = f"The welfare {type(self).__name__}"
        random = np.random.default_rng(0)
        points = random.uniform(0.01 if self.positive else -1, 1, (12, n)) * size
        points *= np.logspace(0, -2, 12)[:, None]
        try:
            values = np.array([self._value(point) for point in points])
            slopes = np.array([self._slope(point) for point in points])
        except Exception as error:
            raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise InputError(f"{name} is not finite everywhere; does it need `positive = True`?")
        if slopes.min() < -1e-12 * np.abs(slopes).max():
            raise InputError(f"{name} must not fall as a utility rises: slope {slopes.min():.3g}.")
        tangents = (values - (slopes * points).sum(1))[:, None] + slopes @ points.T
        excess = values - tangents
        if excess.max() > 1e-9 * np.abs(tangents).max():
            raise InputError(
                f"{name} is not concave, or is cut off from autograd: it lies {excess.max():.3g} "
                "above one of its tangents."
            )


@dataclass(frozen=True)
class MaxMin(Welfare):
    """The utility of the worst-off team."""

    def __call__(self, utilities: Tensor) -> Tensor:
        return utilities.min()

    def _value(self, u: np.ndarray) -> float:
        return float(u.min())

    def _facets(self, n: int) -> np.ndarray:
        return np.eye(n)

    def _check(self, n: int, size: float) -> None:
        pass


@dataclass(frozen=True)
class Leximin(MaxMin):
    """Max-min; then, holding the worst-off teams there, max-min among the rest; and so on."""


@dataclass(frozen=True)
class _Weighted(Welfare):
    weights: Any = None

    def __post_init__(self) -> None:
        if self.weights is None:
            return
        what = f"{type(self).__name__}'s weights"
        weights = arrays.finite(self.weights, what)
        if weights.ndim != 1 or not weights.any():
            raise InputError(f"{what} must be a list of one number a team, not all 0.")
        arrays.non_negative(weights.min(), f"Each of {what}")
        object.__setattr__(self, "weights", tuple(weights.tolist()))

    def _check(self, n: int, size: float) -> None:
        if self.weights is not None and len(self.weights) != n:
            raise InputError(
                f"{type(self).__name__} has {len(self.weights)} weights for {n} teams."
            )


@dataclass(frozen=True)
class Utilitarian(_Weighted):
    """Σ wᵢuᵢ, with the weights in the order of the teams; by default all are 1."""

    def __call__(self, utilities: Tensor) -> Tensor:
        return utilities @ utilities.new_tensor(self._facets(len(utilities))[0])

    def _value(self, u: np.ndarray) -> float:
        return float(self._facets(len(u))[0] @ u)

    def _facets(self, n: int) -> np.ndarray:
        return np.ones((1, n)) if self.weights is None else np.array([self.weights])


@dataclass(frozen=True)
class Gini(_Weighted):
    """Σ wᵢu₍ᵢ₎ from the worst-off team up; by default wᵢ ∝ 2⁻ⁱ, summing to 1."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None and (np.diff(self.weights) > 0).any():
            raise InputError(
                f"Gini's weights must not rise, but are {list(self.weights)}: the first goes to "
                "the worst-off team, and rising weights would not be concave."
            )

    def __call__(self, utilities: Tensor) -> Tensor:
        return utilities.sort().values @ utilities.new_tensor(self._ranked(len(utilities)))

    def _ranked(self, n: int) -> np.ndarray:
        halves = 0.5 ** np.arange(n)
        return halves / halves.sum() if self.weights is None else np.array(self.weights)

    def _value(self, u: np.ndarray) -> float:
        return float(np.sort(u) @ self._ranked(len(u)))

    def _slope(self, u: np.ndarray) -> np.ndarray:
        return self._ranked(len(u))[np.argsort(np.argsort(u, kind="stable"))]

    def _facets(self, n: int) -> np.ndarray | None:
        ranked = self._ranked(n)
        return ranked[None] if ranked[0] == ranked[-1] else None


@dataclass(frozen=True)
class AlphaFair(Welfare):
    """The power mean with exponent 1 − α: the mean at α = 0, Nash at 1, max-min in the limit."""

    alpha: float
    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", arrays.non_negative(self.alpha, "AlphaFair's alpha"))
        if self.alpha > 1e4:
            raise InputError(f"AlphaFair's alpha is {self.alpha:g}; above 10,000, use MaxMin.")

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

    def _value(self, u: np.ndarray) -> float:
        if self.alpha == 0:
            return float(u.mean())
        pivot, power = (u.min() if self.alpha >= 1 else u.max()), 1 - self.alpha
        if u.min() < 0 or pivot == 0:
            return -math.inf if u.min() < 0 else 0.0
        with np.errstate(divide="ignore"):
            logs = np.log(u / pivot)
        # In this form neither a large α overflows nor an α near 1 cancels.
        mean = logs.mean() if power == 0 else np.log1p(np.expm1(power * logs).mean()) / power
        return float(pivot * np.exp(mean))

    def _slope(self, u: np.ndarray) -> np.ndarray:
        return (self._value(u) / u) ** self.alpha / len(u)

    def _hessian(self, u: np.ndarray) -> np.ndarray:
        slope = self._slope(u)
        return self.alpha * (np.outer(slope, slope) / self._value(u) - np.diag(slope / u))

    def _facets(self, n: int) -> np.ndarray | None:
        return np.full((1, n), 1 / n) if self.alpha == 0 or n == 1 else None

    def _check(self, n: int, size: float) -> None:
        pass


class Nash(AlphaFair):
    """The geometric mean of the utilities."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return "Nash()"
