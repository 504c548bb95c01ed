"""The Newton system of an interior step, through one factorisation on the host.

With the Hessian's model, diagonal + FᵀF − NᵀN, it reads

    Δμ = Θ (r − Cᵀp),    C Δμ − D p = b,    Θ = 1 / (z/μ + diagonal),

and p solves the normal equations (C Θ Cᵀ + D) p = C Θ r − b. The rows of C are, in order:

    F    one a state, if the utility is curved within states    D = 1
    A    the flow constraint, whose part of p is ΔV             D = 0
    N    one a team, for the mean in a variance                 D = −1
    −G   the *border*: gradients of outcomes, with p = Δy       D from the goal

A team's row touches only its own states, so it adds little fill, and a solve costs about the same
however many teams there are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core.curvature import Curvature
from teamrl.core.linalg.sparse import host
from teamrl.solvers.pmm.costs import factorises_densely, first_step_seconds
from teamrl.solvers.pmm.normal import DenseNormal, SparseNormal
from teamrl.solvers.team_problem import Problem, Tangent


class _Part(NamedTuple):
    """`height` rows of C, in which a pair has an entry only if it is `used`, in its `row`."""

    used: np.ndarray
    row: np.ndarray | int
    height: int


class Factor:
    """`border` lists the outcomes that get a row, ascending. `coupled` makes their D full.

    After `factorise`, `rows` is C, `solve` solves the normal equations, and the slices `flow` and
    `border` pick those parts out of a p.
    """

    def __init__(self, problem: Problem, border: np.ndarray, coupled: bool = False) -> None:
        self._problem, self._outcomes, self._coupled = problem, border, coupled
        self._layout: tuple[bool, bool] | None = None

    def factorise(
        self, barrier: np.ndarray, curvature: Curvature, tangent: Tangent, compliance: np.ndarray
    ) -> None:
        """`barrier` is z/μ, and `compliance` the border's D: a vector, or a matrix if coupled."""
        layout = (curvature.factor is not None, curvature.mean is not None)
        refill = layout == self._layout and not self._problem.linear
        if refill:
            self._fill(curvature, tangent)
        elif layout != self._layout:
            self._lay_out(curvature, tangent)
            self._layout = layout
        if curvature.diagonal is not None:
            barrier = barrier + host(curvature.diagonal)
        self.theta, self._block = 1 / barrier, compliance if self._coupled else None
        self._diagonal[self.border] = compliance.diagonal() if self._coupled else compliance
        self._problem.space.clock.tick()
        self.solve = self._normal.factorise(self.theta, self._diagonal, self._block, refill)

    def zeros(self) -> np.ndarray:
        """A p."""
        return np.zeros(len(self._diagonal))

    def pull(self, p: np.ndarray) -> np.ndarray:
        """Θ Cᵀ p: what the rows take off the move Θ r."""
        pulled = self._columns @ p
        pulled *= self.theta
        return pulled

    def give(self, p: np.ndarray) -> np.ndarray:
        """D p."""
        given = self._diagonal * p
        if self._block is not None:
            given[self.border] = self._block @ p[self.border]
        return given

    def _vectors(self, curvature: Curvature, tangent: Tangent) -> list[np.ndarray]:
        """The pair vectors that hold the entries of F, N and −G, in the order of `_parts`."""
        teams = self._problem.space.n_teams
        vectors = [host(x) for x in (curvature.factor, curvature.mean) if x is not None]
        others = self._outcomes[self._outcomes >= teams] - teams
        return [*vectors, -host(tangent.slope), *(-host(tangent.extra)[:, j] for j in others)]

    def _parts(self, curvature: Curvature, tangent: Tangent) -> list[_Part]:
        problem, space = self._problem, self._problem.space
        team, every = host(space.pair_team), np.ones(space.n_pairs, bool)
        parts = []
        if curvature.factor is not None:
            parts.append(_Part(every, host(space.pairs.state), space.n_states))
        if curvature.mean is not None:
            parts.append(_Part(every, team, space.n_teams))
        teams, row = self._outcomes[self._outcomes < space.n_teams], np.full(space.n_teams, -1)
        row[teams] = np.arange(len(teams))
        # A linear outcome's zeros stay zeros, and are left out.
        earning = host(tangent.slope) != 0 if problem.utility.linear else every
        parts.append(_Part(earning & (row[team] >= 0), row[team], len(teams)))
        for j in self._outcomes[len(teams) :] - space.n_teams:
            shared = j == 0 and problem.shared is not None
            parts.append(_Part(every if shared else host(tangent.extra)[:, j] != 0, 0, 1))
        return parts

    def _lay_out(self, curvature: Curvature, tangent: Tangent) -> None:
        """Each pair's entries, in the order of the rows: F's, then the flow's, then the others."""
        space, flow = self._problem.space, self._problem.space.host_flow
        space.clock.tick(ahead=first_step_seconds(self._problem))
        parts, lengths = self._parts(curvature, tangent), np.diff(flow.indptr)
        starts = np.append(0, np.cumsum(sum((part.used for part in parts), lengths)))
        indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        cursor, size, self._places = starts[:-1].copy(), 0, []
        for number, part in enumerate(parts):
            if number == int(curvature.factor is not None):
                places = np.arange(flow.nnz) + np.repeat(cursor - flow.indptr[:-1], lengths)
                indices[places], data[places] = size + flow.indices, flow.data
                self.flow = slice(size, size + space.n_states)
                cursor, size = cursor + lengths, size + space.n_states
            pairs = slice(None) if part.used.all() else np.flatnonzero(part.used)
            indices[cursor[pairs]] = size + np.broadcast_to(part.row, space.n_pairs)[pairs]
            self._places.append((cursor[pairs], pairs))
            cursor, size = cursor + part.used, size + part.height
        self._columns = sp.csr_array(
            (data, indices, starts.astype(np.int32)), (space.n_pairs, size)
        )
        self._fill(curvature, tangent)
        self.rows, self.border = self._columns.T, slice(size - len(self._outcomes), size)
        self._diagonal = np.zeros(size)
        self._diagonal[: self.flow.start], self._diagonal[self.flow.stop :] = 1, -1
        self._normal: DenseNormal | SparseNormal
        if factorises_densely(self._problem, size - self.flow.start):
            self._normal = DenseNormal(self._columns, self.flow.start)
        else:
            self._normal = SparseNormal(self._columns, len(self._outcomes) * self._coupled)

    def _fill(self, curvature: Curvature, tangent: Tangent) -> None:
        vectors = self._vectors(curvature, tangent)
        for vector, (places, pairs) in zip(vectors, self._places, strict=True):
            self._columns.data[places] = vector[pairs]
