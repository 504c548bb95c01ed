"""The built-in utilities. Each is a function like a user's; most also run on all teams at once."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.core import arrays, copies
from teamrl.core.curvature import Curvature
from teamrl.core.errors import InputError, Notice
from teamrl.core.linalg.sparse import tensor
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.utilities.functions import TINY, Team


@dataclass(frozen=True)
class Linear:
    """The team's expected discounted reward, ⟨reward, μ⟩.

    Example:
        >>> mu, reward = torch.tensor([[1.0], [3.0]]), torch.ones(2, 1)
        >>> Linear()(mu, reward)
        tensor(4.)
    """

    def __call__(self, mu: Tensor, reward: Tensor) -> Tensor:
        return (mu * reward).sum()


@dataclass(frozen=True)
class MeanVariance:
    """The paper's utility: the team's reward minus β times the variance of its states' rewards.

    Args:
        beta: β. With rewards near 1 it shapes the policy from about S²(1 − γ)/teams on.

    Raises:
        InputError: if `beta` is negative.

    Example:
        >>> mu, reward = torch.tensor([[1.0], [3.0]]), torch.ones(2, 1)
        >>> MeanVariance(0.5)(mu, reward)
        tensor(3.5000)
    """

    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", arrays.non_negative(self.beta, "MeanVariance's beta"))

    def __call__(self, mu: Tensor, reward: Tensor) -> Tensor:
        earned = (mu * reward).sum(1)
        return earned.sum() - self.beta * earned.var(correction=0)


@dataclass(frozen=True)
class Entropy:
    """The team's reward plus weight · Σ −μ log μ over its pairs, which pays for exploring.

    Args:
        weight: of the entropy.

    Raises:
        InputError: if `weight` is negative.

    Example:
        >>> mu, reward = torch.tensor([[1.0], [3.0]]), torch.ones(2, 1)
        >>> Entropy(1)(mu, reward)
        tensor(0.7042)
    """

    weight: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", arrays.non_negative(self.weight, "Entropy's weight"))

    def __call__(self, mu: Tensor, reward: Tensor) -> Tensor:
        return (mu * (reward - self.weight * mu.clamp_min(TINY).log())).sum()


@dataclass(frozen=True, eq=False)
class Imitation:
    """The team's reward minus weight · ‖μ − target‖² on its rows of an (S, A) occupancy.

    Args:
        target: the whole model's occupancy to stay near, such as an earlier result's.
        weight: of the squared distance.

    Raises:
        InputError: if `weight` is negative, or `target` is not finite.

    Example:
        >>> mu, reward = torch.tensor([[1.0], [3.0]]), torch.ones(2, 1)
        >>> Imitation([[1], [1]], 0.25)(mu, reward).item()
        3.0
    """

    target: Any = field(repr=False)
    weight: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", arrays.non_negative(self.weight, "Imitation's weight"))
        object.__setattr__(self, "target", arrays.finite(self.target, "Imitation's target"))

    def __call__(self, mu: Tensor, reward: Tensor, team: Team | None = None) -> Tensor:
        rows = self.target if team is None else self.target[team.states.cpu().numpy()]
        return (mu * reward).sum() - self.weight * (mu - tensor(rows, mu.device)).square().sum()


@dataclass(frozen=True, eq=False)
class Capped:
    """Σ min(e(s), demand(s)) over the team's states, where e(s) is the reward earned in s.

    Args:
        demand: what a state can earn before more is of no use: one number, or one for each of the
            whole model's states. It may be `inf`. A negative one gets a notice.

    Raises:
        InputError: if a demand is not a number, or there are not as many as states.

    Example:
        >>> mu, reward = torch.tensor([[1.0], [3.0]]), torch.ones(2, 1)
        >>> Capped(2)(mu, reward)
        tensor(3.)
    """

    demand: Any

    def __post_init__(self) -> None:
        if isinstance(self.demand, Mapping):
            raise InputError(
                "Capped's demand is one number, or one for each state in the model's order, not a "
                "dict. From a dict by state, give [demand.get(s, 0) for s in mdp.state_names]."
            )
        demand = arrays.dense(self.demand, "Capped's demand")
        if demand.ndim > 1:
            raise InputError(
                f"Capped's demand has shape {demand.shape}; give one number, or one for each state."
            )
        for state in np.flatnonzero(~(demand > -np.inf))[:1]:
            place = f" for state {state}" * demand.ndim
            raise InputError(
                f"Capped's demand{place} is {demand.flat[state]}; it must be a number."
            )
        for state in np.flatnonzero(demand < 0)[:1]:  # -1 often stands for "none"
            place = f" for state {state}" * demand.ndim
            warnings.warn(
                f"Capped's demand{place} is {demand.flat[state]:g}, and a negative demand counts "
                "as a loss whatever a state earns. Give 0 for no demand, or inf for no cap.",
                Notice,
                stacklevel=3,  # past the dataclass's own __init__
            )
        object.__setattr__(self, "demand", demand if demand.ndim else float(demand))

    def __call__(self, mu: Tensor, reward: Tensor, team: Team | None = None) -> Tensor:
        own = self.demand
        if team is not None and np.ndim(own):
            own = own[team.states.cpu().numpy()]
        return torch.minimum((mu * reward).sum(1), mu.new_tensor(own)).sum()


# Those that `BuiltIn` has in closed form. `Capped` has kinks, and runs as a user's function does.
BUILT_IN = (Linear, MeanVariance, Entropy, Imitation)


def fitted(utility: Any, model: TensorMDP) -> Any:
    """`utility`, with its table checked against the model, and repeated for each group.

    On several ranks a target may also have the rank's own rows only.
    """
    if model.mdp.grouped and type(utility) is Imitation:
        utility = Imitation(copies.for_all(model.mdp, utility.target), utility.weight)
    if model.mdp.grouped and type(utility) is Capped:
        utility = Capped(copies.for_all(model.mdp, np.asarray(utility.demand)))
    own = model.mdp.rewards.shape
    whole = (model.mdp.ranks.states(own[0]), own[1])
    shapes = (whole, own) if type(utility) is Imitation else (whole,)
    if isinstance(utility, Imitation) and utility.target.shape not in shapes:
        raise InputError(
            f"Imitation's target has shape {utility.target.shape}; expected the occupancy's, "
            f"(S, A) = {whole}."
        )
    if isinstance(utility, Capped) and np.shape(utility.demand) not in ((), whole[:1]):
        raise InputError(
            f"Capped has {len(utility.demand)} demands for {whole[0]} states; give one number, or "
            "one for each state of the whole model."
        )
    return utility


def target_rows(utility: Imitation, model: TensorMDP, states: np.ndarray) -> np.ndarray:
    """The target at these of the rank's own states."""
    is_own = len(utility.target) == model.mdp.n_states
    return utility.target[states if is_own else model.mdp.ranks.numbers(states)]


def for_team(utility: Any, model: TensorMDP, states: np.ndarray) -> Any:
    """The utility of the team with these states; `Team.states` cannot index a rank's own rows."""
    if type(utility) is not Imitation:
        return utility
    narrow = Imitation(target_rows(utility, model, states), utility.weight)

    def imitation(mu: Tensor, reward: Tensor) -> Tensor:
        return narrow(mu, reward)

    imitation.__name__ = "Imitation"
    return imitation


class LinearColumns:
    """`Linear` for teams that share the states, whose gradients are a column each."""

    linear = True

    def __init__(self, model: TensorMDP) -> None:
        self._rewards = model.team_rewards

    def values(self, mu: Tensor) -> Tensor:
        return mu @ self._rewards

    def tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        return self.values(mu), self._rewards

    def curvature(self, mu: Tensor, weights: Tensor) -> Curvature:
        return Curvature()


class BuiltIn:
    """One built-in utility for each team, evaluated on pair vectors with no loop over teams."""

    def __init__(self, model: TensorMDP, utilities: Sequence[Any]) -> None:
        self.model = model
        mdp, with_terms = model.mdp, set[type]([Linear])

        def per_state(kind: type, name: str, divisor: Any = 1) -> Tensor | None:
            with_terms.add(kind)
            weights = np.array([getattr(u, name) if type(u) is kind else 0.0 for u in utilities])
            if not weights.any():
                return None
            return model.teams.to_states(model.tensor(weights / divisor)) * model.teams.earning

        self._magnified = None  # from the occupancy to a member's, for groups
        if mdp.grouped:
            self._magnified = model.teams.to_pairs(model.tensor(mdp.membership.magnified))
        sizes = mdp.membership.sizes().clip(1)
        self._sizes = model.tensor(sizes)
        self._variance = per_state(MeanVariance, "beta", sizes)
        entropy, imitation = per_state(Entropy, "weight"), per_state(Imitation, "weight")
        self._entropy = None if entropy is None else model.pairs.spread(entropy)
        self._imitation = None if imitation is None else model.pairs.spread(imitation)
        self.linear = self._variance is None and entropy is None and imitation is None
        for kind in set(map(type, utilities)) - with_terms:  # it would pass for linear
            raise NotImplementedError(f"{kind.__name__} is in BUILT_IN, but has no terms here.")

        # The states and pairs that no policy reaches have occupancy 0, but still count.
        if self._variance is not None:
            beta = model.tensor([u.beta if type(u) is MeanVariance else 0.0 for u in utilities])
            self._unvisited = beta * (1 - model.teams.sums(model.teams.earning) / self._sizes)
        if imitation is not None:
            target, missed = np.zeros(mdp.rewards.shape), np.zeros(model.n_teams)
            left_out = model.table(torch.ones_like(model.rewards)).cpu().numpy() == 0
            for i, (utility, states) in enumerate(zip(utilities, mdp.team_states(), strict=True)):
                if type(utility) is Imitation:
                    target[states] = target_rows(utility, model, states)
                    missed[i] = utility.weight * (target[states][left_out[states]] ** 2).sum()
            self._target, self._missed = model.flatten(target), model.tensor(missed)

    def values(self, mu: Tensor) -> Tensor:
        """This rank's part of each team's utility."""
        return self.tangent(mu)[0]

    def tangent(self, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The utilities, and each one's gradient on its own team's pairs."""
        model, pairs, mu = self.model, self.model.pairs, self._seen(mu)
        earned, slope = pairs.sum(mu * model.rewards), model.rewards
        values = model.teams.sums(earned)
        if self._variance is not None:
            mean = values / self._sizes
            excess = earned - model.teams.to_states(mean)
            pull = self._variance * excess
            values = values - model.teams.sums(pull * excess) - self._unvisited * mean.square()
            slope = slope * pairs.spread(1 - 2 * pull)
        if self._entropy is not None:
            surprise = -self._entropy * mu.clamp_min(TINY).log()
            values = values + model.teams.sums(pairs.sum(mu * surprise))
            slope = slope + surprise - self._entropy
        if self._imitation is not None:
            error = mu - self._target
            pull = self._imitation * error
            values = values - model.teams.sums(pairs.sum(pull * error)) - self._missed
            slope = slope - 2 * pull
        return values, self._seen(slope)

    def _seen(self, x: Tensor) -> Tensor:
        return x if self._magnified is None else x * self._magnified

    def curvature(self, mu: Tensor, weights: Tensor) -> Curvature:
        """Of Σ weightsᵢ ρᵢ."""
        model, mu, diagonal = self.model, self._seen(mu), None
        if model.mdp.grouped:
            weights = weights * model.tensor(model.mdp.membership.magnified**2)
        if self._entropy is not None or self._imitation is not None:
            diagonal = torch.zeros_like(mu) if self._entropy is None else self._entropy / mu
            if self._imitation is not None:
                diagonal.add_(self._imitation, alpha=2)
            diagonal.mul_(model.teams.to_pairs(weights))
        if self._variance is None:
            return Curvature(diagonal)
        factor = model.rewards * model.pairs.spread(
            (2 * self._variance * model.teams.to_states(weights)).sqrt()
        )
        mean = factor * model.teams.to_pairs(self._sizes.rsqrt())
        return Curvature(
            diagonal, factor, partial(self._hessian_product, diagonal, factor[:, None]), mean
        )

    def _hessian_product(self, diagonal: Tensor | None, factor: Tensor, x: Tensor) -> Tensor:
        model = self.model
        change = model.pairs.sum(factor * x)
        change -= model.teams.to_states(model.teams.sums(change) / self._sizes[:, None])
        product = model.pairs.spread(change).mul_(factor)
        return product if diagonal is None else product.addcmul_(diagonal[:, None], x)
