"""A case is a model, utilities, a welfare and constraints, and a function of its seed alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array

from teamrl import TeamMDP, welfare
from teamrl.constraints import Budget, Floor
from tests import oracle

from . import models
from .forms import FORMS, Form, Parameters
from .models import Rng

SHARED = 0.15  # of the cases have their utility as the shared one, and linear teams
WEIGHTED = 0.3  # of the max-mins and leximins
ROOM = 0.02  # by which the reference policy meets each constraint, relative to its limit
VISITED = 1e-4  # of all visits: with less for some team, the model starts everywhere instead
POSITIVE = 1e-3  # of the largest utility: the least at the reference, for Nash and its kin


@dataclass(frozen=True)
class Case:
    """`reference` is some policy's occupancy. It sets the parameters and meets the constraints."""

    seed: int
    family: str
    mdp: TeamMDP
    group: str
    form: Form
    is_shared: bool
    reference: np.ndarray
    demand: np.ndarray  # of each state, relative to what it earns at the reference
    welfare: Any = None
    constraints: tuple[Any, ...] = ()

    def __str__(self) -> str:
        mdp, limits = self.mdp, "".join(f" +{type(c).__name__}" for c in self.constraints)
        return (
            f"seed {self.seed}: {self.family} ({mdp.n_states} states, {mdp.n_teams} teams, "
            f"discount {mdp.discount}), {self.group} {self.form.name}"
            f"{' (shared)' * self.is_shared}, {type(self.welfare).__name__}"
            f"{' (weighted)' * (getattr(self.welfare, 'weights', None) is not None)}{limits}"
        )

    @cached_property
    def reached(self) -> np.ndarray:
        """The mask of the states that some policy visits."""
        mdp = self.mdp
        pairs, ends = mdp.transitions.nonzero()
        moves = (np.ones(len(pairs)), (pairs // mdp.n_actions, ends))
        graph, starts = csr_array(moves, (mdp.n_states,) * 2), np.flatnonzero(mdp.initial)
        return np.isfinite(csgraph.dijkstra(graph, indices=starts, min_only=True))

    @property
    def groups(self) -> list[np.ndarray]:
        """The states of each function of this case's form."""
        return [np.arange(self.mdp.n_states)] if self.is_shared else list(self.mdp.team_states())

    @property
    def divisors(self) -> np.ndarray:
        """A max-min's weights, and otherwise ones."""
        weights = self.welfare.weights if isinstance(self.welfare, welfare.MaxMin) else None
        return np.ones(self.mdp.n_teams) if weights is None else np.array(weights)

    def parameters(self, states: np.ndarray, visit: float = 1.0, pay: float = 1.0) -> Parameters:
        """With occupancies in units of `visit` and rewards in units of `pay`."""
        mu, rewards = self.reference / visit, self.mdp.rewards / pay
        earned = (mu * rewards).sum(1)
        own, reached = earned[states], self.reached[states]
        size = float(np.abs(own).mean() or np.abs(earned).mean())
        return Parameters(
            n=len(states),
            k=max(len(states) // 3, 1),
            cap=float(own.mean()),
            total=float(1.1 * own.sum()),
            size=size,
            pay=float(np.abs(rewards[self.mdp.available]).mean()),
            visits=float(mu[states].sum(1).mean()),
            own_visits=float(self.reference[states].sum(1).mean()),
            demand=(own + own.mean()) / 2 * self.demand[states],
            target=mu[states],
            reached=np.flatnonzero(reached),
            used=self.mdp.available[states] & reached[:, None],
        )

    @cached_property
    def functions(self) -> list[Any]:
        return [_function(self.form, self.parameters(states)) for states in self.groups]

    def arguments(self) -> dict[str, Any]:
        """For `teamrl.solve(case.mdp, ...)`."""
        given, make = self.functions, self.form.built_in
        if make is not None:
            parts = [self.parameters(states) for states in self.groups]
            demand = np.zeros(self.mdp.n_states)
            demand[np.concatenate(self.groups)] = np.concatenate([p.demand for p in parts])
            whole = replace(self.parameters(np.arange(self.mdp.n_states)), demand=demand)
            given = [make(p, whole) for p in parts]
        utility = {"shared": given[0]} if self.is_shared else {"utility": given}
        return {"welfare": self.welfare, "constraints": self.constraints, **utility}

    def outcomes(self, mu: np.ndarray) -> tuple[np.ndarray, float]:
        """The teams' utilities and the shared one, from the formulas and not from teamrl."""
        # At 0 itself, μ log μ is NaN and not its limit.
        table, rewards = torch.tensor(mu.clip(1e-300)), torch.tensor(self.mdp.rewards)
        parts = zip(self.functions, self.groups, strict=True)
        values = np.array([float(f(table[states], rewards[states])) for f, states in parts])
        return (oracle.team_values(self.mdp, mu), values[0]) if self.is_shared else (values, 0.0)

    def value(self, mu: np.ndarray) -> float:
        utilities, shared = self.outcomes(mu)
        return float(self.welfare(torch.tensor(utilities))) + shared

    def violation(self, mu: np.ndarray) -> float:
        """The largest relative shortfall."""
        utilities, shortfalls = self.outcomes(mu)[0], [0.0]
        for limit in self.constraints:
            if isinstance(limit, Budget):
                shortfalls.append((limit.cost * mu).sum() / limit.limit - 1)
            else:
                shortfalls.append((limit.at_least - utilities[limit.team]) / abs(limit.at_least))
        return max(shortfalls)


def _function(form: Form, p: Parameters) -> Any:
    p = replace(p, demand=torch.tensor(p.demand), target=torch.tensor(p.target))

    def utility(mu: torch.Tensor, reward: torch.Tensor) -> torch.Tensor:
        return form.torch((mu * reward).sum(1), mu, p)

    return utility


def _reference(mdp: TeamMDP, rng: Rng) -> np.ndarray:
    weights = rng.uniform(0.2, 1, mdp.available.shape) ** 2 * mdp.available
    return oracle.occupancy(mdp, weights / weights.sum(1, keepdims=True)).clip(0)


def _welfare(rng: Rng, utilities: np.ndarray) -> Any:
    weights = rng.uniform(0.5, 2, len(utilities)).tolist()
    any_sign = [
        welfare.MaxMin(),
        welfare.MaxMin(),
        welfare.MaxMin(),
        welfare.Leximin(),
        welfare.Leximin(),
        welfare.Utilitarian(),
        welfare.Utilitarian(weights),
        welfare.Gini(),
    ]
    alpha = float(rng.choice([0.5, 2, 4]))
    positive = [welfare.Nash(), welfare.Nash(), welfare.AlphaFair(alpha)]
    choices = any_sign + positive * bool(utilities.min() > POSITIVE * utilities.max() > 0)
    chosen: Any = choices[rng.integers(len(choices))]
    weighted = isinstance(chosen, welfare.MaxMin) and rng.random() < WEIGHTED
    return type(chosen)(weights) if weighted else chosen


def _constraints(rng: Rng, case: Case, utilities: np.ndarray) -> tuple[Any, ...]:
    """Costs rise with the rewards, and the floor is under the best-off team, so both often bind."""
    rewards = case.mdp.rewards
    budgets, floors = rng.choice([(0, 0), (0, 0), (0, 0), (1, 0), (2, 0), (0, 1), (1, 1)])
    limits: list[Any] = []
    for _ in range(budgets):
        cost = rng.random(rewards.shape) + (rewards - rewards.min()) / (np.ptp(rewards) or 1)
        limits.append(Budget(cost, (1 + ROOM) * (cost * case.reference).sum()))
    best = int(utilities.argmax())
    if floors and utilities[best]:
        limits.append(Floor(best, utilities[best] - ROOM * abs(utilities[best])))
    return tuple(limits)


def case(seed: int) -> Case:
    """Seeds take the utilities in turn, and draw everything else."""
    rng, (group, form) = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    family, mdp = models.draw(rng)
    mdp = models.paying(mdp) if form.paying else mdp
    reference = _reference(mdp, rng)
    visits = np.bincount(mdp.teams, reference.sum(1))
    if visits.min() < VISITED * visits.sum() or not (reference * mdp.rewards).any():
        mdp = models.altered(mdp, mdp.rewards, np.full(mdp.n_states, 1 / mdp.n_states))
        reference = _reference(mdp, rng)
    is_shared, demand = rng.random() < SHARED, rng.uniform(0.6, 1.6, mdp.n_states)
    drawn = Case(seed, family, mdp, group, form, is_shared, reference, demand)
    utilities = drawn.outcomes(reference)[0]
    limits = _constraints(rng, drawn, utilities)
    return replace(drawn, welfare=_welfare(rng, utilities), constraints=limits)
