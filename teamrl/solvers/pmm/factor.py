"""The Newton system of an interior step, through one factorisation on the host.

With the Hessian's model, diagonal + FᵀF − NᵀN, it reads

    Δμ = Θ (r − Cᵀp),    C Δμ − D p = b,    Θ = 1 / (z/μ + diagonal),

and p solves the normal equations (C Θ Cᵀ + D) p = C Θ r − b. The rows of C are, in order:

    F    one a state, if the utility is curved within states    D = 1
    A    the flow constraint, whose part of p is ΔV             D = 0
    N    one a team, for the mean in a variance                 D = −1
    −G   the *border*: gradients of outcomes, with p = Δy       D from the objective

A team's row touches only its own states, so it adds little fill, and a solve costs about the same
however many teams there are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core.curvature import Curvature
from teamrl.core.linalg.normal import DenseNormal, Singular, Solve, SparseNormal
from teamrl.core.linalg.sparse import host
from teamrl.solvers.base import Stalled
from teamrl.solvers.pmm.costs import factorises_densely, first_step_seconds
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
        return product


class _Layout(NamedTuple):
    """C's pattern, which stays from step to step, and the factorisation that was ordered for it."""

    shape: tuple[bool, bool]  # whether it has F, and N
    rows: sp.csc_array
    columns: sp.csr_array  # Cᵀ, which shares its entries
    places: list[tuple[np.ndarray, np.ndarray | slice]]  # of each group's entries, and their pairs
    diagonal: np.ndarray
    flow: slice
    border: slice
    normal: DenseNormal | SparseNormal


class Factoriser:
    """`border` lists the outcomes that get a row, ascending. `coupled` makes their D full."""

    def __init__(self, problem: TeamProblem, border: np.ndarray, coupled: bool = False) -> None:
        self._problem, self._outcomes, self._coupled = problem, border, coupled
        self._layout: _Layout | None = None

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
        layout, shape = self._layout, (curvature.factor is not None, curvature.mean is not None)
        refill = layout is not None and layout.shape == shape and not self._problem.linear
        if layout is None or layout.shape != shape:
            self._layout = layout = self._lay_out(shape, curvature, tangent)
        elif refill:
            _fill(layout.columns, layout.places, self._vectors(curvature, tangent))
        diagonal = slack_over_mu
        if curvature.diagonal is not None:
            diagonal = diagonal + host(curvature.diagonal)
        theta, block = 1 / diagonal, compliance if self._coupled else None
        layout.diagonal[layout.border] = compliance.diagonal() if self._coupled else compliance
        self._problem.model.clock.tick()
        try:
            solve = layout.normal.factorise(theta, layout.diagonal, block, refill)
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
        )

    def _vectors(self, curvature: Curvature, tangent: Tangent) -> list[np.ndarray]:
        """The pair vectors that hold the entries of F, N and −G, in the order of `_groups`."""
        teams = self._problem.model.n_teams
        vectors = [host(x) for x in (curvature.factor, curvature.mean) if x is not None]
        others = self._outcomes[self._outcomes >= teams] - teams
        return [*vectors, -host(tangent.slope), *(-host(tangent.extra)[:, j] for j in others)]

    def _groups(self, curvature: Curvature, tangent: Tangent) -> list[_RowGroup]:
        problem, model = self._problem, self._problem.model
        team, every = (
            model.teams.host_to_pairs(np.arange(model.n_teams)),
            np.ones(model.n_pairs, bool),
        )
        groups = []
        if curvature.factor is not None:
            groups.append(_RowGroup(every, host(model.pairs.state), model.n_states))
        if curvature.mean is not None:
            groups.append(_RowGroup(every, team, model.n_teams))
        teams, row = self._outcomes[self._outcomes < model.n_teams], np.full(model.n_teams, -1)
        row[teams] = np.arange(len(teams))
        # A linear outcome's zeros stay zeros, and are left out.
        earning = host(tangent.slope) != 0 if problem.utility.linear else every
        groups.append(_RowGroup(earning & (row[team] >= 0), row[team], len(teams)))
        for j in self._outcomes[len(teams) :] - model.n_teams:
            shared = j == 0 and problem.shared is not None
            groups.append(_RowGroup(every if shared else host(tangent.extra)[:, j] != 0, 0, 1))
        return groups

    def _lay_out(self, shape: tuple[bool, bool], curvature: Curvature, tangent: Tangent) -> _Layout:
        """Each pair's entries, in the order of the rows: F's, then the flow's, then the others."""
        problem, model, flow = self._problem, self._problem.model, self._problem.model.host_flow
        model.clock.tick(ahead=first_step_seconds(problem))
        groups, lengths = self._groups(curvature, tangent), np.diff(flow.indptr)
        starts = np.append(0, np.cumsum(sum((group.used for group in groups), lengths)))
        indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        groups_before_flow = int(curvature.factor is not None)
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
        _fill(columns, places, self._vectors(curvature, tangent))

        diagonal, border = np.zeros(size), slice(size - len(self._outcomes), size)
        diagonal[: flow_rows.start], diagonal[flow_rows.stop :] = 1, -1
        normal: DenseNormal | SparseNormal
        if factorises_densely(problem, size - flow_rows.start):
            normal = DenseNormal(columns, flow_rows.start)
        else:
            normal = SparseNormal(columns, len(self._outcomes) * self._coupled)
        return _Layout(shape, columns.T, columns, places, diagonal, flow_rows, border, normal)


def _fill(
    columns: sp.csr_array,
    places: list[tuple[np.ndarray, np.ndarray | slice]],
    vectors: list[np.ndarray],
) -> None:
    for vector, (entries, pairs) in zip(vectors, places, strict=True):
        columns.data[entries] = vector[pairs]
