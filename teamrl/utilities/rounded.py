"""Users' functions as interior steps see them: with their kinks rounded."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np
import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.utilities.functions import TINY, Functions
from teamrl.utilities.kinks.sites import Argument, Pass, Sites
from teamrl.utilities.kinks.slopes import Kink

# A survey runs a function at random occupancies with entries of up to these shares of all the
# visits. Between them, they come down on both sides of the kinks that a policy can reach.
SURVEYED = (1, 1, 1, 0.1, 0.01, 1e-3, 1e-4, 0)
# Further calls after a step, each of which settles the slopes of kinks one level deeper in others.
MOST_NESTED = 2
SAME_VALUE = 1e-6  # the relative difference that shows a rule to have changed the function


class RoundedFunctions(Functions):
    """`tangent` gives the true values and rounded slopes, and sets each group's `slack`.

    With that added to its value, a tangent lies above the function, unless there are `doubts`.
    From `aim` until `trial`, the gradient is the one that the step aims at, which proves nothing.
    """

    def __init__(self, written: Functions) -> None:
        vars(self).update(vars(written))
        self._sites = {i: Sites(sites.states) for i, sites in written._sites.items()}
        self._last, self._aiming, self._fresh = None, False, True
        self._graph: tuple[Tensor, list[Argument]] | None = None  # from μ to the kinks' arguments
        self._refuted: set[int] = set()
        self._last_slack = self.slack = self.model.rewards.new_zeros(self._count)
        with self.model.ranks.agreed():
            self._survey()

    @property
    def n_kinks(self) -> int:
        """The operations that this rank rounded in its last call."""
        return sum(len(sites.kinks) for sites in self._sites.values())

    @property
    def doubts(self) -> list[tuple[str, str]]:
        """The functions with a kink that cannot be certified, each with the operation at fault."""
        found = [(i, site) for i, sites in self._sites.items() for site in sites.doubts]
        found += [(i, site) for i in self._refuted for site in self._sites[i].kinks]
        return [(self.labels[i], site.name) for i, site in found]

    def kinks(self) -> Iterator[tuple[int, Kink, Tensor]]:
        """Those that the last call rounded, each with its group and its adjoint."""
        for i, sites in self._sites.items():
            for site in sites.kinks:
                assert site.kink is not None and site.adjoint is not None
                yield i, site.kink, site.adjoint

    def refute(self) -> None:
        """Doubt every kink."""
        self._refuted.update(self._sites)

    def restart(self) -> None:
        """Forget the slopes, for a new run of steps."""
        self._aiming, self._graph, self._fresh = False, None, True
        for sites in self._sites.values():
            sites.forget_slopes()

    def aim(self, weights: Tensor, each: float, least: float) -> None:
        """Round each operation so that it costs the objective `each`, and each term `least`.

        `weights` are the groups' in the objective.
        """
        for i, kink, adjoint in self.kinks():
            # Inside another kink an adjoint can be 0 at one step, and large at the next.
            weight = weights[i] * (adjoint + adjoint.median())
            kink.aim(max(each / kink.terms, least) / weight)
        self._aiming, self._graph = True, None
        for sites in self._sites.values():
            sites.start_step()

    def overrun(self, move: Tensor, widths: float) -> float:
        """Set the step's direction. Divided by the result, it passes no kink by more `widths`."""
        self._direct(move)
        return max((kink.overrun(widths) for _, kink, _ in self.kinks()), default=0.0)

    def trial(self, mu: Tensor, length: float, ratios: np.ndarray) -> Tensor:
        """Move the slopes for a step of this length, which ends at `mu`.

        The step divides the groups' weights by `ratios`. Returns the rounded utilities.
        """
        self._aiming = False
        for i, sites in self._sites.items():
            sites.start_trial(length, float(ratios[i]))
        with self.model.ranks.agreed(), self._in(Pass.TRIAL):
            values = self._traced(mu)[0].detach()
        for i, kink, adjoint in self.kinks():
            if kink.aimed:
                values[i] -= (adjoint * kink.pulled).sum()
        return values

    def _direct(self, move: Tensor) -> None:
        """Give each kink its argument's derivative along `move`.

        A difference of two values would do, but a narrow kink magnifies its rounding.
        """
        if self._graph is None or not self._graph[1]:
            return
        (buffer, arguments), self._graph = self._graph, None
        xs = [argument.x for argument in arguments]
        probes = [torch.zeros_like(x, requires_grad=True) for x in xs]
        with contextlib.suppress(RuntimeError):  # torch has no second derivative of some operations
            products = [(x * probe).sum() for x, probe in zip(xs, probes, strict=True)]
            (pulled,) = torch.autograd.grad(products, buffer, create_graph=True)
            changes = torch.autograd.grad((pulled.view(-1)[self._slot] @ move).sum(), probes)
            for argument, change in zip(arguments, changes, strict=True):
                argument.kink.change = change.nan_to_num(0)

    def _tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        if self._aiming:
            return self._aimed_tangent(mu)
        values, slope = self._valid_tangent(mu)
        if self._fresh and self.n_kinks:
            self._fresh = False
            self._examine(mu, values)
            values, slope = self._valid_tangent(mu)
        for _ in range(MOST_NESTED):
            if not sum(sites.reweigh() for sites in self._sites.values()):
                break
            values, slope = self._valid_tangent(mu)
        self.slack = torch.zeros_like(values)
        for i, kink, adjoint in self.kinks():
            self.slack[i] += (adjoint * kink.slack).sum()
        self._test(mu, values, slope)
        return values, slope

    def _valid_tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        while True:  # each round leaves one more site as written, or rounds more of a sort
            with self._in(Pass.SLOPES):
                values, buffer = self._traced(mu)
            inputs = [buffer, *self._bends()]
            gradient, *adjoints = self._gradients(values.sum(), inputs, again=False)
            if self._needs_finite_adjoints(gradient):
                continue
            each = iter(adjoints)
            weighed = [s.weigh([next(each) for _ in s.bends]) for s in self._sites.values()]
            if all(weighed):
                return values.detach(), self._slope(gradient)

    def _examine(self, mu: Tensor, rewritten: Tensor) -> None:
        """At a run's first point: what the bound assumes, as far as one point can show it."""
        with torch.no_grad():
            written = self._evaluate(self._buffer(mu, TINY))
        changed = (rewritten - written).abs() > SAME_VALUE * written.abs() + self._own_rounding(mu)
        self._refuted.update(changed.nonzero().flatten().tolist())
        with self._in(Pass.SLOPES):
            total = self._traced(mu)[0].sum()
        each = iter(self._gradients(total, self._bends(), again=True))
        for sites in self._sites.values():
            gradients = [next(each) for _ in sites.bends]
            with contextlib.suppress(RuntimeError):  # where torch has no second derivative
                sites.require_concave_around(gradients)

    def _aimed_tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """To first order in the slopes' changes, which multiply where kinks are nested."""
        with self._in(Pass.AIMED):
            values, buffer = self._traced(mu)
        total = values.sum()
        for kink, adjoint, x in self._arguments():
            total = total - (adjoint[..., None] * kink.pull * x).sum()
        return values.detach(), self._slope(self._gradients(total, [buffer], again=False)[0])

    def _bends(self) -> list[Tensor]:
        return [bend for sites in self._sites.values() for _, bend in sites.bends]

    def _arguments(self) -> list[Argument]:
        return [argument for sites in self._sites.values() for argument in sites.arguments]

    def _differentiate(self, mu: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        values, buffer, gradient = super()._differentiate(mu, weights)
        self._graph = self._graph or (buffer, self._arguments())
        return values, buffer, gradient

    def _test(self, mu: Tensor, values: Tensor, slope: Tensor) -> None:
        """Hold this tangent and the last against each other's points."""
        last, now = self._last, (mu, values, slope)
        if last is not None:
            for at, slack, other in ((last, self._last_slack, now), (now, self.slack, last)):
                raised = (at[0], at[1] + slack, at[2])
                for i in self.above(raised, other)[0].nonzero().flatten().tolist():
                    if not self._sites[i].kinks:
                        self.require_below(raised, other)
                    self._refuted.add(i)
        self._last, self._last_slack = now, self.slack

    def _curved(self) -> AbstractContextManager[None]:
        return self._in(Pass.CURVATURE)

    @contextlib.contextmanager
    def _in(self, kind: Pass) -> Iterator[None]:
        for sites in self._sites.values():
            sites.kind = kind
        try:
            yield
        finally:
            for sites in self._sites.values():
                sites.kind = Pass.WRITTEN

    def _survey(self) -> None:
        model, random = self.model, np.random.default_rng(0)
        for size in SURVEYED:
            draws = model.tensor(random.random((2, model.n_pairs)))
            mu = draws[0] * draws[1].round() * size * model.total_visits
            # These are no policy's occupancies, so the function may well refuse them.
            with self._in(Pass.SURVEY), contextlib.suppress(InputError):
                self._traced(mu)
                if not any(sites.met for sites in self._sites.values()):
                    return
