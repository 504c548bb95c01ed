"""Users' own utilities: plain torch functions, differentiated by autograd."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.core.curvature import Curvature, probe
from teamrl.core.errors import InputError
from teamrl.core.linalg.sparse import tensor
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.utilities.kinks.rewriting import Rewriting
from teamrl.utilities.kinks.sites import Sites

TINY = 1e-300  # stands for 0 where a gradient is infinite there, or a value is 0 · log 0
ROUNDING = 1e-9  # of the terms' size: how far above its tangent a concave function may seem to lie
OWN_ROUNDING = 1e-12  # the same, of its value at an even occupancy
SAME_LIMIT, NEARLY_0 = 1e-13, 1e-100  # the relative and absolute differences that count as none
DIFFERENCE = 1e-7  # of the largest entry: a finite difference's step, near the root of rounding
BATCHED = 8  # columns, above which batching repays the SymPy import that it causes in torch
Function = Callable[..., Tensor]


@dataclass(frozen=True)
class Team:
    """What a utility with a parameter `team` is told.

    Attributes:
        name: the team's, or None for a shared utility.
        states: the indices of the rows of `mu` in the whole model.
        mask: which of its actions are available.

    Example:
        >>> def least_used(mu, reward, team):
        ...     return mu[team.mask].min()
    """

    name: Any
    states: Tensor
    mask: Tensor


@contextmanager
def autograd_allowed() -> Iterator[None]:
    """Users' functions need autograd whatever the caller has turned off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class Functions:
    """Functions of groups of states: the teams' utilities, or one `shared` utility.

    Either the groups are disjoint, and a slope is one pair vector; or each is all the states, and
    a slope has a column for each.
    """

    linear = False

    def __init__(
        self, model: TensorMDP, functions: Sequence[Function], shared: bool = False
    ) -> None:
        mdp = model.mdp
        groups = [np.arange(mdp.n_states)] if shared else mdp.team_states()
        names = [None] if shared else mdp.team_names
        self.model, self._count = model, len(groups)
        self.overlapping, self._shared = shared or mdp.membership.shares_states, shared
        self._own = [i for i, states in enumerate(groups) if len(states)]
        self.labels = [_label(f, name) for f, name in zip(functions, names, strict=True)]
        self._calls = {i: self._bind(functions[i], i, names[i], groups[i]) for i in self._own}
        self._sites = {i: Sites(len(groups[i])) for i in self._own}
        # The groups' tables lie in one buffer, with a last row for the states of no group.
        order = np.concatenate(groups)
        row = np.full(mdp.n_states, len(order))
        row[order] = np.arange(len(order))
        state, action = np.divmod(model.pair_index, mdp.n_actions)
        slots = (row[state] * mdp.n_actions + action)[None]
        if self.overlapping:
            slots = model.pair_index + mdp.available.size * np.arange(len(groups))[:, None]
        self._slot = tensor(slots, model.device)  # a row for each place that a pair has
        self._heights = [len(groups[i]) for i in self._own] + [1]
        self._batched = True
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def values(self, mu: Tensor) -> Tensor:
        """This rank's part of each group's utility: −inf or NaN outside its domain."""
        with torch.no_grad(), self.model.ranks.agreed():
            values = self._evaluate(self._buffer(mu))
            if values.isnan().any():
                # A formula such as μ log μ is NaN at 0, but has a limit there.
                near, far = (self._evaluate(self._buffer(mu, low)) for low in (TINY, TINY**0.5))
                limit = torch.where(torch.isclose(near, far, SAME_LIMIT, NEARLY_0), near, values)
                values = torch.where(values.isnan(), limit, values)
        return values

    def tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The utilities and their gradients, each held against the last as a test of concavity."""
        with self.model.ranks.agreed():
            return self._tangent(mu)

    def _tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        values, _, gradient = self._differentiate(mu, None)
        if self._needs_finite_adjoints(gradient):
            return self._tangent(mu)
        values, slope = values.detach(), self._slope(gradient)
        now = (mu, values, slope)
        if self._last is not None:
            self.require_below(self._last, now)
            self.require_below(now, self._last)
        self._last = now
        return values, slope

    def _needs_finite_adjoints(self, gradient: Tensor | None) -> bool:
        """True once, at the first NaN. The root of what a state with no reward earns has one."""
        sites = list(self._sites.values())
        if gradient is None or sites[0].finite or not gradient.view(-1)[self._slot].isnan().any():
            return False
        for each in sites:
            each.finite = True
        return True

    def _slope(self, gradient: Tensor | None) -> Tensor:
        """A gradient by the buffer as a pair vector, with columns if the groups overlap."""
        if gradient is None:
            slopes = self.model.rewards.new_zeros(self._slot.shape)
        else:
            slopes = gradient.view(-1)[self._slot]
        if self.overlapping:
            return slopes.T
        return torch.where(self.model.pairs.spread(self.model.teams.earning) > 0, slopes[0], 0)

    def above(self, at: Sequence[Tensor], other: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Which functions, at the `other` point, lie above their tangents; and those tangents."""
        (point, values, slope), (far, reached, *_) = at, other
        tangent = values + self.along(slope, far - point)
        terms = self.along(slope.abs(), far + point)
        rounding = ROUNDING * (values.abs() + reached.abs() + terms) + NEARLY_0
        above = (reached - tangent > rounding) & values.isfinite()
        if above.any():
            above &= reached - tangent > self._own_rounding(far + point)
        return above, tangent

    def _own_rounding(self, mu: Tensor) -> Tensor:
        """Where a team is hardly visited, the rounding of a term such as 1 + x is all there is.

        A cap far below what is earned likewise leaves the rounding of the earnings.
        """
        model = self.model
        even = torch.full_like(mu, model.total_visits / model.n_pairs)
        with torch.no_grad():
            usual = self._evaluate(self._buffer(even, TINY)).abs().nan_to_num(0, 0)
        rewards = model.rewards
        if self.overlapping:
            rewards = rewards[:, None] if self._shared else model.team_rewards
        return OWN_ROUNDING * (usual + self.along(rewards.abs(), mu))

    def along(self, slope: Tensor, move: Tensor) -> Tensor:
        """Each group's product of its slope with a pair vector."""
        model = self.model
        return move @ slope if self.overlapping else model.teams.sums(model.pairs.sum(slope * move))

    def require_below(self, at: Sequence[Tensor], other: Sequence[Tensor]) -> None:
        """Refuse a function that, at the `other` point, lies above its tangent `at` the first."""
        (above, tangent), values, reached = self.above(at, other), at[1], other[1]
        if above.any():
            i = int(above.nonzero()[0])
            raise InputError(
                f"{self.labels[i]} is not concave, so no bound can be proven. At one occupancy it "
                f"is {values[i]:.9g}, and its tangent there gives {tangent[i]:.9g} at a second "
                f"occupancy; a concave function is at most that, but it is {reached[i]:.9g}. "
                "(A term cut off from autograd, by .item() or .detach(), has the same effect.)"
            )

    def curvature(self, mu: Tensor, weights: Tensor) -> Curvature:
        """Of Σ weightsᵢ ρᵢ, by a second pass of autograd."""
        with self.model.ranks.agreed(), self._curved():
            _, buffer, gradient = self._differentiate(mu, weights)
        if not gradient.requires_grad:
            # Other ranks' teams may be curved, and all ranks must take the same kind of step.
            alone = self.model.ranks.count == 1
            return Curvature() if alone else probe(torch.zeros_like, self.model.pairs)
        product = partial(self._hessian_product, buffer, gradient)

        def local(x: Tensor) -> Tensor:
            for sites in self._sites.values():
                sites.local = True
            try:
                return product(x)
            finally:
                for sites in self._sites.values():
                    sites.local = False

        try:
            return probe(product, self.model.pairs, local)
        except RuntimeError:  # torch has no second derivative of some operations
            return probe(
                partial(self._difference, mu, weights, gradient.detach()), self.model.pairs
            )

    def _curved(self) -> AbstractContextManager[None]:
        """The block in which the functions run for their second derivatives."""
        return nullcontext()

    def _difference(self, mu: Tensor, weights: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
        columns = []
        for direction in x.T:
            step = DIFFERENCE * mu.max() / direction.abs().max().clamp_min(TINY**0.5)
            moved = self._differentiate(mu + step * direction, weights)[2].detach()
            columns.append((gradient - moved).view(-1)[self._slot].sum(0) / step)
        return torch.stack(columns, 1)

    def _hessian_product(self, buffer: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
        directions = x.new_zeros(x.shape[1], buffer.numel())
        directions[:, self._slot] = -x.T[:, None]
        directions = directions.view(-1, *buffer.shape)
        grad = partial(torch.autograd.grad, inputs=buffer, retain_graph=True, allow_unused=True)
        product = None
        if self._batched and len(directions) > BATCHED:
            try:
                product = grad(gradient, grad_outputs=directions, is_grads_batched=True)[0]
            except RuntimeError:  # not every operation can be batched
                self._batched = False
        if product is None:
            columns = [grad((gradient * direction).sum())[0] for direction in directions]
            if columns[0] is None:
                return torch.zeros_like(x)
            product = torch.stack(columns)
        return product.reshape(len(directions), -1).T[self._slot].nan_to_num_(0, 0, 0).sum(0)

    def _differentiate(self, mu: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        values, buffer = self._traced(mu)
        total = values.sum() if weights is None else values @ weights
        (gradient,) = self._gradients(total, [buffer], again=weights is not None)
        return values, buffer, torch.zeros_like(buffer) if gradient is None else gradient

    def _traced(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the buffer that autograd can differentiate them by."""
        buffer = self._buffer(mu, TINY).requires_grad_()
        return self._evaluate(buffer), buffer

    @staticmethod
    def _gradients(total: Tensor, inputs: list[Tensor], again: bool) -> Sequence[Tensor | None]:
        """`again` keeps them differentiable."""
        if not total.requires_grad:
            return [None] * len(inputs)
        try:
            return torch.autograd.grad(total, inputs, create_graph=again, allow_unused=True)
        except RuntimeError as error:
            raise InputError(f"Autograd cannot differentiate a utility: {error}") from error

    def _buffer(self, mu: Tensor, least: float = 0.0) -> Tensor:
        buffer = mu.new_full((sum(self._heights), self.model.mdp.n_actions), least)
        buffer.view(-1)[self._slot] = mu.clamp_min(least)
        return buffer

    def _evaluate(self, buffer: Tensor) -> Tensor:
        values = [buffer.new_zeros(())] * self._count
        for i, table in zip(self._own, buffer.split(self._heights), strict=False):
            values[i] = self._call(self.labels[i], partial(self._run, i), table)
        return torch.stack(values)

    def _run(self, i: int, table: Tensor) -> Tensor:
        sites = self._sites[i]
        if not (table.requires_grad and sites.rewritable):
            return self._calls[i](table)
        sites.begin()
        try:
            with Rewriting(sites):
                return self._calls[i](table)
        except Exception:
            # Under torch.func, say, only the function as written works. If that fails too, it is
            # the function's own error.
            sites.begin()
            value = self._calls[i](table)
            sites.rewritable = False
            return value

    @staticmethod
    def _call(label: str, call: Function, table: Tensor) -> Tensor:
        try:
            value = call(table)
        except Exception as error:
            hint = " It must keep to torch, for autograd." if "numpy" in str(error).lower() else ""
            raise InputError(
                f"{label} raised {type(error).__name__} on an occupancy of shape "
                f"{tuple(table.shape)}: {str(error).rstrip('.')}.{hint}"
            ) from error
        if not torch.is_tensor(value):
            raise InputError(
                f"{label} returned the {type(value).__name__} {value!r:.60}, which is cut off from "
                "autograd. Return a torch scalar: avoid float(), .item() and NumPy, and write "
                "x.clamp(max=c) for Python's min(x, c)."
            )
        if value.numel() != 1:
            raise InputError(
                f"{label} must return a scalar, but returned shape {tuple(value.shape)}. "
                "Is a .sum() missing?"
            )
        if value.dtype != torch.float64:
            raise InputError(
                f"{label} returned {value.dtype}, but the certificate needs float64, the type "
                "of its arguments. Remove the conversion."
            )
        if table.requires_grad and not value.requires_grad:
            raise InputError(
                f"{label} is cut off from autograd: its value, {value.item():.9g}, has no gradient "
                "with respect to mu. Avoid .item(), .detach(), NumPy and torch.tensor(...). "
                "For a constant c, write 0 * mu.sum() + c."
            )
        return value.reshape(())

    def _bind(self, function: Function, team: int, name: Any, states: np.ndarray) -> Function:
        mdp, device = self.model.mdp, self.model.device
        rewards, magnified = mdp.rewards, 1.0
        if not self._shared:
            rewards, magnified = mdp.membership.rewards_of(team), mdp.membership.magnified[team]
        reward, options = tensor(rewards[states], device), {}
        if _takes_team(function):
            mask = tensor(mdp.available[states], device)
            numbers = mdp.ranks.numbers(states).astype(np.int64)
            options["team"] = Team(name, tensor(numbers, device), mask)
        version = reward._version

        def call(table: Tensor) -> Tensor:
            value = function(table if magnified == 1 else table * magnified, reward, **options)
            if reward._version != version:
                raise RuntimeError("it changed `reward` in place; work on a copy")
            return value

        return call


def _takes_team(function: Function) -> bool:
    try:
        target = function.forward if isinstance(function, torch.nn.Module) else function
        return "team" in inspect.signature(target).parameters
    except (TypeError, ValueError):
        return False


def _label(function: Any, team: Any) -> str:
    function = function.func if isinstance(function, partial) else function
    name = getattr(function, "__name__", type(function).__name__)
    return f"The shared utility {name}" if team is None else f"The utility {name} of team {team!r}"
