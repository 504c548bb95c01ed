"""The team problem in the terms of `teamrl.saddle`.

x is the occupancy, y the teams' weights, Ax = a the flow constraint and −λ the states' values.
Ψ is minus the weighted utilities, with the shared utility at weight 1. The utilities are all in
Ψ, so any of them will do, and an exact ADMM step is a quadratic program over a box.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from teamrl import saddle
from teamrl.core.chain import Chain
from teamrl.core.tensor_mdp import Space
from teamrl.saddle.coupling import Blocks, join
from teamrl.solvers.objective import Goal, Prices
from teamrl.solvers.team_problem import Problem, Tangent

FLOOR = 1e-14  # of the uniform policy's occupancy: how near 0 a steep utility is evaluated
_NUDGE = 1e-4


class Flow:
    """The flow constraint as a `saddle` operator. Only `Space` knows about ranks."""

    def __init__(self, space: Space) -> None:
        self.space = space

    def apply(self, x: Tensor) -> Tensor:
        return self.space.flow(x)

    def adjoint(self, multiplier: Tensor) -> Tensor:
        return self.space.shaping(multiplier).neg_()

    def row_sums(self, weights: Tensor) -> Tensor:
        return self.space.pairs.sum(weights) + self.space.arrivals(weights)

    def column_sums(self, weights: Tensor) -> Tensor:
        return self.space.ahead(self.space.pairs.spread(weights), weights)


class TeamSaddle:
    """`by_team` gives each team a block with its own matrix, as ADMM needs.

    Otherwise the teams' blocks lie in one, since EGMM steps them all at once.
    """

    def __init__(self, problem: Problem, goal: Goal, by_team: bool) -> None:
        self.outcomes, self.goal, space = problem, goal, problem.space
        facets = goal.welfare._facets(len(goal.rows))
        assert facets is not None
        self._facets, self._directions = facets, facets @ goal.rows
        self._last: tuple[Blocks, Tensor, Tangent] | None = None
        uniform = space.pairs.uniform()
        self.uniform = space.pairs.spread(Chain(space, uniform).visits()) * uniform
        self._steep = self._find_steep()
        self.least = torch.zeros_like(uniform)
        if self._steep is not None:
            self.least = (FLOOR * self.uniform).clamp(min=1e-100) * self._steep

        self._order = space.pair_team.argsort(stable=True) if by_team else None
        sizes = space.pair_team.bincount().tolist() if by_team else [space.n_pairs]
        sizes = [size for size in sizes if size]
        lower, start = (self.to_blocks(v).split(sizes) for v in (self.least, self.uniform))
        matrices = self._flow_blocks(sizes) if by_team else [None]
        self.saddle = saddle.Problem(
            [
                saddle.Block(saddle.Box(low, space.horizon), matrix, start=first)
                for low, matrix, first in zip(lower, matrices, start, strict=True)
            ],
            [saddle.Block(saddle.Simplex(len(facets)))] if len(facets) > 1 else [],
            saddle.Coupling(
                self._value,
                self._gradient_x,
                self._gradient_y,
                None if self._steep is None else self._curvature,
            ),
            a=space.initial,
            device=space.device,
            operator=None if by_team else Flow(space),
            reduce=space.total,
        )

    def to_blocks(self, mu: Tensor) -> Tensor:
        """A pair vector in the order of x."""
        return mu if self._order is None else mu.index_select(0, self._order)

    def to_pairs(self, x: Tensor) -> Tensor:
        return x if self._order is None else torch.empty_like(x).index_copy_(0, self._order, x)

    def prices(self, y: Tensor) -> Prices:
        mixture = y.cpu().numpy().clip(0) if len(y) else np.ones(1)
        return self.goal.prices(mixture / mixture.sum() @ self._facets, 0.0, np.zeros(0))

    def _flow_blocks(self, sizes: list[int]) -> list[sp.csr_array]:
        space = self.outcomes.space
        assert self._order is not None
        entries = (
            np.ones(space.n_pairs),
            (np.arange(space.n_pairs), space.pairs.state.cpu().numpy()),
        )
        leaving = sp.csr_array(entries, space.host_transitions.shape)
        flow = leaving - space.discount * space.host_transitions
        return [flow[pairs.cpu().numpy()].T for pairs in self._order.split(sizes)]

    def _find_steep(self) -> Tensor | None:
        """The pairs at which a gradient is still changing as the occupancy comes very near 0."""
        space = self.outcomes.space
        if self.outcomes.linear:
            return None
        weights = np.ones(self.outcomes.count)
        near, nearer = (
            self.outcomes.price(self.outcomes.tangent(torch.full_like(self.uniform, size)), weights)
            for size in (1e-20, 1e-40)
        )
        steep = ~torch.isclose(near, nearer, 1e-9, 1e-9 * self.outcomes.size / space.horizon)
        return steep if space.total(steep.sum().double()) > 0 else None

    def _tangent(self, x: Blocks) -> Tangent:
        """Both gradients come from one tangent, so the last is kept."""
        if self._last is not None and x is self._last[0]:
            return self._last[2]
        flat = join(x, x[0])
        # A comparison of values could come out differently on different ranks.
        alone = self.outcomes.space.ranks.count == 1
        if self._last is None or not (alone and torch.equal(flat, self._last[1])):
            self._last = x, flat, self.outcomes.tangent(self.to_pairs(flat))
        return self._last[2]

    def _weights(self, y: Blocks) -> np.ndarray:
        return self.goal.base + (
            y[0].cpu().numpy() @ self._directions if y else self._directions[0]
        )

    def _value(self, x: Blocks, y: Blocks) -> Tensor:
        return self.outcomes.space.tensor(-self._weights(y) @ self._tangent(x).values)

    def _gradient_x(self, x: Blocks, y: Blocks) -> Blocks:
        return [self.to_blocks(self.outcomes.price(self._tangent(x), -self._weights(y)))]

    def _gradient_y(self, x: Blocks, y: Blocks) -> Blocks:
        if not y:
            return []
        return [self.outcomes.space.tensor(-self._directions @ self._tangent(x).values)]

    def _curvature(self, x: Blocks, y: Blocks) -> Blocks:
        """(Hμ)/μ on the steep pairs: H itself for the entropy, and above any H ≥ 0 entrywise."""
        here, weights = self._tangent(x), self._weights(y)
        further = self.outcomes.tangent(here.point * (1 + _NUDGE))
        fall = self.outcomes.price(here, weights) - self.outcomes.price(further, weights)
        assert self._steep is not None
        return [self.to_blocks(torch.where(self._steep, fall.abs() / (_NUDGE * here.point), 0))]
