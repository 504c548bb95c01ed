"""The slope of a kink as an unknown of an interior step.

Each kink is a convex function m(x) = max θ·x over a set of slopes θ. Any θ in the set gives
m ≥ θ·x everywhere, which is what the certificate needs. A barrier on the set rounds the kink over
a `width`. Newton's method treats the product of θ and the kink's weight w in the objective as one
unknown, as it does a multiplier:

    Δ(wθ) = θ Δw + w · (length · (the rounded kink's slope at x − θ) + K Δx).

K is the curvature in the step's Hessian. It is taken from θ as well as x, so a step that overshoots
a kink is followed by one that lands on it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

FAR = 1e100  # stands for an infinite argument, as of a mask; its square is still finite
LEAST_WIDTH = 1e-100
# Of the rounded kink's own curvature. With less, a slope on its limit would not see the kink come.
LEAST_BEND = 0.1
LEVEL_STEPS = 40  # the most for a level; from the last one, a few are enough
BALANCED = 1e-4  # how far the slopes at a level may miss their sum, before that is put right
SOFTLY_BALANCED = 1e-9  # the same for logsumexp, whose bend does not narrow with the width
OMEGA_STEPS = 5  # which reach float64's accuracy from any start
SAME_WEIGHT = 0.01  # a relative change of a kink's adjoint that is not worth another call

Tap = Callable[[Tensor], Tensor]  # marks a sum that may span many states


class Kink:
    """Many kinks of one shape, each over the last axis of x.

    `slope` is valid at any time. `aim` sets up a step: it pulls the slope to `target`, the rounded
    kink's, with the curvature `bend`. `change` is x's derivative along it, where that is known.
    """

    slope: Tensor
    target: Tensor
    change: Tensor | None = None

    def __init__(self, x: Tensor, sizes: Tensor) -> None:
        self._x, self.aimed = finite(x), False
        self.widest = float(sizes[sizes < FAR / 2].sum() / sizes.numel()) or 1.0

    def place(self, x: Tensor) -> None:
        """Make `x` the point that `slack` is for, and that `aim` starts from."""
        self._x = finite(x)

    def resume(self, slope: Tensor) -> None:
        """Go on from a slope that was saved, if it is one of this kink's."""
        if slope.shape == self.slope.shape:
            self.slope, self.aimed = self._nearest_valid(slope, self._x), True

    def aim(self, width: Tensor) -> None:
        """Linearise, for a step towards the kinks rounded to these widths."""
        self._width = width.clamp(LEAST_WIDTH, self.widest)[..., None]
        self._linearise(self.slope if self.aimed else None)
        self._start = self.slope = self.slope if self.aimed else self.target
        self.pull, self.change = self.target - self._start, None
        self.pulled = self.pull.new_zeros(self.pull.shape[:-1])
        self._origin, self._first_softening, self.aimed = self._x, self._softening(self._x), True

    def overrun(self, widths: float) -> float:
        """Divided by this, `change` takes no x more than so many widths past its kink."""
        if self.change is None or self.change.shape[-1] > 1:
            return 0.0
        room = self._x.abs() + widths * self._width
        return float(torch.where(self._x * self.change < 0, self.change.abs() / room, 0).max())

    def move(self, x: Tensor, length: float, ratio: float) -> Tensor:
        """Take a step of this length to `x`, in which the utility's weight is divided by `ratio`.

        Returns what m(x) must lose to have the slope of the start, and bend as the rounded kink.
        Of that, `pulled` is the part that is linear in x.
        """
        x = finite(x)
        change = x - self._origin if self.change is None else length * self.change
        self._moved = self.pull + ratio * ((length - 1) * self.pull + self._times_k(change))
        self.slope, self._ratio = self._nearest_valid(self._start + self._moved, x), x.new_ones(())
        self.pulled = (self.pull * (x - self._origin)).sum(-1)
        return self._softening(x) - self._first_softening + self.pulled

    def reweigh(self, ratio: Tensor) -> bool:
        """After `move`, if that divided the kink's adjoint by `ratio`, as inside another kink.

        Returns whether the slope moved.
        """
        if not (ratio - self._ratio).abs().max() > SAME_WEIGHT:
            return False
        self.slope = self._nearest_valid(self._start + ratio[..., None] * self._moved, self._x)
        self._ratio = ratio
        return True

    @property
    def terms(self) -> int:
        """How many terms of the barrier it has, each of which costs its weight times its width."""
        raise NotImplementedError

    @property
    def slack(self) -> Tensor:
        """m(x) − θ·x."""
        raise NotImplementedError

    def bend(self, change: Tensor, tap: Tap) -> Tensor:
        """½ Δxᵀ K Δx, for autograd."""
        raise NotImplementedError

    def _linearise(self, slope: Tensor | None) -> None:
        raise NotImplementedError

    def _times_k(self, change: Tensor) -> Tensor:
        raise NotImplementedError

    def _nearest_valid(self, slope: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _softening(self, x: Tensor) -> Tensor:
        """m less the rounded kink, but for a constant."""
        raise NotImplementedError


class Norm(Kink):
    """‖x‖, whose slopes fill the unit ball. With one entry, it is |x|."""

    def __init__(self, x: Tensor) -> None:
        super().__init__(x, _size(finite(x)))
        self.slope = self.target = torch.where(self._x.abs() < FAR, 0, self._x / FAR)

    @property
    def terms(self) -> int:
        return self._x[..., 0].numel()

    @property
    def slack(self) -> Tensor:
        return (_size(self._x) - _dot(self.slope, self._x))[..., 0].clamp_min_(0)

    def bend(self, change: Tensor, tap: Tap) -> Tensor:
        if change.shape[-1] == 1:
            return (self._along / 2 * change.square())[..., 0]
        along = tap(_dot(self._unit, change))
        squares = self._across * _dot(change, change)
        return (squares + (self._along - self._across) * along.square())[..., 0] / 2

    def _linearise(self, slope: Tensor | None) -> None:
        self.target, self._along, self._across = _rounded(self._x, slope, self._width)
        if self._x.shape[-1] > 1:
            self._unit = self._x / _size(self._x).clamp_min(LEAST_WIDTH)

    def _times_k(self, change: Tensor) -> Tensor:
        if change.shape[-1] == 1:
            return self._along * change
        along = (self._along - self._across) * _dot(self._unit, change)
        return self._across * change + along * self._unit

    def _nearest_valid(self, slope: Tensor, x: Tensor) -> Tensor:
        return slope / _size(slope).clamp_min_(1)

    def _softening(self, x: Tensor) -> Tensor:
        return _softening(_size(x), self._width)[..., 0]


class Largest(Kink):
    """The sum of the k largest entries, whose slopes lie in [0, 1] and sum to k.

    It is the least over a level t of k t + Σ max(x − t, 0), so each entry is a kink at the level.
    `k` has an entry for each row of the second last axis.
    """

    def __init__(self, x: Tensor, k: Tensor) -> None:
        self._k, x = k[:, None], finite(x)
        self._level = self._bracket(x)[1]
        super().__init__(x, (x - self._level).abs())
        self._width = torch.full_like(self._level, self.widest / x.shape[-1])
        self._linearise(None)
        self.slope = self.target

    @property
    def terms(self) -> int:
        return self._x.numel()

    @property
    def slack(self) -> Tensor:
        above = self._x - self._bracket(self._x)[1]
        return (above.relu() - self.slope * above).sum(-1).clamp_min_(0)

    def bend(self, change: Tensor, tap: Tap) -> Tensor:
        apart = change - tap(_dot(self._shares, change))
        return (self._stiffness / 2 * apart.square()).sum(-1)

    def _linearise(self, slope: Tensor | None) -> None:
        signed = None if slope is None else 2 * slope[..., None] - 1
        above = self._x - self._balance(self._x)
        target, along, _ = _rounded(above[..., None], signed, self._width[..., None])
        target, self._stiffness = (1 + target[..., 0]) / 2, along[..., 0] / 2
        self._shares = self._stiffness / self._stiffness.sum(-1, keepdim=True)
        excess = target.sum(-1, keepdim=True) - self._k
        self.target = self._nearest_valid(target - excess * self._shares, self._x)

    def _times_k(self, change: Tensor) -> Tensor:
        return self._stiffness * (change - _dot(self._shares, change))

    def _nearest_valid(self, slope: Tensor, x: Tensor) -> Tensor:
        """For the sum, the largest entries' slopes rise first, or the smallest ones' fall."""
        slope = slope.clamp(0, 1)
        missing = self._k - slope.sum(-1, keepdim=True)
        order = (x * missing.sign()).argsort(descending=True)
        room = torch.where(missing > 0, 1 - slope, slope).gather(-1, order)
        taken = torch.minimum(room, (missing.abs() - (room.cumsum(-1) - room)).clamp_min_(0))
        return slope.scatter_add_(-1, order, taken * missing.sign())

    def _softening(self, x: Tensor) -> Tensor:
        level, kth = self._balance(x), self._bracket(x)[1]
        misplaced = ((x - level).relu() - (x - kth).relu()).sum(-1)
        misplaced += (self._k * (level - kth))[..., 0]
        return _softening((x - level).abs(), self._width).sum(-1) / 2 - misplaced

    def _balance(self, x: Tensor) -> Tensor:
        """The level at which the rounded slopes sum to k: Newton's method, within a bracket."""
        count, width, (low, high) = x.shape[-1], self._width, self._bracket(x)
        low, high = torch.where(low > -FAR, low, high) - count * width, high + count * width
        level = self._level.clamp(low, high)
        for _ in range(LEVEL_STEPS):
            slopes, bends, _ = _rounded((x - level)[..., None], None, width[..., None])
            excess = slopes.sum(-2) + count - 2 * self._k
            if not excess.abs().max() > BALANCED:
                break
            low, high = torch.where(excess > 0, level, low), torch.where(excess > 0, high, level)
            level = level + excess / bends.sum(-2)
            level = torch.where((low <= level) & (level <= high), level, (low + high) / 2)
        self._level = level
        return level

    def _bracket(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The (k + 1)th largest entry, and the kth."""
        ordered = x.sort(descending=True).values
        index = self._k.expand(*x.shape[:-1], 1)
        return ordered.gather(-1, index), ordered.gather(-1, index - 1)


class Soft(Largest):
    """logsumexp, which is max θ·x + entropy(θ) over the slopes of the largest entry.

    It is smooth, but its curvature vanishes a few units from a tie, so Newton steps need the
    barrier to see it come. The rounded slopes solve x − level = log θ − width/θ.
    """

    @property
    def slack(self) -> Tensor:
        above = self._x - self._x.logsumexp(-1, keepdim=True)
        return (self.slope.xlogy(self.slope) - self.slope * above).sum(-1).clamp_min_(0)

    def _linearise(self, slope: Tensor | None) -> None:
        target, push = self._slopes(self._x)
        held = target if slope is None else torch.maximum(slope, LEAST_BEND * target)
        self._stiffness = held / (1 + push)
        self._shares = self._stiffness / self._stiffness.sum(-1, keepdim=True)
        excess = target.sum(-1, keepdim=True) - 1
        self.target = self._nearest_valid(target - excess * self._shares, self._x)

    def _softening(self, x: Tensor) -> Tensor:
        slopes, push = self._slopes(x)
        barrier = self._width * ((push / self._width).log() + 1)
        return (barrier - slopes).sum(-1) - self._level[..., 0] + 1

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """θ and width/θ, at the level where θ sums to 1. Here the level counts from logsumexp."""
        below = x.logsumexp(-1, keepdim=True) - x + self._width.log()
        level = self._width
        for _ in range(LEVEL_STEPS):
            push = _omega(below + level)
            slopes = self._width / push
            total = slopes.sum(-1, keepdim=True)
            self._level = level
            if not (total - 1).abs().max() > SOFTLY_BALANCED:
                break
            step = total * (total - 1) / (slopes / (1 + push)).sum(-1, keepdim=True)
            level = (level + step).clamp_min_(0)
        return slopes, push


def _omega(a: Tensor) -> Tensor:
    """Wright's: the u with u + log u = a, by Newton's method on log u."""
    log = torch.where(a < 1, a, a.clamp_min(1).log())
    for _ in range(OMEGA_STEPS):
        u = log.exp()
        log = log - (u + log - a) / (u + 1)
    return log.exp()


def finite(x: Tensor) -> Tensor:
    return x.detach().nan_to_num(0, FAR, -FAR).clamp_(-FAR, FAR)


def _rounded(x: Tensor, slope: Tensor | None, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slope of ‖x‖ under the barrier, and K along x and across it, given the last `slope`."""
    size = torch.hypot(_size(x), width)
    across, own = 1 / (size + width), width / size
    along = own if slope is None else torch.maximum(1 - _dot(slope, x) / size, LEAST_BEND * own)
    return x * across, along * across, across


def _softening(size: Tensor, width: Tensor) -> Tensor:
    rounded = torch.hypot(size, width)
    return width * ((rounded + width).log() - width / (size + rounded))


def _size(x: Tensor) -> Tensor:
    return x.abs() if x.shape[-1] == 1 else torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else (a * b).sum(-1, keepdim=True)
