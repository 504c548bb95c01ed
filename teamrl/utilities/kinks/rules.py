"""torch's operations that have kinks or sharp bends, rewritten in those of `Sites`.

A rule has the signature of the operation that it stands for. To round another, add one to `RULES`.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from teamrl.utilities.kinks.sites import Sites

Rule = Callable[..., Any]


class Unruled(Exception):
    """Raised by a rule for arguments that it does not cover."""


def varies(*operands: Any) -> bool:
    """Whether any depends on the occupancy."""
    return any(isinstance(x, Tensor) and x.requires_grad for x in operands)


def axes_of(x: Tensor, dim: Any) -> list[int]:
    listed = [dim] if isinstance(dim, Integral | Tensor) else list(dim or range(x.ndim))
    return [int(axis) % x.ndim for axis in listed] if x.ndim else []


def rows_of(x: Tensor, dim: Any) -> Tensor:
    """`x` with the axes `dim` merged into the last."""
    axes = axes_of(x, dim)
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    return x.permute([*kept, *axes]).reshape(*(x.shape[axis] for axis in kept), -1)


def _kept(reduced: Tensor, x: Tensor, dim: Any, keepdim: bool) -> Tensor:
    axes = axes_of(x, dim)
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    return reduced.reshape(shape) if keepdim else reduced


def _tensors(*operands: Any) -> list[Tensor]:
    like = next(x for x in operands if torch.is_tensor(x) and x.requires_grad)
    return [x if torch.is_tensor(x) else like.new_tensor(x) for x in operands]


def _pairwise(sign: int, sites: Sites, input: Any, other: Any) -> Tensor:
    a, b = _tensors(input, other)
    return sites.extreme(a.double(), b.double(), sign)


def _clamp(sites: Sites, input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    for sign, limit in ((1, min), (-1, max)):
        if limit is not None and varies(input, limit):
            input = _pairwise(sign, sites, input, limit)
        elif limit is not None:
            input = input.clamp(min=limit) if sign > 0 else input.clamp(max=limit)
    return input


def _abs(sites: Sites, input: Tensor) -> Tensor:
    return sites.extreme(input, -input, 1)


def _leaky_relu(sites: Sites, input: Tensor, negative_slope: float = 0.01) -> Tensor:
    return sites.extreme(input, negative_slope * input, 1 if negative_slope < 1 else -1)


def _extreme_of(
    sign: int, sites: Sites, input: Tensor, dim: Any = None, keepdim: bool = False
) -> Tensor:
    return _kept(sign * sites.greatest(sign * rows_of(input, dim)), input, dim, keepdim)


def _max_or_min(
    sign: int,
    sites: Sites,
    input: Tensor,
    dim: Any = None,
    keepdim: bool = False,
    other: Any = None,
) -> Any:
    """Of all entries, along an axis with the indices, or of two tensors."""
    if other is not None or torch.is_tensor(dim):
        return _pairwise(sign, sites, input, dim if other is None else other)
    values = _extreme_of(sign, sites, input, dim, keepdim)
    if dim is None:
        return values
    written = (torch.max if sign > 0 else torch.min)(input.detach(), dim, keepdim)
    return type(written)((values, written.indices))


def _sort(
    sites: Sites, input: Tensor, dim: int = -1, descending: bool = False, *, stable: bool = False
) -> Any:
    written, sign = (
        input.detach().sort(dim=dim, descending=descending, stable=stable),
        2 * descending - 1,
    )
    if input.ndim == 0:
        raise Unruled
    values = sign * sites.descending(sign * input.movedim(dim, -1)).movedim(-1, dim)
    return type(written)((values, written.indices))


def _topk(
    sites: Sites, input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Any:
    written = input.detach().topk(k, dim, largest)
    values = _sort(sites, input, dim, largest).values.narrow(dim, 0, k)
    return type(written)((values, written.indices))


def _kthvalue(sites: Sites, input: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    written = input.detach().kthvalue(k, dim, keepdim)
    values = _sort(sites, input, dim).values.narrow(dim, k - 1, 1)
    return type(written)((values.reshape(written.values.shape), written.indices))


def _norm(
    sites: Sites,
    input: Tensor,
    p: Any = 2,
    dim: Any = None,
    keepdim: bool = False,
    out: None = None,
    dtype: Any = None,
) -> Tensor:
    rows = rows_of(input, dim)
    if out is not None or dtype not in (None, torch.float64):
        raise Unruled
    if p in (None, "fro", 2):
        size = sites.norm(rows)
    elif p == 1:
        size = sites.tap(_abs(sites, rows).sum(-1))
    elif p == math.inf:
        size = sites.greatest(torch.cat([rows, -rows], -1))
    else:
        raise Unruled
    return _kept(size, input, dim, keepdim)


def _linalg_norm(
    sites: Sites, input: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False
) -> Tensor:
    """Over two axes it is a matrix's norm."""
    if len(axes := axes_of(input, dim)) == 1 or p in (None, "fro"):
        return _norm(sites, input, p, dim, keepdim)
    if p not in (1, math.inf):
        raise Unruled
    sums = _abs(sites, input).sum(axes[p != 1], keepdim=True)
    return _extreme_of(1, sites, sums, axes, keepdim)


def deviations(
    sites: Sites,
    input: Tensor,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    *,
    correction: float | None = None,
) -> Tensor:
    """What a variance is the sum of the squares of, along a last axis."""
    dim, unbiased = (None, dim) if isinstance(dim, bool) else (dim, unbiased)
    rows = rows_of(input, dim)
    freedom = rows.shape[-1] - (unbiased if correction is None else correction)
    apart = (rows - sites.tap(rows.mean(-1, keepdim=True))) * (
        freedom**-0.5 if freedom > 0 else math.nan
    )
    return apart.reshape(*_kept(apart[..., 0], input, dim, keepdim).shape, -1)


def _logsumexp(sites: Sites, input: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    return _kept(sites.softly_greatest(rows_of(input, dim)), input, dim, keepdim)


def _logaddexp(sites: Sites, input: Tensor, other: Any) -> Tensor:
    return sites.softly_greatest(torch.stack(torch.broadcast_tensors(*_tensors(input, other)), -1))


def _softplus(sites: Sites, input: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    """Beyond its threshold torch's is linear, which moves its value a little."""
    smooth = _logaddexp(sites, beta * input, 0) / beta
    beyond = torch.logaddexp(-beta * input.detach(), input.new_zeros(())) / beta
    return smooth - torch.where(beta * input.detach() > threshold, beyond, 0)


def _l1_loss(
    sites: Sites, input: Tensor, target: Tensor, reduction: str = "mean", **others: Any
) -> Tensor:
    if any(value is not None for value in others.values()):
        raise Unruled
    sizes = _abs(sites, input - target)
    return sizes if reduction == "none" else sites.tap(getattr(sizes, reduction)())


def _where(sites: Sites, condition: Tensor, input: Any, other: Any) -> Tensor:
    if condition.dtype != torch.bool:  # as a method, it has the first branch first
        condition, input = input, condition
    return sites.where(condition, *_tensors(input, other))


RULES: dict[str, Rule] = {
    "abs": _abs,
    "absolute": _abs,
    "relu": lambda sites, input: _clamp(sites, input, 0),
    "relu6": lambda sites, input: _clamp(sites, input, 0, 6),
    "leaky_relu": _leaky_relu,
    "hardtanh": lambda sites, input, min_val=-1, max_val=1: _clamp(sites, input, min_val, max_val),
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda sites, input, max: _clamp(sites, input, None, max),
    "maximum": partial(_pairwise, 1),
    "minimum": partial(_pairwise, -1),
    "fmax": partial(_pairwise, 1),
    "fmin": partial(_pairwise, -1),
    "max": partial(_max_or_min, 1),
    "min": partial(_max_or_min, -1),
    "amax": partial(_extreme_of, 1),
    "amin": partial(_extreme_of, -1),
    "sort": _sort,
    "msort": lambda sites, input: _sort(sites, input, 0).values,
    "topk": _topk,
    "kthvalue": _kthvalue,
    "norm": _norm,
    "linalg_vector_norm": _norm,
    "linalg_norm": _linalg_norm,
    "linalg_matrix_norm": lambda sites, input, p="fro", dim=(-2, -1), keepdim=False: _linalg_norm(
        sites, input, p, dim, keepdim
    ),
    "dist": lambda sites, input, other, p=2: _norm(sites, input - other, p),
    "hypot": lambda sites, input, other: sites.norm(
        torch.stack(torch.broadcast_tensors(input, other), -1)
    ),
    "l1_loss": _l1_loss,
    "std": lambda sites, *args, **options: sites.norm(deviations(sites, *args, **options)),
    "where": _where,
    "logsumexp": _logsumexp,
    "logaddexp": _logaddexp,
    "softplus": _softplus,
    "log_sigmoid": lambda sites, input: -_logaddexp(sites, -input, 0),
}
NORMS = {"dist", *(name for name in RULES if name.endswith("norm"))}
