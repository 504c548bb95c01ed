"""Between policies and occupancies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from teamrl.core import arrays
from teamrl.core.errors import InputError, warn
from teamrl.core.linalg.sparse import tensor
from teamrl.core.model import FLOAT_ROUNDING, TeamMDP
from teamrl.core.policy import Policy
from teamrl.core.programs.choice import on_device
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers import choices
from teamrl.solvers.evaluation import EvaluatedPolicy, evaluate_policy, sharpened
from teamrl.solvers.result import Evaluation, Result
from teamrl.solvers.team_problem import TeamProblem
from teamrl.utilities.functions import autograd_allowed


def recover_policy(mu: Any, available: Any = None) -> Tensor:
    """The policy π(a|s) ∝ μ(s, a) of any occupancy.

    Args:
        mu: (S, A). Negative entries count as 0, and a state with no occupancy gets the uniform
            policy.
        available: an (S, A) mask or a `TeamMDP`, which keeps the policy to the actions that exist.

    Returns:
        The (S, A) probabilities, on the device of `mu`.

    Raises:
        InputError: if a shape is wrong, or an entry is not finite.

    Example:
        >>> recover_policy([[3, 1], [0, 0]]).tolist()
        [[0.75, 0.25], [0.5, 0.5]]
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
    """What a policy earns, exactly.

    Args:
        mdp: the model, or on several ranks this rank's `Shard`.
        policy: a `Result`, a loaded run, (S, A) probabilities, or one action index a state. Under
            a horizon it may also have one of the last two for each step.
        utility: as for `solve`. It is linear by default, whatever the policy was solved for.
        device: any torch device with float64 and sparse CSR tensors.

    Returns:
        Its (S, A) `occupancy` and its `team_utilities`.

    Raises:
        InputError: naming a state whose probabilities are not a distribution over its actions, or
            at discount 1 one from which the policy never ends.

    Example:
        >>> mdp = envs.grid(2, dynamics="route", teams=1)
        >>> evaluate(mdp, mdp.available / 2).team_utilities.round().tolist()
        [10.0]
    """
    with autograd_allowed():
        model = on_device(require_model(mdp), device)
        problem = TeamProblem(model, choices.utility(utility))
        evaluated = sharpened(problem, evaluate_policy(problem, flat_policy(model, policy)))
    if evaluated.error == np.inf:
        raise InputError("This policy's chances span too many orders for float64 to evaluate it.")
    return Evaluation(occupancy_table(model, evaluated), model.tensor(evaluated.outcomes))


def require_model(mdp: Any) -> TeamMDP:
    if not isinstance(mdp, TeamMDP):
        raise InputError(
            f"Expected a TeamMDP, not a {type(mdp).__name__}. Make one with teamrl.TeamMDP(...) "
            "or with teamrl.envs."
        )
    return mdp


def flat_policy(model: TensorMDP, policy: Any) -> Tensor:
    """A user's policy, checked, as a pair vector."""
    with model.ranks.agreed():
        table = _checked_steps(model.mdp, _table_of(policy, model.mdp))
    return model.flat_policy(table)


def _table_of(policy: Any, mdp: TeamMDP) -> Any:
    """Of a `Result`, a loaded run or what `learn` returned. Anything else is a table already."""
    if isinstance(fitted := getattr(policy, "result", None), Result):
        policy = fitted
    if not isinstance(policy, Result | Policy):
        return policy
    table = policy.policy if isinstance(policy, Result) else policy.table
    own = mdp if isinstance(policy, Result) and policy.problem is None else policy.mdp
    if own.n_states == mdp.n_states and own.state_names is not mdp.state_names:
        pairs = zip(map(str, own.state_names), map(str, mdp.state_names), strict=True)
        if other := next((pair for pair in pairs if pair[0] != pair[1]), None):
            warn(
                f"The policy's state {other[0]!r} stands where the model has {other[1]!r}. States "
                "are matched by their positions, not by their names."
            )
    return table


def _checked_steps(mdp: TeamMDP, policy: Any) -> np.ndarray:
    """(S, A), or under a horizon perhaps (H, S, A). (S, A) wins over (H, S) indices."""
    if mdp.horizon is None:
        return _checked(mdp, policy)
    given, shape = arrays.finite(policy, "The policy"), mdp.available.shape
    if given.shape in (shape, shape[:1]):
        return _checked(mdp, given)
    if given.shape not in ((mdp.horizon, *shape), (mdp.horizon, shape[0])):
        raise InputError(
            f"The policy has shape {given.shape}; expected (H, S, A) = {(mdp.horizon, *shape)}, or "
            "(S, A) for every step alike, or action indices in place of the last axis."
        )
    steps = []
    for step, table in enumerate(given):
        try:
            steps.append(_checked(mdp, table))
        except InputError as error:
            raise InputError(f"At step {step}: {error}") from None
    return np.array(steps)


def _checked(mdp: TeamMDP, policy: Any) -> np.ndarray:
    ranks = mdp.ranks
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


def occupancy_table(model: TensorMDP, evaluated: EvaluatedPolicy) -> Tensor:
    """(S, A), as utilities see it."""
    return model.counted.table(model.fold(evaluated.occupancy(model)))
