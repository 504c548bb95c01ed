"""The Newton system of an interior step, through one factorisation on the host.

With the Hessian's model, diagonal + FᵀF ± NᵀN (`hessian.py`), it reads

    Δμ = Θ (r − Cᵀp),    C Δμ − D p = b,    Θ = 1 / (z/μ + diagonal),

and p solves the normal equations (C Θ Cᵀ + D) p = C Θ r − b. The rows of C are, in order:

    F    one a state, if the utility is curved within states    D = 1
    A    the flow constraint, whose part of p is ΔV             D = 0
    N    the model's other squares, as of the mean in a variance  D = ±1
    −G   the *border*: gradients of outcomes, with p = Δy       D from the objective

Near a kink, a row of N may all but cancel those of F. Each state's part of it is therefore first
cleared of that state's row of F, which moves the cancellation into D, among numbers near 1. D then
has LᵀL more, where L has a row for each state.

A team's row touches only its own states, so it adds little fill, and a solve costs about the same
however many teams there are. Teams that share the states have a full row each.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core.curvature import Curvature
from teamrl.core.linalg.normal import DenseNormal, Singular, Solve, SparseNormal
from teamrl.core.linalg.sparse import host
from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.costs import factorises_densely, first_step_seconds
from teamrl.solvers.pmm.hessian import HessianModel, HessianModels
from teamrl.solvers.team_problem import Tangent, TeamProblem


class _RowGroup(NamedTuple):
    """`height` rows of C, in which a pair has an entry only if it is `used`, in its `row`."""

    used: np.ndarray
    row: np.ndarray | int
    height: int


class Factor(NamedTuple):
    """One factorisation. `rows` is C, and `solve` solves the normal equations.

    The slices `flow` and `border` pick those parts out of a p.
    """

    rows: sp.csc_array
    columns: sp.csr_array  # Cᵀ
    theta: np.ndarray
    diagonal: np.ndarray  # of D
    block: np.ndarray | None  # D on the border, if it is full there
    flow: slice
    border: slice
    solve: Solve
    hessian: HessianModel
    links: sp.csr_array | None  # L

    def zeros(self) -> np.ndarray:
        """A p of zeros: one entry for each row of C."""
        return np.zeros(len(self.diagonal))

    def move_of(self, p: np.ndarray) -> np.ndarray:
        """Θ Cᵀ p: what the rows take off the move Θ r."""
        move = self.columns @ p
        move *= self.theta
        return move

    def times_d(self, p: np.ndarray) -> np.ndarray:
        product = self.diagonal * p
        if self.block is not None:
            product[self.border] = self.block @ p[self.border]
        return product if self.links is None else product + self.links.T @ (self.links @ p)

    def worth(self, mu: np.ndarray) -> np.ndarray:
        """For each of the Hessian's rows, what an error of 1 in it adds to μ · |the advantages|."""
        squares, worth = [*self.hessian.by_state, *self.hessian.wider], self.zeros()
        sums = [np.bincount(x.group, np.abs(x.vector) * mu, len(x.signs)) for x in squares]
        worth[np.r_[: self.flow.start, self.flow.stop : self.border.start]] = np.hstack([*sums, []])
        return worth


class _Layout(NamedTuple):
    """C's pattern, which stays from step to step, and the factorisation that was ordered for it."""

    shape: tuple[int, int, bool]  # its numbers of squares by state and wider, and whether it has L
    rows: sp.csc_array
    columns: sp.csr_array  # Cᵀ, which shares its entries
    places: list[tuple[np.ndarray, np.ndarray | slice]]  # of each group's entries, and their pairs
    diagonal: np.ndarray
    flow: slice
    border: slice
    stacked: sp.csr_array  # Cᵀ above L
    normal: DenseNormal | SparseNormal


class Factoriser:
    """`border` lists the outcomes that get a row, ascending. `coupled` makes their D full."""

    def __init__(self, problem: TeamProblem, border: np.ndarray, coupled: bool = False) -> None:
        self._problem, self._outcomes, self._coupled = problem, border, coupled
        self._layout: _Layout | None = None
        self.models = HessianModels(problem)

    def factorise(
        self,
        slack_over_mu: np.ndarray,
        curvature: Curvature,
        tangent: Tangent,
        compliance: np.ndarray,
    ) -> Factor:
        """`compliance` is the border's D: a vector, or a matrix if coupled.

        The factor is valid until the next call.
        """
        hessian = self.models.fit(curvature, slack_over_mu)
        diagonal = slack_over_mu if hessian.diagonal is None else slack_over_mu + hessian.diagonal
        theta, block = 1 / diagonal, compliance if self._coupled else None
        cleared, parts = hessian.cleared(theta)
        layout, shape = self._layout, (len(hessian.by_state), len(hessian.wider), parts is not None)
        refill = layout is not None and layout.shape == shape and not self._problem.linear
        if layout is None or layout.shape != shape:
            self._layout = layout = self._lay_out(shape, cleared, tangent, parts)
        elif refill:
            _fill(layout.columns, layout.places, self._vectors(cleared, tangent))
        if later := [*hessian.by_state[1:], *hessian.wider]:
            signs = np.concatenate([squares.signs for squares in later])
            layout.diagonal[layout.flow.stop : layout.border.start] = signs
        links, scales = None, theta
        if parts is not None:
            links = _links(hessian, parts, len(layout.diagonal))
            layout.stacked.data[:] = np.append(layout.columns.data, links.data)
            scales = np.append(theta, np.ones(len(parts)))
        layout.diagonal[layout.border] = compliance.diagonal() if self._coupled else compliance
        self._problem.model.clock.tick()
        try:
            solve = layout.normal.factorise(scales, layout.diagonal, block, refill)
        except Singular:
            raise Stalled from None
        return Factor(
            layout.rows,
            layout.columns,
            theta,
            layout.diagonal,
            block,
            layout.flow,
            layout.border,
            solve,
            hessian,
            links,
        )

    def _vectors(self, hessian: HessianModel, tangent: Tangent) -> list[np.ndarray]:
        """The pair vectors that hold the entries of F, N and −G, in the order of `_groups`."""
        teams = self._problem.in_slope
        vectors = [squares.vector for squares in (*hessian.by_state, *hessian.wider)]
        others = self._outcomes[self._outcomes >= teams] - teams
        return [*vectors, -host(tangent.slope), *(-host(tangent.extra)[:, j] for j in others)]

    def _groups(self, hessian: HessianModel, tangent: Tangent) -> list[_RowGroup]:
        problem, model = self._problem, self._problem.model
        team, every = (
            model.teams.host_to_pairs(np.arange(model.n_teams)),
            np.ones(model.n_pairs, bool),
        )
        groups = [
            _RowGroup(squares.used, squares.group, len(squares.signs))
            for squares in (*hessian.by_state, *hessian.wider)
        ]
        teams, row = self._outcomes[self._outcomes < problem.in_slope], np.full(model.n_teams, -1)
        row[teams] = np.arange(len(teams))
        # A linear outcome's zeros stay zeros, and are left out.
        earning = host(tangent.slope) != 0 if problem.utility.linear else every
        groups.append(_RowGroup(earning & (row[team] >= 0), row[team], len(teams)))
        for j in self._outcomes[len(teams) :]:
            column = host(tangent.extra)[:, j - problem.in_slope]
            groups.append(_RowGroup(column != 0 if problem.is_linear(j) else every, 0, 1))
        return groups

    def _lay_out(
        self,
        shape: tuple[int, int, bool],
        hessian: HessianModel,
        tangent: Tangent,
        parts: np.ndarray | None,
    ) -> _Layout:
        """Each pair's entries, in the order of the rows: F's, then the flow's, then the others."""
        problem, model, flow = self._problem, self._problem.model, self._problem.model.host_flow
        model.clock.tick(ahead=first_step_seconds(problem))
        groups, lengths = self._groups(hessian, tangent), np.diff(flow.indptr)
        starts = np.append(0, np.cumsum(sum((group.used for group in groups), lengths)))
        indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        groups_before_flow = min(len(hessian.by_state), 1)
        first = groups_before_flow * model.n_states
        flow_rows = slice(first, first + model.n_states)
        cursor, size, places = starts[:-1].copy(), 0, []
        for number, group in enumerate(groups):
            if number == groups_before_flow:
                own = np.arange(flow.nnz) + np.repeat(cursor - flow.indptr[:-1], lengths)
                indices[own], data[own] = size + flow.indices, flow.data
                cursor, size = cursor + lengths, size + model.n_states
            pairs = slice(None) if group.used.all() else np.flatnonzero(group.used)
            indices[cursor[pairs]] = size + np.broadcast_to(group.row, model.n_pairs)[pairs]
            places.append((cursor[pairs], pairs))
            cursor, size = cursor + group.used, size + group.height
        columns = sp.csr_array((data, indices, starts.astype(np.int32)), (model.n_pairs, size))
        _fill(columns, places, self._vectors(hessian, tangent))

        diagonal, border = np.zeros(size), slice(size - len(self._outcomes), size)
        diagonal[: flow_rows.start], stacked = parts is None, columns
        if parts is not None:
            links = _links(hessian, parts, size)
            stacked = sp.csr_array(sp.vstack([columns, links], "csr"))
        normal: DenseNormal | SparseNormal
        if factorises_densely(problem, size - flow_rows.start):
            normal = DenseNormal(stacked, flow_rows.start)
        else:
            normal = SparseNormal(stacked, len(self._outcomes) * self._coupled)
        return _Layout(
            shape, columns.T, columns, places, diagonal, flow_rows, border, stacked, normal
        )


def _links(hessian: HessianModel, parts: np.ndarray, size: int) -> sp.csr_array:
    """L: in each state, 1 for its row of F, and minus that row's part in each row of N."""
    states, first = len(parts), 2 * len(parts)
    pair = np.searchsorted(hessian.by_state[0].group, np.arange(states))
    columns = [np.arange(states)]
    for squares in hessian.wider:
        columns.append(first + squares.group[pair])
        first += len(squares.signs)
    entries = np.column_stack([np.ones(states), -parts]).ravel()
    starts = np.arange(states + 1, dtype=np.int32) * len(columns)
    indices = np.column_stack(columns).ravel().astype(np.int32)
    return sp.csr_array((entries, indices, starts), (states, size))


def _fill(
    columns: sp.csr_array,
    places: list[tuple[np.ndarray, np.ndarray | slice]],
    vectors: list[np.ndarray],
) -> None:
    for vector, (entries, pairs) in zip(vectors, places, strict=True):
        columns.data[entries] = vector[pairs]
