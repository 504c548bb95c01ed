"""torch's operations that have kinks or long sums, rewritten in those of `Sites`.

A rule has the signature of the operation that it stands for. To round another, add one to `RULES`.
"""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from teamrl.utilities.kinks.sites import Pass, Sites
from teamrl.utilities.kinks.slopes import FAR

Rule = Callable[..., Any]


class Unruled(Exception):
    """Raised by a rule for arguments that it does not cover."""


class Rewriting(TorchFunctionMode):
    """While it is active, operations on the occupancy go through their rules."""

    def __init__(self, sites: Sites) -> None:
        super().__init__()
        self._sites = sites
        self._watched = _ALWAYS if sites.kind is Pass.WRITTEN else _WATCHED
        # Squares and their sums, with what was squared: the root of such a sum is a norm.
        self._squares: dict[int, tuple[Tensor, int, Tensor]] = {}
        # Kinks whose corner is at 0, with their values as written: their squares have no corner.
        self._hinges: dict[int, tuple[Tensor, int, Tensor]] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = self._rewritten(function, args, kwargs or {})
        if self._sites.finite and _varies(result) and not result.is_leaf:
            result.register_hook(lambda adjoint: adjoint.nan_to_num(0, FAR, -FAR))
        return result

    def _rewritten(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        spelled = getattr(function, "__name__", "")
        name = spelled.strip("_")
        if name not in self._watched or not _varies(*args, *kwargs.values()):
            return function(*args, **kwargs)
        options = {_ALIASES.get(key, key): value for key, value in kwargs.items()}
        self._sites.operation = name
        if name not in RULES:
            if (_power(name, args) or 0) >= 2 and spelled != name + "_":
                args = [_noted(self._hinges, x, x) for x in args]
            return self._follow(name, function(*args, **kwargs), args, options)
        in_place = options.pop("inplace", False) or spelled == name + "_"
        given = (args[0].clone(), *args[1:]) if in_place and args else args
        try:
            _signature(RULES[name]).bind(self._sites, *given, **options)
        except TypeError:
            return self._unruled(name, function(*args, **kwargs))
        try:
            result = RULES[name](self._sites, *given, **options)
        except Unruled:
            return self._unruled(name, function(*args, **kwargs))
        if in_place:
            return args[0].copy_(result)
        limits = [*args[1:], *options.values()]
        if name in _HINGES and not any(torch.is_tensor(x) or x for x in limits):
            self._hinges[id(result)] = result, result._version, function(*args, **kwargs)
        return result

    def _unruled(self, name: str, result: Any) -> Any:
        if name not in _SMOOTH:
            self._sites.leave(result if torch.is_tensor(result) else result[0])
        return result

    def _follow(self, name: str, result: Any, args: Any, options: dict[str, Any]) -> Any:
        """The operations that run as written, and are only noted."""
        operands = [*args, *options.values()]
        if name in _UNROUNDED or not torch.is_tensor(result):
            return self._unruled(name, result) if name in _UNROUNDED else result
        if name in _COMPARISONS:
            return self._sites.compare(result, *operands[:2])
        first, last = operands[0], operands[-1]
        if (power := _power(name, operands)) == 2:
            self._note_squares(result, first[..., None])
        elif power == 0.5 and (terms := self._squared(first)) is not None:
            self._sites.operation = "norm"
            return self._sites.norm(terms)
        elif name in _SUMS:
            result = self._sites.tap(result)
            if name in ("sum", "mean") and (terms := self._squared(first)) is not None:
                self._note_sum(name, result, terms, *args[1:], **options)
        elif name in ("add", "radd") and len(operands) == 2:
            self._note_added(result, first, last)
        elif name == "var":
            terms = _deviations(self._sites, *args, **options)
            result = self._sites.tap(terms.square().sum(-1))
            self._note_squares(result, terms)
        return result

    def _note_sum(
        self, name: str, result: Tensor, terms: Tensor, dim: Any = None, *_: Any, **__: Any
    ) -> None:
        axes = [axis % max(terms.ndim - 1, 1) for axis in _axes(terms[..., 0], dim)]
        rows = _rows(terms, [*axes, terms.ndim - 1])
        count = rows.shape[-1] // terms.shape[-1] if name == "mean" else 1
        self._note_squares(result, (rows / math.sqrt(count)).reshape(*result.shape, -1))

    def _note_added(self, result: Tensor, *parts: Any) -> None:
        """A constant that is not negative is a square too, as in the smoothed √(x² + ε)."""
        terms = [self._squared(part) for part in parts]
        if all(each is None for each in terms):
            return
        columns = []
        for part, each in zip(parts, terms, strict=True):
            if each is None:
                constant = torch.as_tensor(part, dtype=result.dtype, device=result.device)
                if constant.requires_grad or not (constant >= 0).all():
                    return
                each = constant.sqrt()[..., None]
            columns.append(each.expand(*result.shape, -1))
        self._note_squares(result, torch.cat(columns, -1))

    def _note_squares(self, result: Tensor, terms: Tensor) -> None:
        self._squares[id(result)] = result, result._version, terms + 0

    def _squared(self, x: Any) -> Tensor | None:
        return _noted(self._squares, x, None)


def _noted(notes: dict[int, tuple[Tensor, int, Tensor]], x: Any, otherwise: Any) -> Any:
    """What was noted of `x`, unless it has since been changed in place."""
    _, version, note = notes.get(id(x), (None, None, None))
    return note if note is not None and x._version == version else otherwise


def _power(name: str, operands: Any) -> float | None:
    """To which this operation raises its first operand, if it does."""
    if name == "mul" and len(operands) == 2 and operands[0] is operands[1]:
        return 2
    if name == "pow" and operands and type(operands[-1]) in (int, float):
        return operands[-1]
    return _POWERS.get(name)


def _varies(*operands: Any) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(x, Tensor) and x.requires_grad for x in operands
    )


@cache
def _signature(rule: Rule) -> inspect.Signature:
    return inspect.signature(rule)


def _axes(x: Tensor, dim: Any) -> list[int]:
    listed = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    return [axis % x.ndim for axis in listed] if x.ndim else []


def _rows(x: Tensor, dim: Any) -> Tensor:
    """`x` with the axes `dim` merged into the last."""
    axes = _axes(x, dim)
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    return x.permute([*kept, *axes]).reshape(*(x.shape[axis] for axis in kept), -1)


def _kept(reduced: Tensor, x: Tensor, dim: Any, keepdim: bool) -> Tensor:
    axes = _axes(x, dim)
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
        if limit is not None and _varies(input, limit):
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
    return _kept(sign * sites.greatest(sign * _rows(input, dim)), input, dim, keepdim)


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
    rows = _rows(input, dim)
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
    if len(axes := _axes(input, dim)) == 1 or p in (None, "fro"):
        return _norm(sites, input, p, dim, keepdim)
    if p not in (1, math.inf):
        raise Unruled
    sums = _abs(sites, input).sum(axes[p != 1], keepdim=True)
    return _extreme_of(1, sites, sums, axes, keepdim)


def _deviations(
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
    rows = _rows(input, dim)
    freedom = rows.shape[-1] - (unbiased if correction is None else correction)
    apart = (rows - sites.tap(rows.mean(-1, keepdim=True))) * (
        freedom**-0.5 if freedom > 0 else math.nan
    )
    return apart.reshape(*_kept(apart[..., 0], input, dim, keepdim).shape, -1)


def _logsumexp(sites: Sites, input: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    return _kept(sites.softly_greatest(_rows(input, dim)), input, dim, keepdim)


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
    "std": lambda sites, *args, **options: sites.norm(_deviations(sites, *args, **options)),
    "where": _where,
    "logsumexp": _logsumexp,
    "logaddexp": _logaddexp,
    "softplus": _softplus,
    "log_sigmoid": lambda sites, input: -_logaddexp(sites, -input, 0),
}
NORMS = {"dist", *(name for name in RULES if name.endswith("norm"))}
_SMOOTH = {"logsumexp", "logaddexp", "softplus", "log_sigmoid"}
_ALIASES = {"axis": "dim", "keepdims": "keepdim", "ord": "p", "x": "input", "A": "input"}
_HINGES = {"abs", "absolute", "relu", "clamp", "clip", "clamp_min", "clamp_max"}
_POWERS = {"square": 2, "sqrt": 0.5}
_SUMS = {"sum", "mean", "dot", "matmul", "mv", "mm", "einsum", "linear", "inner", "tensordot"}
_COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
_UNROUNDED = {
    *("median", "nanmedian", "quantile", "nanquantile", "mode", "aminmax"),
    *("cummax", "cummin", "argmax", "argmin", "argsort", "sign", "sgn", "heaviside", "threshold"),
    *("floor", "ceil", "round", "trunc", "cdist", "pdist", "pairwise_distance", "std_mean"),
    *("scatter_reduce", "index_reduce", "segment_reduce", "max_pool1d", "max_pool2d", "prelu"),
    *("linalg_svdvals", "linalg_eigvalsh", "softshrink", "hinge_embedding_loss"),
}
# torch's own gradients of these are not slopes at all where the entries are equal but for rounding.
_ALWAYS = {"std", "var"}
_WATCHED = {
    *RULES,
    *_POWERS,
    *_SUMS,
    *_COMPARISONS,
    *_UNROUNDED,
    "pow",
    "mul",
    "add",
    "radd",
    "var",
}
