"""Watching a user's function run: each operation on the occupancy is rewritten, or noted."""

import inspect
import math
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from teamrl.utilities.kinks import notes
from teamrl.utilities.kinks.rules import RULES, Rule, Unruled, deviations, varies
from teamrl.utilities.kinks.sites import DETACHED, INDICES, Pass, Sites
from teamrl.utilities.kinks.slopes import FAR
from teamrl.utilities.kinks.smooth import HARMLESS, SMOOTH, SUMS

# torch's own gradients of these are not slopes at all where the entries are equal but for rounding.
ALWAYS = {"std", "var"}
ALIASES = {"axis": "dim", "keepdims": "keepdim", "ord": "p", "x": "input", "A": "input"}
CASTS = {"to", "type", "type_as", "as_tensor"}  # smooth if they keep float64 and the gradient
COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
EQUALITIES = {"eq", "ne", "not_equal", "isclose"}
HINGES = {"abs", "absolute", "relu", "clamp", "clip", "clamp_min", "clamp_max"}
POWERS = {"square": 2, "sqrt": 0.5}


class Rewriting(TorchFunctionMode):
    """While it is active, operations on the occupancy go through their rules."""

    def __init__(self, sites: Sites) -> None:
        super().__init__()
        self._sites = sites
        self._squares, self._exponentials = notes.squares(), notes.exponentials()
        # Kinks whose corner is at 0, with their values as written: their squares have no corner.
        self._hinges = notes.Notes()
        self._indices: dict[int, Tensor] = {}  # that came with a maximum or a sort

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = self._watched(function, args, kwargs or {})
        if self._sites.finite and varies(result) and not result.is_leaf:
            result.register_hook(lambda adjoint: adjoint.nan_to_num(0, FAR, -FAR))
        return result

    def _watched(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        sites, spelled = self._sites, _name(function)
        name = spelled.strip("_")
        if name in HARMLESS or (sites.kind is Pass.WRITTEN and name not in ALWAYS):
            return function(*args, **kwargs)
        operands = _flat([*args, *kwargs.values()])
        varying, traced = varies(*operands), torch.is_grad_enabled()
        if any(id(x) in self._indices for x in operands):
            sites.leave(INDICES)
        if not (name == "where" and varying and traced):
            sites.use_as_masks(operands)
        if not varying:
            return function(*args, **kwargs)
        sites.operation = name
        if name in COMPARISONS:
            return sites.compare(function(*args, **kwargs), *operands[:2])
        if name in EQUALITIES:  # its sides are true and false, as in relu(x) == 0
            result = function(*args, **kwargs)
            return sites.compare(result, result.double(), 1 / 2)
        if not traced:
            sites.leave(DETACHED)
            return function(*args, **kwargs)
        run = self._by_rule if name in RULES else self._as_written
        return run(function, name, spelled == name + "_", args, kwargs)

    def _by_rule(
        self, function: Any, name: str, in_place: bool, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        options = _canonical(kwargs)
        in_place = options.pop("inplace", False) or in_place
        given = (args[0].clone(), *args[1:]) if in_place and args else args
        try:
            if not _fits(RULES[name], self._sites, *given, **options):
                raise Unruled
            result = RULES[name](self._sites, *given, **options)
        except Unruled:
            if name not in SMOOTH:
                self._sites.leave(name)
            return function(*args, **kwargs)
        if in_place:
            return args[0].copy_(result)
        if isinstance(result, tuple):
            self._indices[id(result[1])] = result[1]
        limits = [*args[1:], *options.values()]
        if name in HINGES and not any(torch.is_tensor(x) or x for x in limits):
            self._hinges.set(result, function(*args, **kwargs))
        return result

    def _as_written(
        self, function: Any, name: str, in_place: bool, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        options = _canonical(kwargs)
        operands = [*args, *options.values()]
        power = _power(name, operands)
        if power is not None and power >= 2 and not in_place:
            args = [x if (hinge := self._hinges.get(x)) is None else hinge for x in args]
        # In place, the operand is about to change.
        first = operands[0].clone() if in_place and varies(operands[0]) else operands[0]
        result = function(*args, **kwargs)
        kept = name in CASTS and varies(result) and result.dtype == torch.float64
        if name not in SMOOTH and not kept:
            self._sites.leave(DETACHED if name in ("detach", "data", "item", "float") else name)
        elif power == 2:
            self._squares.set(result, first[..., None].clone())
        elif name in ("dot", "matmul", "inner") and first is operands[-1] and first.ndim == 1:
            self._squares.set(result := self._sites.tap(result), first.clone())
        elif name == "var":
            terms = deviations(self._sites, *args, **options)
            self._squares.set(result := self._sites.tap(terms.square().sum(-1)), terms)
        elif name == "exp":
            self._exponentials.set(result, first[..., None].clone())
        elif name == "cosh":
            self._exponentials.set(result, torch.stack([first, -first], -1) - math.log(2))
        elif (kink := self._by_hand("sqrt" if power == 0.5 else name, first)) is not None:
            return kink
        else:
            result = self._sites.tap(result) if name in SUMS else result
            dim = args[1] if len(args) > 1 else options.get("dim")
            for sums in (self._squares, self._exponentials):
                sums.follow(name, result, operands, dim)
        return result

    def _by_hand(self, name: str, x: Any) -> Tensor | None:
        """The norm or the logsumexp that this operation on `x` completes, if any."""
        if name == "sqrt" and (terms := self._squares.get(x)) is not None:
            self._sites.operation = "norm"
            return self._sites.norm(terms)
        if name in ("log", "log1p") and (terms := self._exponentials.get(x)) is not None:
            self._sites.operation = "logsumexp"
            padded = torch.nn.functional.pad(terms, (0, int(name == "log1p")))
            return self._sites.softly_greatest(padded)
        return None


def _name(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return getattr(function.__self__, "__name__", "") if name == "__get__" else name


def _flat(operands: list[Any]) -> list[Any]:
    """With the entries of lists and of an index's tuple."""
    return [x for each in operands for x in (each if isinstance(each, list | tuple) else [each])]


def _canonical(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {ALIASES.get(key, key): value for key, value in kwargs.items()}


def _power(name: str, operands: list[Any]) -> float | None:
    """To which this operation raises its first operand, if it does."""
    if name == "mul" and len(operands) == 2 and operands[0] is operands[1]:
        return 2
    if name == "pow" and type(operands[-1]) in (int, float) and torch.is_tensor(operands[0]):
        return operands[-1]
    return POWERS.get(name)


def _fits(rule: Rule, *args: Any, **options: Any) -> bool:
    try:
        _signature(rule).bind(*args, **options)
    except TypeError:
        return False
    return True


@cache
def _signature(rule: Rule) -> inspect.Signature:
    return inspect.signature(rule)
