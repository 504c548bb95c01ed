"""Iterative solves of (I − M) x = b for a contraction M, with the vectors split over ranks."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from teamrl.core.ranks import Ranks

Operator = Callable[[Tensor], Tensor]  # x → (I − M) x

EPSILON = 2.0**-52
DRIFT = 1e3 * EPSILON  # what the recurrence's residual may differ from the true one by, a step
SHADOW_SHIFT = 0.25  # off uniform noise; the rest of its mean lets it see the slow, constant mode

# Where short runs have failed:
LONG_RUN = 600  # BiCGStab steps between two rounds of plain sweeps
EXTRA_SWEEPS, MOST_SWEEPS = 20, 2000  # in one round: beyond one horizon, and in all
HORIZONS, EXTRA_ROUNDS = 60, 5  # each horizon of sweeps gains a factor e, so these reach rounding

# Where each entry must be right relative to its own size:
UNDERFLOW = 1e-305  # a residual this small is rounding, however small its terms
CORRECTIONS = 80  # each gains about ten of float64's 600 orders of magnitude
SETTLED = 1 / 4  # of an entry's allowance: a smaller residual is left alone


def flat_dot(a: Tensor, b: Tensor) -> Tensor:
    """This rank's sum of a ∘ b. On short vectors a reshape would take as long as the product."""
    return torch.dot(a, b) if a.ndim == b.ndim == 1 else torch.dot(a.reshape(-1), b.reshape(-1))


def squared_residual_target(accuracy: float, right: float, solution: float) -> float:
    """For a solve whose right side and solution have these squared norms."""
    # Rounding leaves a residual in proportion to the solution, which near discount 1 is far larger.
    return max(accuracy**2 * right, (4 * EPSILON) ** 2 * solution)


class Krylov:
    """`horizon` is 1/(1 − ‖M‖), the most by which a solve magnifies an error.

    The columns of a right side count as one long vector: they share a matrix, so one polynomial
    serves them all, and every coefficient is a scalar.
    """

    def __init__(self, ranks: Ranks, horizon: float) -> None:
        self._ranks, self._horizon = ranks, horizon
        self._noise: Tensor | None = None  # kept, since drawing it costs as much as a product

    def bicgstab(
        self, apply: Operator, b: Tensor, guess: Tensor | None, accuracy: float, steps: int
    ) -> tuple[Tensor, bool]:
        """At most `steps` of BiCGStab. Returns x, and whether its relative residual is met."""
        b = b.contiguous()
        if guess is None:
            x, r = torch.zeros_like(b), b.clone()
        else:
            x = guess.clone(memory_format=torch.contiguous_format)
            r = b - apply(x)
        shadow = self._shadow(b)
        while True:  # each round restarts from the true residual; all norms are squared
            b_norm, x_norm, r_norm, rho = self._dots((b, b), (x, x), (r, r), (shadow, r))
            if b_norm == 0:
                return x.zero_(), True
            target = squared_residual_target(accuracy, b_norm, x_norm)
            if r_norm <= 2 * target or steps <= 0 or not math.isfinite(r_norm):
                return x, r_norm <= 2 * target
            p, worst = r.clone(), r_norm
            while steps > 0 and r_norm > target:
                steps -= 1
                v = apply(p)
                sigma = self._ranks.total(flat_dot(shadow, v)).item()
                if sigma == 0 or rho == 0:  # a breakdown, which one plain sweep gets past
                    x.add_(r)
                    worst = math.inf
                    break
                alpha = rho / sigma
                x.add_(p, alpha=alpha)
                t = apply(r.sub_(v, alpha=alpha))
                along, t_norm = self._dots((t, r), (t, t))
                omega = along / t_norm if t_norm > 0 else 0.0
                x.add_(r, alpha=omega)
                r.sub_(t, alpha=omega)
                last_rho = rho
                rho, r_norm = self._dots((shadow, r), (r, r))
                worst = max(worst, r_norm)
                if omega == 0 or not math.isfinite(r_norm + rho):
                    worst = math.inf
                    break
                torch.add(r, p.sub_(v, alpha=omega), alpha=rho / last_rho * alpha / omega, out=p)
            # The recurrence drifts from the true residual by the rounding of its largest terms.
            drift = (DRIFT * self._horizon) ** 2 * max(worst, b_norm)
            if r_norm <= target and drift < target:
                return x, True
            r = b - apply(x)

    def with_sweeps(
        self, apply: Operator, b: Tensor, guess: Tensor | None, accuracy: float
    ) -> Tensor:
        """Long runs of BiCGStab, between plain sweeps, which contract whatever happens."""

        def error(x: Tensor) -> float:
            return self._ranks.total((b - apply(x)).abs().sum()).item()

        x = b.clone() if guess is None or not error(guess) < error(b) else guess.clone()
        sweeps = min(int(self._horizon) + EXTRA_SWEEPS, MOST_SWEEPS)
        for _ in range(int(HORIZONS * self._horizon / sweeps) + EXTRA_ROUNDS):
            trial, solved = self.bicgstab(apply, b, x, accuracy, LONG_RUN)
            if solved:
                return trial
            x = trial if error(trial) < error(x) else x
            for _ in range(sweeps):
                x.add_(b - apply(x))
        return x

    def entrywise(
        self, apply: Operator, solve: Operator, b: Tensor, guess: Tensor, accuracy: float
    ) -> tuple[Tensor, bool]:
        """Correct `guess` until each entry's residual is within `accuracy` of that entry's terms.

        M must have no negative entry, and `solve` need be accurate only in norm: the residuals
        that are mere rounding are dropped, so the largest of the others sets its scale.
        Returns x, and whether the accuracy is met.
        """
        x = guess
        for _ in range(CORRECTIONS):
            residual, size = b - apply(x), x.abs()
            allowed = accuracy * (b.abs() + 2 * size - apply(size)) + UNDERFLOW
            residual = torch.where(residual.abs() <= SETTLED * allowed, 0, residual)
            peaks = torch.stack([(residual.abs() - allowed).max(), residual.abs().max()])
            excess, largest = self._ranks.peak(peaks).tolist()
            if not 0 < excess < math.inf:
                return x, excess <= 0
            x = x + largest * solve(residual / largest)
        return x, False

    def _dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """Several inner products, in one message between the ranks."""
        parts = [flat_dot(u, v) for u, v in pairs]
        if self._ranks.count == 1:
            return [part.item() for part in parts]
        return self._ranks.total(torch.stack(parts)).tolist()

    def _shadow(self, like: Tensor) -> Tensor:
        """A fixed random vector. The usual choice, the first residual, fails from one start."""
        if self._noise is None or like.numel() > self._noise.numel():
            generator = torch.Generator(like.device).manual_seed(self._ranks.index)
            noise = torch.rand(like.numel(), generator=generator, device=like.device)
            self._noise = noise.to(like.dtype) - SHADOW_SHIFT
        return self._noise[: like.numel()].view(like.shape)
