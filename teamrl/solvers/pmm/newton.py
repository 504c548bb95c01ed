"""The Newton system of an interior-point step:  K x + Aᵀv = r,  A x = b,  with K = H + z/μ.

Conjugate gradients run on the directions that keep the flow constraint. Their preconditioner
solves the system with H replaced by its model within each state, either exactly, by a
factorisation, or, where that costs more, as a change of policy whose knock-on effects are left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.curvature import Curvature
from teamrl.core.linalg.sparse import csr, host, tensor
from teamrl.solvers.pmm.factor import Factor
from teamrl.solvers.pmm.local import LocalInverse
from teamrl.solvers.team_problem import Problem, Tangent

STEPS = 200  # the most that one solve takes
INNER = 0.02  # the relative residual of the preconditioner's solves with the chain

# A preconditioner maps r and b to x, v, and r − Aᵀv. Only the first column has a b.
Solution = tuple[Tensor, Tensor, Tensor]
Preconditioner = Callable[[Tensor, Tensor | None], Solution]
Settled = Callable[[Tensor], bool]  # whether a residual is small enough in the caller's terms


@dataclass(frozen=True)
class System:
    """`solve(r, b, error, settled)` reaches a relative `error` in K's norm, and tries to settle."""

    product: Callable[[Tensor], Tensor]  # by K
    solve: Callable[[Tensor, Tensor | None, float, Settled], Solution]


class Newton:
    """The systems of one run of steps. `factored` chooses the preconditioner."""

    def __init__(self, problem: Problem, factored: bool, careful: bool) -> None:
        self._space = space = problem.space
        # Beside a far larger outer product the diagonal would be lost to rounding, which the
        # horizon squared then magnifies. It is kept at this share of it.
        self._least = min(max((1e-12 if careful else 1e-14) * space.horizon**2, 1e-11), 1e-4)
        self._factor = Factor(problem, border=np.zeros(0, int)) if factored else None
        self._chain: Chain | None = None

    @property
    def work(self) -> float:
        """The entries in the last system's products with the chain."""
        return 0.0 if self._chain is None else self._chain.work

    def system(
        self, tangent: Tangent, barrier: Tensor, curvature: Curvature, refine: bool
    ) -> System:
        """`refine` solves twice, for when the first solve's cancellation would matter."""
        safe = barrier
        if curvature.factor is not None:
            safe = torch.addcmul(barrier, curvature.factor, curvature.factor, value=self._least)

        def product(x: Tensor) -> Tensor:
            return curvature.times(x).addcmul_(barrier[:, None], x)

        if self._factor is None:
            diagonal = safe if curvature.diagonal is None else safe + curvature.diagonal
            by_policy = self._by_policy(tangent.point, diagonal, curvature.factor)
            return System(product, partial(self._iterate, by_policy, product))
        self._factor.factorise(host(safe), curvature, tangent, np.zeros(0))
        by_factor: Preconditioner = partial(self._by_factor, self._factor)
        if refine:
            by_factor = partial(_twice, by_factor)
        if curvature.apply is None:
            return System(product, lambda r, b, *_: by_factor(r, b))
        return System(product, partial(self._iterate, by_factor, product))

    def _by_factor(self, factor: Factor, r: Tensor, b: Tensor | None) -> Solution:
        moves, shifts = list[np.ndarray](), list[np.ndarray]()
        for column in host(r).T:
            self._space.clock.tick()
            move = factor.theta * column
            excess = factor.rows @ move
            if b is not None and not moves:
                excess[factor.flow] -= host(b)
            rows = factor.solve(excess)
            moves.append(move - factor.pull(rows))
            shifts.append(rows[factor.flow])
        x, v = (tensor(np.stack(columns, 1), r.device) for columns in (moves, shifts))
        return x, v, self._space.shaping(v).add_(r)

    def _by_policy(self, mu: Tensor, diagonal: Tensor, factor: Tensor | None) -> Preconditioner:
        space, pairs = self._space, self._space.pairs
        policy = pairs.normalise(mu)
        self._chain = chain = Chain(space, policy)
        column = policy[:, None]
        # A change of action is also felt one step on, in the states that it sends visits to.
        stiffness = pairs.sum(diagonal * policy.square())
        if factor is not None:
            stiffness += pairs.sum(factor * policy).square()
        onward = self._squares @ space.ranks.gather(stiffness)
        inverse = LocalInverse(pairs, diagonal + 0.5 * space.discount**2 * onward, factor)

        def solve(r: Tensor, b: Tensor | None) -> Solution:
            v = chain.values(pairs.sum(r * column), None, INNER)
            shaped = space.shaping(v).add_(r)
            change = inverse.within_states(shaped)
            arrivals = space.arrivals(change)
            if b is not None:
                arrivals[:, 0] += b
            size = space.total(arrivals.square().sum(0)).sqrt_().clamp_min_(1e-290)
            visits = chain.forward(arrivals / size, None, INNER).mul_(size)
            return change.addcmul_(pairs.spread(visits), column), v, shaped

        return solve

    @cached_property
    def _squares(self) -> Tensor:
        """The squares of the transition probabilities."""
        space = self._space
        matrix, shape = space.transitions, space.host_transitions.shape
        return csr(matrix.crow_indices(), matrix.col_indices(), matrix.values().square(), shape)

    def _iterate(
        self,
        precondition: Preconditioner,
        product: Callable[[Tensor], Tensor],
        r: Tensor,
        b: Tensor | None,
        error: float,
        settled: Settled,
    ) -> Solution:
        """Block conjugate gradients, which keep the columns' responses to each other symmetric."""
        space, given = self._space, r
        if self._factor is not None:
            x, v, shaped = precondition(r, b)
            bent = product(x)
            found, energy = space.total(torch.stack([(x * shaped).sum(0), (x * bent).sum(0)]))
            r = shaped - bent
            # Where K bends x just as its local model does, x is already the answer.
            if ((found - energy).abs() <= error / 2 * found).all() and settled(r):
                return x, v, shaped
        else:
            x, v = torch.zeros_like(r), r.new_zeros(space.n_states, r.shape[1])
            found = r.new_zeros(r.shape[1])
            if b is not None:
                x[:, :1] = precondition(x[:, :1], b)[0]
                r = r - product(x)
        before = None
        for _ in range(STEPS):
            space.clock.tick()
            z, shift, r = precondition(r, None)
            v += shift
            left = space.total((z * r).sum(0))
            if (left <= error**2 * found).all() and (
                settled(r) or left.max() <= 1e-14 * found.max()
            ):
                break
            if before is not None:
                p, bent, inverse = before
                z = torch.addmm(z, p, inverse @ space.total(bent.T @ z), alpha=-1)
            bent = product(z)
            energy, along = space.total(torch.stack([z.T @ bent, z.T @ r]))
            inverse = _inverse(energy)
            lengths = inverse @ along
            x.addmm_(z, lengths)
            r = torch.addmm(r, bent, lengths, alpha=-1)
            found += (lengths * along).sum(0)
            before = z, bent, inverse
        return x, v, space.shaping(v).add_(given)


def _twice(solve: Preconditioner, r: Tensor, b: Tensor | None) -> Solution:
    _, first, shaped = solve(r, b)
    x, second, shaped = solve(shaped, b)
    return x, first + second, shaped


def _inverse(energy: Tensor) -> Tensor:
    """Of a small Gram matrix, leaving out the directions that repeat others."""
    scale = energy.diagonal().clamp_min(1e-290).rsqrt()
    levels, axes = torch.linalg.eigh((energy * scale * scale[:, None]).nan_to_num_(0, 0, 0))
    axes *= scale[:, None]
    return axes * torch.where(levels > 1e-11, 1 / levels, 0) @ axes.T
