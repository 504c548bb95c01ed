"""A welfare as the solvers use it: on the host, where n numbers are cheapest, with derivatives."""

import math

import numpy as np
import torch

from teamrl.core.errors import InputError
from teamrl.welfare import AlphaFair, Gini, MaxMin, Utilitarian, Welfare, rank_weights

SAMPLES, DECADES = 12, 2  # the points at which a user's welfare is tested, and their range of sizes
LEAST_POSITIVE = 0.01  # of a point's size, for a welfare of positive utilities
SLOPE_ROUNDING, TANGENT_ROUNDING = 1e-12, 1e-9  # relative errors that the test forgives


class WelfareForm:
    """Any welfare W, by autograd. The built-in ones have closed forms, which are far quicker."""

    def __init__(self, welfare: Welfare) -> None:
        self._welfare = welfare

    def value(self, u: np.ndarray) -> float:
        return float(self._welfare(torch.from_numpy(u)).detach())

    def gradient(self, u: np.ndarray) -> np.ndarray:
        jacobian = torch.autograd.functional.jacobian(self._welfare, torch.from_numpy(u))
        return jacobian.numpy().reshape(-1)

    def hessian(self, u: np.ndarray) -> np.ndarray:
        """Asked only of a `smooth` welfare."""
        return np.asarray(torch.autograd.functional.hessian(self._welfare, torch.from_numpy(u)))

    def facets(self, n: int) -> np.ndarray | None:
        """Weights, one set a row, such that W(u) is the least of their products with u."""
        return None

    def check(self, n: int, scale: float) -> None:
        """Raise InputError unless W looks concave and increasing in n utilities of this scale."""
        name = f"The welfare {type(self._welfare).__name__}"
        least = LEAST_POSITIVE if self._welfare.positive else -1
        points = np.random.default_rng(0).uniform(least, 1, (SAMPLES, n)) * scale
        points *= np.logspace(0, -DECADES, SAMPLES)[:, None]
        try:
            values = np.array([self.value(point) for point in points])
            slopes = np.array([self.gradient(point) for point in points])
        except Exception as error:
            raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise InputError(f"{name} is not finite everywhere; does it need `positive = True`?")
        if slopes.min() < -SLOPE_ROUNDING * np.abs(slopes).max():
            raise InputError(f"{name} must not fall as a utility rises: slope {slopes.min():.3g}.")
        tangents = (values - (slopes * points).sum(1))[:, None] + slopes @ points.T
        excess = values - tangents
        if excess.max() > TANGENT_ROUNDING * np.abs(tangents).max():
            raise InputError(
                f"{name} is not concave, or is cut off from autograd: it lies {excess.max():.3g} "
                "above one of its tangents."
            )


def form_of(welfare: Welfare) -> WelfareForm:
    forms = (form for kind, form in _CLOSED_FORMS.items() if isinstance(welfare, kind))
    return next(forms, WelfareForm)(welfare)


class _BuiltInForm(WelfareForm):
    def check(self, n: int, scale: float) -> None:
        """It is concave by construction."""


class _MaxMinForm(_BuiltInForm):
    """Of arguments that an objective's rows have already divided by the weights."""

    def value(self, u: np.ndarray) -> float:
        return float(u.min())

    def facets(self, n: int) -> np.ndarray:
        return np.eye(n)


class _WeightedForm(WelfareForm):
    _welfare: Utilitarian | Gini

    def check(self, n: int, scale: float) -> None:
        if isinstance(weights := self._welfare.weights, tuple) and len(weights) != n:
            name = type(self._welfare).__name__
            raise InputError(f"{name} has {len(weights)} weights for {n} teams.")


class _UtilitarianForm(_WeightedForm):
    def value(self, u: np.ndarray) -> float:
        return float(self.facets(len(u))[0] @ u)

    def facets(self, n: int) -> np.ndarray:
        weights = self._welfare.weights
        return np.ones((1, n)) if weights is None else np.array([weights])


class _GiniForm(_WeightedForm):
    _welfare: Gini

    def value(self, u: np.ndarray) -> float:
        return float(np.sort(u) @ rank_weights(self._welfare, len(u)))

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return rank_weights(self._welfare, len(u))[np.argsort(np.argsort(u, kind="stable"))]

    def facets(self, n: int) -> np.ndarray | None:
        """There are n! of them, unless all the weights are equal."""
        weights = rank_weights(self._welfare, n)
        return weights[None] if weights[0] == weights[-1] else None


class _AlphaFairForm(_BuiltInForm):
    _welfare: AlphaFair

    def value(self, u: np.ndarray) -> float:
        alpha = self._welfare.alpha
        if alpha == 0:
            return float(u.mean())
        pivot, power = (u.min() if alpha >= 1 else u.max()), 1 - alpha
        if u.min() < 0 or pivot == 0:
            return -math.inf if u.min() < 0 else 0.0
        with np.errstate(divide="ignore", over="ignore"):
            ratios = u / pivot
            logs = np.where(ratios < math.inf, np.log(ratios), np.log(u) - np.log(pivot))
        # In this form neither a large α overflows nor an α near 1 cancels.
        mean = logs.mean() if power == 0 else np.log1p(np.expm1(power * logs).mean()) / power
        return float(pivot * np.exp(mean))

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return (self.value(u) / u) ** self._welfare.alpha / len(u)

    def hessian(self, u: np.ndarray) -> np.ndarray:
        slope = self.gradient(u)
        return self._welfare.alpha * (np.outer(slope, slope) / self.value(u) - np.diag(slope / u))

    def facets(self, n: int) -> np.ndarray | None:
        return np.full((1, n), 1 / n) if self._welfare.alpha == 0 or n == 1 else None


_CLOSED_FORMS: dict[type[Welfare], type[WelfareForm]] = {
    MaxMin: _MaxMinForm,
    Utilitarian: _UtilitarianForm,
    Gini: _GiniForm,
    AlphaFair: _AlphaFairForm,
}
