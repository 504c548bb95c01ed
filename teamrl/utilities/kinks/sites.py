"""The places in one user's function that are not smooth, and what is known of each.

A kink that lowers the utility is rounded: it keeps its true value, and gets the slope of
`slopes.py`. Any other stays as written. If one of those has been seen on both of its sides, it may
cancel a rounded one, and the function's rounded tangents prove nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from teamrl.utilities.kinks.slopes import Kink, Largest, Norm, Soft, finite

# Of an argument's range. A guard such as clamp(min=1e-12) is crossed by less, and is no kink.
CROSSED = 1e-8
NO_WEIGHT = 1e-11  # of the largest adjoint; a smaller one is rounding, whatever its sign
CONVEX = 1e-9  # the relative change of an adjoint over its kink's range that is more than rounding
MOST_SORTED = 1_000_000  # slopes of one sort, which has one for each entry and each weight
SAME = 1e-12  # the relative difference up to which a `where` is the lesser of its branches
SORTS = ("sort", "msort", "topk", "kthvalue")
COMPARISON, DETACHED, INDICES = "a comparison", "a detached value", "the use of indices"


class Pass(Enum):
    WRITTEN = auto()  # runs the function as written
    SURVEY = auto()  # the same, and notes the sides of its kinks
    SLOPES = auto()  # true values, and each kink's valid slope
    AIMED = auto()  # the same, and notes the kinks' arguments
    CURVATURE = auto()  # the same, with second derivatives
    TRIAL = auto()  # moves the slopes along the step, and gives the rounded kinks' values


@dataclass
class Site:
    """One operation in the function. `adjoint` is minus the utility's derivative by the kink."""

    name: str
    rounded: bool = True
    kink: Kink | None = None
    adjoint: Tensor | None = None
    counts: list[int] = field(default_factory=list)  # of a sort: the k whose sums have weight
    before: Tensor | None = None  # the adjoint at the start of the step
    signs: set[int] = field(default_factory=lambda: {1, -1})  # of a where: max or min, if either
    replaced: bool = False  # of a comparison: by the minimum that its `where` stands for
    mask: bool = False  # of a comparison: it also has a use that is no minimum or maximum
    unseen: bool = False  # its sides cannot be told, so it counts as crossed
    _range: tuple[Tensor, Tensor] | None = None

    def note(self, margin: Tensor) -> None:
        """`margin` is positive on one side of the kink, and negative on the other."""
        margin = margin.detach().nan_to_num(0, 0, 0)
        low, high = self._range or (margin, margin)
        self._range = torch.minimum(low, margin), torch.maximum(high, margin)

    @property
    def crossed(self) -> bool:
        if self._range is None:
            return self.unseen
        low, high = self._range
        return bool((torch.minimum(-low, high) > CROSSED * (high - low)).any())

    @property
    def in_doubt(self) -> bool:
        return not self.rounded and (self.mask or not self.replaced) and self.crossed


class Argument(NamedTuple):
    """What a kink was given in the last call, still in autograd's graph."""

    kink: Kink
    adjoint: Tensor
    x: Tensor


class Sites:
    """The sites of one function, and the kinks that `rules.py` rewrites its operations in.

    A site is known by its place in the order of the calls. `states` is the function's rows.
    """

    def __init__(self, states: int) -> None:
        self.states = states
        self.kind = Pass.WRITTEN  # of the next call
        self._trial = (0.0, 1.0)  # the length and the ratio for `Kink.move`
        self.local = False  # whether second derivatives are to treat the tapped sums as constants
        self.finite = False  # whether to clip infinite adjoints, which a reward of 0 makes NaN
        self.rewritable = True
        self._known: dict[tuple[int, str, tuple[int, ...]], Site] = {}
        self.begin()

    def begin(self) -> None:
        """Before a call of the function."""
        self.operation = ""  # the one being rewritten, as the user would name it
        self.met: list[Site] = []
        self.bends: list[tuple[Site, Tensor]] = []  # zeros, whose gradients are the adjoints
        self.arguments: list[Argument] = []  # of the kinks that have been aimed
        self._comparisons: dict[int, tuple[Tensor, Site]] = {}

    @property
    def kinks(self) -> list[Site]:
        """Those that the last call rounded."""
        return [s for s in self.met if s.rounded and s.kink is not None and s.adjoint is not None]

    @property
    def doubts(self) -> list[Site]:
        return [site for site in self._known.values() if site.in_doubt]

    def forget_slopes(self) -> None:
        for site in self._known.values():
            site.kink = None

    def start_step(self) -> None:
        for site in self.kinks:
            site.before = site.adjoint

    def start_trial(self, length: float, ratio: float) -> None:
        """Each trial of a step starts from the same adjoints. The arguments are `Kink.move`'s."""
        self._trial = length, ratio
        for site, _, before in self._aimed():
            site.adjoint = before

    def reweigh(self) -> int:
        """Allow for what the step did to the adjoints. Returns how many slopes that moved."""
        return sum(
            kink.reweigh((before / site.adjoint).nan_to_num(1, 1))
            for site, kink, before in self._aimed()
            if site.adjoint is not None
        )

    def require_concave_around(self, gradients: list[Tensor | None]) -> None:
        """Leave a kink as written if the utility is convex in its value, as under −√.

        `gradients` are those of `bends`, still differentiable.
        """
        for (site, bend), gradient in zip(self.bends, gradients, strict=True):
            if gradient is None or not gradient.requires_grad or site.kink is None:
                continue
            way = torch.linspace(1, 2, bend.numel(), dtype=bend.dtype, device=bend.device)
            (second,) = torch.autograd.grad(
                gradient.flatten() @ way, bend, retain_graph=True, materialize_grads=True
            )
            if second.flatten() @ way * site.kink.widest > CONVEX * gradient.abs().sum():
                site.rounded = False

    def weigh(self, gradients: list[Tensor | None]) -> bool:
        """Take the gradients of `bends`. Returns False if that changed what is rounded."""
        adjoints = [
            torch.zeros_like(bend) if gradient is None else finite(-gradient)
            for (_, bend), gradient in zip(self.bends, gradients, strict=True)
        ]
        stands = True
        for (site, _), adjoint in zip(self.bends, adjoints, strict=True):
            least = NO_WEIGHT * adjoint.abs().max()
            if adjoint.min() < -least:
                site.rounded = stands = False
            elif site.name in SORTS:
                stands &= _weigh_sort(site, adjoint, least)
            else:
                site.adjoint = adjoint.clamp_min(0)
        return stands

    def extreme(self, a: Tensor, b: Tensor, sign: int, site: Site | None = None) -> Tensor:
        """The greater of each pair of entries for `sign` 1, and the lesser for −1."""
        choose, x = torch.maximum if sign > 0 else torch.minimum, (a - b)[..., None]
        site = site or self._site(x)
        if not self._rounds(site, x):
            site.note(x)
            return choose(a, b)
        site.kink = site.kink or Norm(x)
        if self.kind is Pass.TRIAL:
            return choose(a, b) - sign / 2 * self._moved(site.kink, x)
        share = (1 + sign * self._slope(site, x)[..., 0]) / 2
        rounded = torch.add(share * a + (1 - share) * b, self._bend(site, x), alpha=sign / 2)
        return _with_value(rounded, choose(a.detach(), b.detach()))

    def norm(self, x: Tensor) -> Tensor:
        """Euclidean, over the last axis."""
        if x.shape[-1] == 1:
            return self.extreme(x[..., 0], -x[..., 0], 1)
        if not x.numel():
            return x.sum(-1)
        site = self._site(x)
        site.unseen = True
        if not self._rounds(site, x):
            return self.tap(torch.linalg.vector_norm(x, dim=-1))
        site.kink = site.kink or Norm(x)
        value = torch.linalg.vector_norm(x, dim=-1)
        if self.kind is Pass.TRIAL:
            return value - self._moved(site.kink, x)
        linear = (self._slope(site, x) * x).sum(-1)
        return self.tap(_with_value(linear + self._bend(site, x), value.detach()))

    def greatest(self, x: Tensor) -> Tensor:
        """Over the last axis."""
        if x.shape[-1] == 1:
            return x[..., 0]
        site = self._site(x)
        if not self._rounds(site, x):
            site.note(x - x.detach().topk(2).values.mean(-1, keepdim=True))
            return self.tap(x.amax(-1))
        return self._rounded_greatest(site, x, Largest, x.amax(-1))

    def softly_greatest(self, x: Tensor) -> Tensor:
        """logsumexp over the last axis."""
        if x.shape[-1] == 1:
            return x[..., 0]
        site = self._site(x)
        site.unseen = True
        if not self._rounds(site, x):
            top = x.detach().amax(-1).nan_to_num(0, 0, 0)
            return self.tap((x - top[..., None]).exp().sum(-1)).log() + top
        return self._rounded_greatest(site, x, Soft, x.logsumexp(-1))

    def descending(self, x: Tensor) -> Tensor:
        """The last axis in order. Each entry is the difference of two sums of the largest."""
        site, ordered = self._site(x), x.sort(descending=True).values
        site.unseen = x.shape[-1] > 1
        if self.kind is Pass.SURVEY or not site.rounded or x.shape[-1] <= 1:
            return ordered
        sums, bend = ordered.cumsum(-1), ordered.new_zeros(*x.shape[:-1], x.shape[-1] - 1)
        if site.counts:
            kink, rows = self._largest(site, x, site.counts)
            index = torch.tensor(site.counts, device=x.device) - 1
            if self.kind is Pass.TRIAL:
                softened = torch.zeros_like(x).index_copy_(-1, index, self._moved(kink, rows))
                return ordered - _differences(softened)
            linear = (self._slope(site, rows) * rows).sum(-1)
            if self.kind is Pass.CURVATURE:
                linear = linear + self._bend(site, rows)
            sums = sums.index_copy(-1, index, self.tap(linear))
        if self.kind is Pass.SLOPES:
            self.bends.append((site, bend.requires_grad_()))
            sums = sums + torch.nn.functional.pad(bend, (0, 1))
        return _with_value(_differences(sums), ordered.detach())

    def compare(self, result: Tensor, a: Tensor, b: Tensor | float) -> Tensor:
        site = self._site(result)
        site.rounded, site.name = False, COMPARISON
        site.note((a - b).expand_as(result))
        self._comparisons[id(result)] = result, site
        return result

    def where(self, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """It is a kink if it has always chosen the lesser branch, or always the greater."""
        chosen = torch.where(condition, a, b)
        if id(condition) not in self._comparisons:
            return chosen
        site, comparison = self._site(chosen), self._comparisons[id(condition)][1]
        other = torch.where(condition, b, a).detach()
        lead, rounding = chosen.detach() - other, SAME * other.abs()
        site.signs -= {sign for sign in (1, -1) if not (sign * lead >= -rounding).all()}
        comparison.replaced = len(site.signs) == 1 and comparison.crossed
        comparison.mask |= not site.signs
        if not comparison.replaced:
            comparison.name = "where"
            site.kink = None
            return chosen
        a, b, _ = torch.broadcast_tensors(a, b, condition)
        return self.extreme(a, b, min(site.signs), site)

    def use_as_masks(self, operands: list[Any]) -> None:
        for x in operands:
            if id(x) in self._comparisons:
                self._comparisons[id(x)][1].mask = True

    def leave(self, operation: str) -> None:
        """Note an operation that may have kinks, and cannot be rounded."""
        self._known.setdefault((-1, operation, ()), Site(operation, rounded=False, unseen=True))

    def tap(self, sums: Tensor) -> Tensor:
        """Mark sums over several states. While `local` is set, no change passes through them."""
        if self.kind is not Pass.CURVATURE or sums.numel() >= self.states:
            return sums
        return _Tap.apply(sums, self)

    def _aimed(self) -> Iterator[tuple[Site, Kink, Tensor]]:
        for site in self.kinks:
            if site.kink is not None and site.kink.aimed and site.before is not None:
                yield site, site.kink, site.before

    def _site(self, like: Tensor) -> Site:
        key = (len(self.met), self.operation, like.shape)
        if key not in self._known:
            self._known[key] = Site(self.operation)
        self.met.append(self._known[key])
        return self.met[-1]

    def _rounds(self, site: Site, x: Tensor) -> bool:
        return self.kind not in (Pass.WRITTEN, Pass.SURVEY) and site.rounded and x.numel() > 0

    def _rounded_greatest(
        self, site: Site, x: Tensor, kind: type[Largest], value: Tensor
    ) -> Tensor:
        kink, rows = self._largest(site, x, [1], kind)
        if self.kind is Pass.TRIAL:
            return value - self._moved(kink, rows)[..., 0]
        rounded = ((self._slope(site, rows) * rows).sum(-1) + self._bend(site, rows))[..., 0]
        return self.tap(_with_value(rounded, value.detach()))

    def _largest(
        self, site: Site, x: Tensor, counts: list[int], kind: type[Largest] = Largest
    ) -> tuple[Kink, Tensor]:
        """The sums of the k largest for each k in `counts`, and x with a row for each."""
        rows = x[..., None, :].expand(*x.shape[:-1], len(counts), -1)
        site.kink = site.kink or kind(rows, torch.tensor(counts, device=x.device))
        return site.kink, rows

    def _slope(self, site: Site, x: Tensor) -> Tensor:
        assert site.kink is not None
        if self.kind is Pass.SLOPES:
            site.kink.place(x)
        elif site.kink.aimed and site.adjoint is not None:
            self.arguments.append(Argument(site.kink, site.adjoint, x))
        return site.kink.slope

    def _moved(self, kink: Kink, x: Tensor) -> Tensor:
        return kink.move(x, *self._trial) if kink.aimed else x.new_zeros(x.shape[:-1])

    def _bend(self, site: Site, x: Tensor) -> Tensor:
        assert site.kink is not None
        if self.kind is Pass.CURVATURE and site.kink.aimed:
            return site.kink.bend((x - x.detach()).nan_to_num(0), self.tap)
        bend = x.new_zeros(x.shape[:-1], requires_grad=self.kind is Pass.SLOPES)
        if bend.requires_grad:
            self.bends.append((site, bend))
        return bend


def _weigh_sort(site: Site, adjoint: Tensor, least: Tensor) -> bool:
    """Round the sums that have weight. `adjoint` has an entry for each k but the last."""
    weighty = (adjoint > least).reshape(-1, adjoint.shape[-1]).any(0).nonzero()[:, 0] + 1
    counts = sorted({*site.counts, *weighty.tolist()})
    if counts == site.counts:
        site.adjoint = adjoint[..., [k - 1 for k in counts]].clamp_min(0)
        return True
    site.counts, site.kink = counts, None
    site.rounded = len(counts) * adjoint.numel() <= MOST_SORTED
    return False


def _differences(sums: Tensor) -> Tensor:
    return sums.diff(prepend=torch.zeros_like(sums[..., :1]))


def _with_value(rounded: Tensor, value: Tensor) -> Tensor:
    """`rounded` must be a fresh sum, which autograd has not kept for its own use."""
    rounded.detach().copy_(value)
    return rounded


class _Tap(torch.autograd.Function):
    """The identity, as is its derivative, unless its sites are `local`."""

    @staticmethod
    def forward(context: torch.autograd.function.FunctionCtx, x: Tensor, sites: Sites) -> Tensor:
        context.sites = sites  # type: ignore[attr-defined]
        return x.clone()

    @staticmethod
    def backward(context: torch.autograd.function.FunctionCtx, g: Tensor) -> tuple[Tensor, None]:
        sites = context.sites  # type: ignore[attr-defined]
        if sites.local:
            return torch.zeros_like(g), None
        return (_Tap.apply(g, sites) if g.requires_grad else g), None
