"""The Newton system of an interior-point step:  K x + Aᵀv = r,  A x = b,  with K = H + z/μ.

Conjugate gradients run on the directions that keep the flow constraint. Their preconditioner
solves the system with H replaced by its model within each state, either exactly, by a Cholesky
factor, or, where that would be too large, as a change of policy whose knock-on effects are left out.
"""

from collections.abc import Callable
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from teamrl.chain import Chain
from teamrl.curvature import Curvature
from teamrl.problem import Problem
from teamrl.solvers.pmm.banded import Band
from teamrl.solvers.pmm.local import LocalInverse
from teamrl.space import Space
from teamrl.sparse import csr

# A preconditioner maps r and b to x, v, and r − Aᵀv. Only the first column has a b.
Solution = tuple[Tensor, Tensor, Tensor]
Solve = Callable[[Tensor, Tensor | None], Solution]


class Newton:
    """Chooses between the two preconditioners by their work, and keeps what they reuse."""

    _made: WeakKeyDictionary[Problem, "Newton"] = WeakKeyDictionary()

    @classmethod
    def of(cls, problem: Problem) -> "Newton":
        """One for all the stages of a run."""
        if problem not in cls._made:
            cls._made[problem] = cls(problem.space, problem.count)
        return cls._made[problem]

    def __init__(self, space: Space, outcomes: int) -> None:
        self._space = space
        self._band = Band.plan(space) if space.ranks.count == 1 else None
        self.affordable = self._band is not None
        # How many conjugate-gradient steps cost as much as one factorisation. Dense arithmetic
        # runs some 20 times faster than sparse, and a step has a fixed cost in calls.
        step = 20 * (3 * space.host_transitions.nnz * (outcomes + 3) + 1e6)
        self._break_even = np.inf if self._band is None else self._band.work / step
        self.direct, self.spent = self._break_even < BREAK, 0

    def system(self, mu: Tensor, barrier: Tensor, curvature: Curvature) -> Solve:
        if self.spent > 2 * self._break_even:
            self.direct = True
        self.spent = 0
        diagonal = barrier if curvature.diagonal is None else barrier + curvature.diagonal

        def product(x: Tensor) -> Tensor:
            return curvature.times(x).addcmul_(barrier[:, None], x)

        if not self.direct:
            by_policy = self._by_policy(mu, diagonal, curvature.factor)
            return partial(self._iterate, by_policy, product)
        assert self._band is not None
        inverse = LocalInverse(self._space.pairs, diagonal, curvature.factor)
        by_factor = partial(self._by_factor, inverse, self._band.factorise(inverse))
        return by_factor if curvature.apply is None else partial(self._iterate, by_factor, product)

    def _by_factor(
        self, inverse: LocalInverse, solve: Callable[[Tensor], Tensor], r: Tensor, b: Tensor | None
    ) -> Solution:
        right = self._space.flow(inverse(r))
        if b is not None:
            right[:, 0] -= b
        v = solve(right)
        shaped = self._space.shaping(v).add_(r)
        return inverse(shaped), v, shaped

    def _by_policy(self, mu: Tensor, diagonal: Tensor, factor: Tensor | None) -> Solve:
        space, pairs = self._space, self._space.pairs
        policy = pairs.normalise(mu)
        chain, column = Chain(space, policy), policy[:, None]
        # A change of action is also felt one step on, in the states that it sends visits to.
        stiffness = pairs.sum(diagonal * policy.square())
        if factor is not None:
            stiffness += pairs.sum(factor * policy).square()
        onward = self._squares @ space.ranks.gather(stiffness)
        inverse = LocalInverse(pairs, diagonal + ONWARD * space.discount**2 * onward, factor)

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
        """The squares of how far each action's transitions lie from its state's average."""
        space = self._space
        matrix, host = space.transitions, space.host_transitions
        return csr(
            matrix.crow_indices(), matrix.col_indices(), matrix.values().square(), host.shape
        )

    def _iterate(
        self, precondition: Solve, product: Callable[[Tensor], Tensor], r: Tensor, b: Tensor | None
    ) -> Solution:
        """Block conjugate gradients, which keep the columns' responses to each other symmetric."""
        space = self._space
        x, v, given = torch.zeros_like(r), r.new_zeros(space.n_states, r.shape[1]), r
        if self.direct:
            x, v, r = precondition(r, b)
            found = space.total((x * r).sum(0)).abs()
            r = r - product(x)
        else:
            found = r.new_zeros(r.shape[1])
            if b is not None:
                x[:, :1] = precondition(x[:, :1], b)[0]
                r = r - product(x)
        before = None
        for _ in range(STEPS):
            z, shift, r = precondition(r, None)
            v += shift
            left = space.total((z * r).sum(0))
            if (left <= OUTER**2 * found).all():
                break
            self.spent += 1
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


def _inverse(energy: Tensor) -> Tensor:
    """Of a small Gram matrix, leaving out the directions that repeat others."""
    scale = energy.diagonal().clamp_min(1e-290).rsqrt()
    levels, axes = torch.linalg.eigh((energy * scale * scale[:, None]).nan_to_num_(0, 0, 0))
    axes *= scale[:, None]
    return axes * torch.where(levels > 1e-11, 1 / levels, 0) @ axes.T


import os

ONWARD, INNER, OUTER, BREAK = (
    float(os.environ.get(k, v))
    for k, v in dict(ONWARD=0.5, INNER=1e-3, OUTER=0.03, BREAK=25).items()
)
STEPS = 200
