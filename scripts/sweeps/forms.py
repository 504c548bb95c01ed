"""Utilities as users write them, each with its twin in CVXPY.

A utility is `f(e, mu, p)`: e is what each of a group's states earns, mu their occupancy and p the
`Parameters`. Each is homogeneous, so that the oracle can state it in units that suit its solvers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch.nn import functional

from teamrl import utilities


@dataclass(frozen=True)
class Parameters:
    """Of one group of states, taken from an occupancy that some policy has, so that kinks bind."""

    n: int  # states
    k: int  # a third of them
    cap: float  # on what a state earns
    total: float  # a cap on what the group earns
    size: float  # of what a state earns, above 0
    pay: float  # the size of a reward
    visits: float  # of a typical state
    own_visits: float  # the same, always in the units of the model
    demand: Any  # a cap or a target for each state
    target: Any  # an occupancy
    reached: Any  # the states that some policy visits
    used: Any  # and their available pairs, as a mask


Formula = Callable[[Any, Any, Parameters], Any]


@dataclass(frozen=True)
class Form:
    """`built_in` makes teamrl's own utility from a group's parameters and the whole model's."""

    name: str
    torch: Formula
    twin: Formula
    paying: bool = False  # whether it needs rewards above 0
    built_in: Callable[[Parameters, Parameters], Any] | None = None


def _capped(e: Any, _: Any, p: Parameters) -> Any:
    return cp.sum(cp.minimum(e, p.cap))


def _demanded(e: Any, _: Any, p: Parameters) -> Any:
    return cp.sum(cp.minimum(e, p.demand))


def _centred(e: Any, p: Parameters) -> Any:
    return e - cp.sum(e) / p.n


def _pairs(mu: Any, p: Parameters) -> Any:
    return mu[np.nonzero(p.used)]


def _entropy(mu: Any, p: Parameters) -> Any:
    return p.visits * cp.sum(cp.entr(_pairs(mu, p) / p.visits))


def _entropy_twin(e: Any, mu: Any, p: Parameters) -> Any:
    """The built-in's logarithm is of the occupancy in the model's own units."""
    return cp.sum(e) + p.pay / 5 * (_entropy(mu, p) - np.log(p.own_visits) * cp.sum(mu))


SMOOTH = (
    Form("linear", lambda e, mu, p: e.sum(), lambda e, mu, p: cp.sum(e)),
    Form(
        "Linear",
        lambda e, mu, p: e.sum(),
        lambda e, mu, p: cp.sum(e),
        built_in=lambda p, whole: utilities.Linear(),
    ),
    Form(
        "MeanVariance",
        lambda e, mu, p: e.sum() - p.n / (4 * p.size) * e.var(correction=0),
        lambda e, mu, p: cp.sum(e) - p.size / 4 * cp.sum_squares(_centred(e, p) / p.size),
        built_in=lambda p, whole: utilities.MeanVariance(p.n / (4 * p.size)),
    ),
    Form(
        "Entropy",
        lambda e, mu, p: e.sum() - p.pay / 5 * torch.xlogy(mu, mu).sum(),
        _entropy_twin,
        built_in=lambda p, whole: utilities.Entropy(p.pay / 5),
    ),
    Form(
        "Imitation",
        lambda e, mu, p: e.sum() - p.pay / p.visits * (mu - p.target).square().sum(),
        lambda e, mu, p: cp.sum(e) - p.pay * p.visits * cp.sum_squares((mu - p.target) / p.visits),
        built_in=lambda p, whole: utilities.Imitation(whole.target, p.pay / p.visits),
    ),
    Form(
        "log1p",
        lambda e, mu, p: p.size * torch.log1p(e / p.size).sum(),
        lambda e, mu, p: p.size * cp.sum(cp.log1p(e / p.size)),
        paying=True,
    ),
)

CAPS = (
    Form("clamp method", lambda e, mu, p: e.clamp(max=p.cap).sum(), _capped),
    Form("clamp_max method", lambda e, mu, p: e.clamp_max(p.cap).sum(), _capped),
    Form(
        "Capped",
        lambda e, mu, p: e.clamp(max=p.cap).sum(),
        _capped,
        built_in=lambda p, whole: utilities.Capped(p.cap),
    ),
    Form(
        "Capped by state",
        lambda e, mu, p: e.minimum(p.demand).sum(),
        _demanded,
        built_in=lambda p, whole: utilities.Capped(whole.demand),
    ),
    Form("clip function", lambda e, mu, p: torch.clip(e, None, p.cap).sum(), _capped),
    Form("clamp by state", lambda e, mu, p: torch.clamp(e, max=p.demand).sum(), _demanded),
    Form("minimum function", lambda e, mu, p: torch.minimum(e, p.demand).sum(), _demanded),
    Form("minimum method", lambda e, mu, p: e.minimum(p.demand).sum(), _demanded),
    Form("min of two", lambda e, mu, p: torch.min(e, p.demand).sum(), _demanded),
    Form("maximum function", lambda e, mu, p: -torch.maximum(-e, -p.demand).sum(), _demanded),
    Form("relu function", lambda e, mu, p: (e - torch.relu(e - p.cap)).sum(), _capped),
    Form("relu method", lambda e, mu, p: (p.demand - (p.demand - e).relu()).sum(), _demanded),
    Form("where", lambda e, mu, p: torch.where(e < p.demand, e, p.demand).sum(), _demanded),
    Form(
        "clamp of shortfalls",
        lambda e, mu, p: e.sum() - 2 * (p.demand - e).clamp(min=0).sum(),
        lambda e, mu, p: cp.sum(e) - 2 * cp.sum(cp.pos(p.demand - e)),
    ),
    Form(
        "relu of crowding",
        lambda e, mu, p: e.sum() - p.pay * functional.relu(mu.sum(1) - p.visits).sum(),
        lambda e, mu, p: cp.sum(e) - p.pay * cp.sum(cp.pos(cp.sum(mu, 1) - p.visits)),
    ),
    Form(
        "cap on the total",
        lambda e, mu, p: e.sum().clamp(max=p.total) + e.sum() / 10,
        lambda e, mu, p: cp.minimum(cp.sum(e), p.total) + cp.sum(e) / 10,
    ),
    Form(
        "two slopes",
        lambda e, mu, p: torch.minimum(e, (e + 3 * p.demand) / 4).sum(),
        lambda e, mu, p: cp.sum(cp.minimum(e, (e + 3 * p.demand) / 4)),
    ),
)


def _less(name: str, penalty: Formula, twin: Formula) -> Form:
    """The earnings less a convex penalty."""
    return Form(
        name,
        lambda e, mu, p: e.sum() - penalty(e, mu, p),
        lambda e, mu, p: cp.sum(e) - twin(e, mu, p),
    )


DISTANCES = (
    _less(
        "abs method",
        lambda e, mu, p: (e - p.cap).abs().sum(),
        lambda e, mu, p: cp.norm1(e - p.cap),
    ),
    _less(
        "abs function",
        lambda e, mu, p: torch.abs(e - p.demand).sum() / 2,
        lambda e, mu, p: cp.norm1(e - p.demand) / 2,
    ),
    _less(
        "L1 norm",
        lambda e, mu, p: p.pay / 4 * (mu - p.target).norm(p=1),
        lambda e, mu, p: p.pay / 4 * cp.sum(cp.abs(mu - p.target)),
    ),
    _less(
        "L2 norm",
        lambda e, mu, p: p.n**0.5 / 2 * torch.linalg.norm(e - p.demand),
        lambda e, mu, p: p.n**0.5 / 2 * cp.norm2(e - p.demand),
    ),
    _less(
        "L2 norm of pairs",
        lambda e, mu, p: p.pay * torch.norm(mu - p.target),
        lambda e, mu, p: p.pay * cp.norm(mu - p.target, "fro"),
    ),
    _less(
        "inf norm",
        lambda e, mu, p: p.k * torch.linalg.vector_norm(e - p.demand, torch.inf),
        lambda e, mu, p: p.k * cp.norm_inf(e - p.demand),
    ),
    _less(
        "mean absolute deviation",
        lambda e, mu, p: p.n / 2 * (e - e.mean()).abs().mean(),
        lambda e, mu, p: cp.norm1(_centred(e, p)) / 2,
    ),
    _less(
        "std",
        lambda e, mu, p: p.n / 2 * e.std(correction=0),
        lambda e, mu, p: p.n**0.5 / 2 * cp.norm2(_centred(e, p)),
    ),
    _less(
        "neighbours",
        lambda e, mu, p: (e[1:] - e[:-1]).abs().sum() / 4,
        lambda e, mu, p: cp.norm1(cp.diff(e)) / 4 if p.n > 1 else 0,
    ),
)

EXTREMES = (
    _less("min method", lambda e, mu, p: -p.n * e.min(), lambda e, mu, p: -p.n * cp.min(e)),
    Form(
        "amin alone",
        lambda e, mu, p: p.n * torch.amin(e[p.reached], 0),
        lambda e, mu, p: p.n * cp.min(e[p.reached]),
    ),
    _less(
        "max of shortfalls",
        lambda e, mu, p: p.k * torch.max(p.demand - e),
        lambda e, mu, p: p.k * cp.max(p.demand - e),
    ),
    _less(
        "max over actions",
        lambda e, mu, p: p.pay / 2 * mu.max(dim=1).values.sum(),
        lambda e, mu, p: p.pay / 2 * cp.sum(cp.max(mu, 1)),
    ),
    _less(
        "topk",
        lambda e, mu, p: e.topk(p.k).values.sum() / 2,
        lambda e, mu, p: cp.sum_largest(e, p.k) / 2,
    ),
    _less(
        "sort",
        lambda e, mu, p: -2 * torch.sort(e).values[: p.k].sum(),
        lambda e, mu, p: -2 * cp.sum_smallest(e, p.k),
    ),
)

NESTED = (
    Form(
        "cap on capped",
        lambda e, mu, p: e.minimum(p.demand).sum().clamp(max=0.8 * p.total) + e.sum() / 10,
        lambda e, mu, p: cp.minimum(_demanded(e, mu, p), 0.8 * p.total) + cp.sum(e) / 10,
    ),
    _less(
        "relu of abs",
        lambda e, mu, p: ((e - p.demand).abs() - p.size / 4).relu().sum(),
        lambda e, mu, p: cp.sum(cp.pos(cp.abs(e - p.demand) - p.size / 4)),
    ),
    _less(
        "max of relu",
        lambda e, mu, p: p.k * (e - p.demand).relu().amax(),
        lambda e, mu, p: p.k * cp.max(cp.pos(e - p.demand)),
    ),
    _less(
        "square of relu",
        lambda e, mu, p: (e - p.cap).relu().square().sum() / p.size,
        lambda e, mu, p: p.size * cp.sum_squares(cp.pos(e - p.cap) / p.size),
    ),
    Form(
        "log1p of clamp",
        lambda e, mu, p: p.size * torch.log1p(e.clamp(max=p.cap) / p.size).sum(),
        lambda e, mu, p: p.size * cp.sum(cp.log1p(cp.minimum(e, p.cap) / p.size)),
        paying=True,
    ),
    Form(
        "sqrt of capped",
        lambda e, mu, p: (p.total * e.minimum(p.demand).sum()).sqrt(),
        lambda e, mu, p: p.total * cp.sqrt(_demanded(e, mu, p) / p.total),
        paying=True,
    ),
)


def _sharp(k: int) -> tuple[Form, ...]:
    """Smooth utilities that bend within 1/k of what a state earns."""

    def hypot(e: Any, _: Any, p: Parameters) -> Any:
        return cp.sum(cp.norm(cp.vstack([e - p.demand, np.full(p.n, p.size / k)]), 2, axis=0)) / 2

    return (
        _less(
            f"softplus {k}",
            # Above its default threshold, torch's softplus jumps by 2e-9.
            lambda e, mu, p: functional.softplus(e - p.cap, k / p.size, threshold=40).sum(),
            lambda e, mu, p: p.size / k * cp.sum(cp.logistic(k / p.size * (e - p.cap))),
        ),
        _less(
            f"logsumexp {k}",
            lambda e, mu, p: p.k * p.size / k * torch.logsumexp(k / p.size * (p.demand - e), 0),
            lambda e, mu, p: p.k * p.size / k * cp.log_sum_exp(k / p.size * (p.demand - e)),
        ),
        _less(
            f"smooth abs {k}",
            lambda e, mu, p: ((e - p.demand) ** 2 + (p.size / k) ** 2).sqrt().sum() / 2,
            hypot,
        ),
    )


def _saturating(k: int) -> Form:
    return Form(
        f"exp {k}",
        lambda e, mu, p: p.size * (1 - torch.exp(-k * e / p.size)).sum(),
        lambda e, mu, p: p.size * cp.sum(1 - cp.exp(-k * e / p.size)),
        paying=True,
    )


def _power(power: float) -> Form:
    return Form(
        f"power {power}",
        lambda e, mu, p: p.size * ((e / p.size) ** power).sum(),
        lambda e, mu, p: p.size * cp.sum(cp.power(e[p.reached] / p.size, power)),
        paying=True,
    )


SHARP = (*_sharp(4), *_sharp(40), *_sharp(1000), _saturating(1), _saturating(8))

STEEP = (
    Form(
        "sqrt",
        lambda e, mu, p: (p.size * e).sqrt().sum(),
        lambda e, mu, p: p.size * cp.sum(cp.sqrt(e[p.reached] / p.size)),
        paying=True,
    ),
    _power(0.25),
    _power(0.75),
    Form(
        "log of the total",
        lambda e, mu, p: p.total * (2 + torch.log(e.sum() / p.total)),
        lambda e, mu, p: p.total * (2 + cp.log(cp.sum(e) / p.total)),
        paying=True,
    ),
    _less(
        "log of visits",
        lambda e, mu, p: -p.size / 10 * (mu.sum(1)[p.reached] / p.visits).log().sum(),
        lambda e, mu, p: -p.size / 10 * cp.sum(cp.log(cp.sum(mu, 1)[p.reached] / p.visits)),
    ),
    _less(
        "entropy",
        lambda e, mu, p: p.pay / 5 * (mu * (mu / p.visits).log()).sum(),
        lambda e, mu, p: -p.pay / 5 * _entropy(mu, p),
    ),
)

GROUPS = {
    "smooth": SMOOTH,
    "kinked": (*CAPS, *DISTANCES, *EXTREMES, *NESTED),
    "sharp": SHARP,
    "steep": STEEP,
}
FORMS = tuple((group, form) for group, forms in GROUPS.items() for form in forms)
