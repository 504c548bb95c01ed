"""Between policies and occupancies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.core import arrays
from teamrl.core.errors import InputError
from teamrl.core.linalg.sparse import tensor
from teamrl.core.model import FLOAT_ROUNDING, TeamMDP
from teamrl.core.ranks import ranks_of
from teamrl.core.tensor_mdp import Space, space_of
from teamrl.solvers import certificate
from teamrl.solvers.result import Evaluation
from teamrl.solvers.team_problem import Problem
from teamrl.utilities.functions import autograd_allowed


def recover_policy(mu: Any, available: Any = None) -> Tensor:
    """The policy π(a|s) ∝ μ(s, a) of any (S, A) occupancy.

    Negative entries count as 0, and a state with no occupancy gets the uniform policy.
    `available`, an (S, A) mask or a `TeamMDP`, keeps that to the actions that exist.
    """
    table = arrays.finite(mu, "The occupancy")
    if table.ndim != 2:
        raise InputError(f"The occupancy has shape {table.shape}; expected (S, A).")
    mask = available.available if isinstance(available, TeamMDP) else available
    mask = np.ones(table.shape) if mask is None else arrays.dense(mask, "available") != 0
    if mask.shape != table.shape or not mask.any(1).all():
        raise InputError(f"available must have shape {table.shape} and an action in every state.")
    table = table.clip(0) * mask
    table = np.where(table.any(1, keepdims=True), table, mask)
    table /= table.max(1, keepdims=True)
    return tensor(table / table.sum(1, keepdims=True), mu.device if torch.is_tensor(mu) else "cpu")


def evaluate(mdp: TeamMDP, policy: Any, utility: Any = None, *, device: Any = "cpu") -> Evaluation:
    """The occupancy of an (S, A) policy, or of one action index a state, and its utilities."""
    with autograd_allowed():
        space = space_of(require_model(mdp), device)
        outcome = certificate.evaluate(Problem(space, utility), flat_policy(space, policy))
    occupancy = space.table(space.pairs.spread(outcome.visits) * outcome.policy)
    return Evaluation(occupancy, space.tensor(outcome.values))


def require_model(mdp: Any) -> TeamMDP:
    if not isinstance(mdp, TeamMDP):
        raise InputError(
            f"Expected a TeamMDP, not a {type(mdp).__name__}. Make one with teamrl.TeamMDP(...) "
            "or with teamrl.envs."
        )
    return mdp


def flat_policy(space: Space, policy: Any) -> Tensor:
    """A user's policy, checked, as a pair vector."""
    with space.ranks.agreed():
        table = _checked(space.mdp, policy)
    return space.pairs.normalise(space.flatten(table))


def _checked(mdp: TeamMDP, policy: Any) -> np.ndarray:
    ranks = ranks_of(mdp)
    table = ranks.own(given := arrays.finite(policy, "The policy"))
    whole = (ranks.states(mdp.n_states), mdp.n_actions)
    if table.shape == (mdp.n_states,):
        table = (table[:, None] == np.arange(mdp.n_actions)).astype(float)
    if table.shape != mdp.available.shape:
        raise InputError(
            f"The policy has shape {given.shape}; expected (S, A) = {whole}, or one "
            "action index for each state."
        )
    table[mdp.terminal] = mdp.available[mdp.terminal]
    wrong = (table < -FLOAT_ROUNDING) | ((table > FLOAT_ROUNDING) & ~mdp.available)
    for state, action in np.argwhere(wrong)[:1]:
        raise InputError(
            f"The policy gives probability {table[state, action]:g} to action "
            f"{mdp.action_names[action]!r} in state {mdp.state_names[state]!r}"
            + ("." if mdp.available[state, action] else ", where it is unavailable.")
        )
    for state in np.flatnonzero(np.abs(table.sum(1) - 1) > FLOAT_ROUNDING)[:1]:
        raise InputError(
            f"The policy's probabilities in state {mdp.state_names[state]!r} sum to "
            f"{table[state].sum():.6g}, not 1."
        )
    return table


def policy_table(space: Space, policy: Tensor) -> Tensor:
    """A pair vector as an (S, A) policy, uniform in the states that no policy reaches."""
    table = space.table(policy)
    if space.n_states < space.mdp.n_states:
        mask = tensor(space.mdp.available, space.device).to(table.dtype)
        table = torch.where(table.any(1, keepdim=True), table, mask / mask.sum(1, keepdim=True))
    return table
