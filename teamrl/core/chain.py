"""The Markov chain of one policy, and linear solves with I − discount · P_π."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from teamrl.core.linalg import fill
from teamrl.core.linalg.sparse import csr, tensor, to_torch
from teamrl.core.tensor_mdp import Space, flat_dot

DENSE_STATES = 320  # up to here one dense factorisation is cheaper than a Krylov solve
KRYLOV_STEPS = 120  # a chain that needs more mixes slowly, and is factorised if that is affordable
POLISHING_STEPS = 3  # on such a chain, in case the guess is all but exact
PANEL = 2  # columns that SuperLU updates together; its default suits factors with far more fill
EXACT = 1e-14  # the relative residual of a solve to full accuracy
MOST_LU_WORK = 5e10  # operations; about a minute
EPSILON = 2.0**-52


def product_work(space: Space, columns: int) -> float:
    """The cost of a product with a chain, in entries: more columns are cheap, and a call is not."""
    entries = space.host_transitions.nnz * space.n_states / space.n_pairs
    return entries * (columns + 1.5) / 2.5 + 3e4


class Chain:
    """P_π for a policy given as a pair vector or, if it is deterministic, as each state's pair."""

    def __init__(self, space: Space, policy: Tensor) -> None:
        self.space, self._policy = space, policy
        self._shape = (space.n_states, space.transitions.shape[1])
        self.work = 0.0  # spent in solves so far
        self._small = space.ranks.count == 1 and space.n_states <= DENSE_STATES

    @property
    def direct(self) -> bool:
        """Whether solves go through a factorisation, and so are exact whatever is asked."""
        return self._small or self.__dict__.get("_factors") is not None

    def visits(self, guess: Tensor | None = None, accuracy: float = EXACT) -> Tensor:
        """The discounted visits d = ξ + discount · P_πᵀ d."""
        space = self.space
        guess = space.initial * space.horizon if guess is None else guess
        visits = self.forward(space.initial, guess, accuracy).clamp_min(0)
        # The total is known, and is where most of a solve's error lies near discount 1.
        return visits * (space.horizon / space.total(visits.sum()))

    def forward(self, source: Tensor, guess: Tensor | None, accuracy: float) -> Tensor:
        """Solve x = source + discount · P_πᵀ x to a relative residual of `accuracy`."""
        return self._solve(source, guess, accuracy, transposed=True)

    def values(self, rewards: Tensor, guess: Tensor | None, accuracy: float) -> Tensor:
        """Solve V = rewards + discount · P_π V, for one column or several."""
        return self._solve(rewards, guess, accuracy, transposed=False)

    def _solve(self, b: Tensor, guess: Tensor | None, accuracy: float, transposed: bool) -> Tensor:
        space = self.space
        if self._small:
            columns = b.reshape(space.n_states, -1)
            return torch.linalg.lu_solve(*self._dense, columns, adjoint=transposed).reshape(b.shape)
        if b.ndim == 2 and b.shape[1] == 1:  # a vector multiplies faster than a column
            guess = None if guess is None else guess[:, 0]
            return self._solve(b[:, 0], guess, accuracy, transposed)[:, None]
        product = self._transposed_product if transposed else self._product
        work = product_work(space, b[0].numel())

        def apply(x: Tensor) -> Tensor:
            space.clock.tick()
            self.work += work
            return product(x)

        x = guess
        if not self.direct and (guess is not None or not space.mixes_slowly):
            steps = POLISHING_STEPS if space.mixes_slowly else KRYLOV_STEPS
            x, solved = bicgstab(space, apply, b, x, accuracy, steps)
            if solved:
                return x
        if space.ranks.count == 1 and self._factors is not None:
            space.mixes_slowly = True
            self.work += 4 * self._factors.nnz * b[0].numel()
            solution = self._factors.solve(b.cpu().numpy(), "T" if transposed else "N")
            return tensor(np.ascontiguousarray(solution), space.device)
        return _persevere(space, apply, b, x, accuracy)

    def _product(self, x: Tensor) -> Tensor:
        multiply = torch.addmv if x.ndim == 1 else torch.addmm
        return multiply(x, self._matrix, self.space.ranks.gather(x), alpha=-self.space.discount)

    def _transposed_product(self, x: Tensor) -> Tensor:
        arrivals = self.space.ranks.scatter(self._transposed @ x)
        return torch.sub(x, arrivals, alpha=self.space.discount, out=arrivals)

    @cached_property
    def _rows(self) -> sp.csr_array:
        return self.space.host_transitions[self._policy.cpu().numpy()]

    @cached_property
    def _transposed(self) -> Tensor:
        if not self._policy.is_floating_point():
            return to_torch(self._rows.tocsc().T, self.space.device)
        links = self.space.links
        return csr(*links.backward, links.mixer @ self._policy, self._shape[::-1])

    @cached_property
    def _matrix(self) -> Tensor:
        if not self._policy.is_floating_point():
            return to_torch(self._rows, self.space.device)
        links = self.space.links
        values = self._transposed.values().index_select(0, links.order)
        return csr(*links.forward, values, self._shape)

    @cached_property
    def _dense(self) -> tuple[Tensor, Tensor]:
        matrix = self._transposed.to_dense().mul_(-self.space.discount)
        matrix.diagonal().add_(1)
        return torch.linalg.lu_factor_ex(matrix.T)[:2]

    @cached_property
    def _factors(self) -> SuperLU | None:
        """A sparse LU on the host (torch has none for CPUs), or None if it might fill in."""
        into = self._transposed
        parts = (into.values(), into.col_indices(), into.crow_indices())
        chain = sp.csc_array(tuple(part.cpu().numpy() for part in parts), self._shape, copy=True)
        chain.eliminate_zeros()
        if not _factorises_cheaply(chain):
            return None
        self.space.clock.tick()
        matrix = sp.eye_array(self._shape[0], format="csc") - self.space.discount * chain
        # The matrix is diagonally dominant, so the diagonal pivots are stable.
        return splu(
            matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=PANEL, options={"SymmetricMode": True}
        )


def _factorises_cheaply(chain: sp.csc_array) -> bool:
    size = chain.shape[0]
    if size <= 3000 or chain.nnz <= size + 3000:
        return True
    return fill.search(chain.T).work(branching=False) < MOST_LU_WORK


def squared_residual_goal(accuracy: float, right: float, solution: float) -> float:
    """For a solve whose right side and solution have these squared norms."""
    # Rounding leaves a residual in proportion to the solution, which near discount 1 is far larger.
    return max(accuracy**2 * right, (4 * EPSILON) ** 2 * solution)


def bicgstab(
    space: Space,
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    guess: Tensor | None,
    accuracy: float,
    steps: int,
) -> tuple[Tensor, bool]:
    """Solve apply(x) = b; returns x and whether it is accurate.

    The columns of `b` count as one long vector: they share a matrix, so one polynomial serves
    them all, and every coefficient is a scalar.
    """

    def dots(*pairs: tuple[Tensor, Tensor]) -> list[float]:
        parts = [flat_dot(u, v) for u, v in pairs]
        if space.ranks.count == 1:
            return [part.item() for part in parts]
        return space.total(torch.stack(parts)).tolist()

    b = b.contiguous()
    x = torch.zeros_like(b) if guess is None else guess.clone(memory_format=torch.contiguous_format)
    shadow = _shadow(space, b)
    r = b.clone() if guess is None else b - apply(x)
    while True:
        size, reach, error, rho = dots((b, b), (x, x), (r, r), (shadow, r))
        if size == 0:
            return x.zero_(), True
        goal = squared_residual_goal(accuracy, size, reach)
        if error <= 2 * goal or steps <= 0 or not math.isfinite(error):
            return x, error <= 2 * goal
        p, worst = r.clone(), error
        while steps > 0 and error > goal:
            steps -= 1
            v = apply(p)
            across = space.dot(shadow, v)
            if across == 0 or rho == 0:
                x.add_(r)
                worst = math.inf
                break
            alpha = rho / across
            x.add_(p, alpha=alpha)
            t = apply(r.sub_(v, alpha=alpha))
            along, length = dots((t, r), (t, t))
            omega = along / length if length > 0 else 0.0
            x.add_(r, alpha=omega)
            r.sub_(t, alpha=omega)
            before, (rho, error) = rho, dots((shadow, r), (r, r))
            worst = max(worst, error)
            if omega == 0 or not math.isfinite(error + rho):
                worst = math.inf
                break
            torch.add(r, p.sub_(v, alpha=omega), alpha=rho / before * alpha / omega, out=p)
        # The recurrence drifts from the true residual by the rounding of its largest terms.
        drift = (1e3 * EPSILON * space.horizon) ** 2 * max(worst, size)
        if error <= goal and drift < goal:
            return x, True
        r = b - apply(x)


def _shadow(space: Space, like: Tensor) -> Tensor:
    """A fixed random vector. The usual choice, the first residual, fails with one start state."""
    if like.numel() > space.noise.numel():
        generator = torch.Generator(space.device).manual_seed(space.ranks.index)
        noise = torch.rand(like.numel(), generator=generator, device=space.device)
        space.noise = noise.to(like.dtype) - 0.25
    return space.noise[: like.numel()].view(like.shape)


def _persevere(
    space: Space,
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    guess: Tensor | None,
    accuracy: float,
) -> Tensor:
    """Long Krylov runs, between plain sweeps, which contract by the discount whatever happens."""

    def error(x: Tensor) -> float:
        return space.total((b - apply(x)).abs().sum()).item()

    x = b.clone() if guess is None or not error(guess) < error(b) else guess.clone()
    sweeps = min(int(space.horizon) + 20, 2000)
    for _ in range(int(60 * space.horizon / sweeps) + 5):
        trial, solved = bicgstab(space, apply, b, x, accuracy, 5 * KRYLOV_STEPS)
        if solved:
            return trial
        x = trial if error(trial) < error(x) else x
        for _ in range(sweeps):
            x.add_(b - apply(x))
    return x
