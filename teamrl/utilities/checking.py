"""Utilities bound to a model, and the check that users' functions pass before a solve."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.core.programs.choice import on_device
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.utilities.builtin import BUILT_IN, BuiltIn, Linear, LinearColumns, fitted, for_team
from teamrl.utilities.functions import Functions, autograd_allowed

_INWARD = 0.1  # of the uniform policy's occupancy in each sample point, so that gradients exist
_SCALES = (1, 0.4, 2)  # of those points, since a team's share of the visits varies
_ROUGH = 1e-2  # the residual of their solves: any point will do for a test
_NEARLY_0 = 1e-100

Bound = BuiltIn | LinearColumns | Functions


def check(utility: Any, mdp: TeamMDP, *, shared: bool = False) -> None:
    """Raise `InputError`, with the evidence, unless `utility` looks fit for the certificate.

    It must return a float64 scalar that autograd can differentiate and that is never NaN, and lie
    below its tangents at a sample of occupancies. A sample can refute concavity but not prove it.

    Args:
        utility: as for `solve`.
        mdp: the model to try it on.
        shared: whether it is a function of the whole occupancy.

    Raises:
        InputError: with the evidence.

    Example:
        >>> check(lambda mu, reward: -mu.square().sum(), envs.karate())
    """
    with autograd_allowed():
        model = on_device(mdp).counted
        examine(bind_shared(model, utility) if shared else bind(model, utility))


def bind(model: TensorMDP, utility: Any) -> Bound:
    """One utility for all teams, a list with one for each, or a mapping from team names."""
    names = model.mdp.team_names
    if isinstance(utility, Mapping):
        given, known = {str(name): f for name, f in utility.items()}, [str(name) for name in names]
        for name in given.keys() - known:
            raise unknown("team", name, known)
        utility = [given.get(name) for name in known]
    each = list(utility) if isinstance(utility, list | tuple) else [utility] * len(names)
    if len(each) != len(names):
        raise InputError(f"There are {len(each)} utilities for {len(names)} teams; give one each.")
    each = [Linear() if function is None else _callable(function, model) for function in each]
    if model.mdp.membership.shares_states:
        if all(type(function) is Linear for function in each):
            return LinearColumns(model)
    elif all(type(function) in BUILT_IN for function in each):
        return BuiltIn(model, each)
    teams = zip(each, model.mdp.team_states(), strict=True)
    return Functions(model, [for_team(function, model, states) for function, states in teams])


def bind_shared(model: TensorMDP, utility: Any) -> Functions:
    return Functions(model, [_callable(utility, model)], shared=True)


def _callable(function: Any, model: TensorMDP) -> Any:
    if isinstance(function, type):
        raise InputError(f"The utility {function.__name__} is a class; pass an instance of it.")
    if not callable(function):
        raise InputError(f"A utility must be a function f(mu, reward), not {function!r:.60}.")
    return fitted(function, model)


def examine(bound: Bound) -> None:
    """The check itself. Built-in utilities are concave by construction."""
    if not isinstance(bound, Functions):
        return
    points, agreed = _occupancies(bound.model), bound.model.ranks.agreed
    for description, mu in points.items():
        values = bound.values(mu)
        with agreed():
            for i in (values.isnan() | (values == torch.inf)).nonzero().flatten().tolist():
                raise InputError(
                    f"{bound.labels[i]} returns {'NaN' if values[i].isnan() else 'inf'} at the "
                    f"occupancy of {description} (entries from {mu.min():.3g} to {mu.max():.3g}). "
                    "Look for the log or root of a negative number, or a division by 0."
                )
    even, *others = points.values()
    inner = [even] + [
        ((1 - _INWARD) * mu + _INWARD * even) * k for mu, k in zip(others, _SCALES, strict=True)
    ]
    tangents = [(mu, *bound.tangent(mu)) for mu in inner]
    values = bound.values(even.clamp_min(_NEARLY_0))  # with true zeros on the pairs left out
    with agreed():
        _compare(bound, values, tangents)


def _compare(
    bound: Functions, values: Tensor, tangents: list[tuple[Tensor, Tensor, Tensor]]
) -> None:
    slope = tangents[0][2]
    if (values == -torch.inf).any() or slope.isnan().any():
        broken = bound.along(slope, torch.ones_like(bound.model.rewards)).isnan() | values.isinf()
        raise InputError(
            f"{bound.labels[int(broken.int().argmax())]} is -inf or has a NaN gradient at the "
            "occupancy of the uniform policy. Unavailable and unreachable pairs have occupancy 0; "
            "a parameter `team` gives the mask of available ones. If exp overflows, write softplus "
            "or logsumexp."
        )
    for j, tangent in enumerate(tangents):
        for other in tangents[j + 2 :]:  # `tangent` has already compared neighbours
            bound.require_below(tangent, other)
            bound.require_below(other, tangent)


def _occupancies(model: TensorMDP) -> dict[str, Tensor]:
    pairs = model.pairs
    generator = torch.Generator(model.device).manual_seed(0)
    noise = torch.rand(pairs.size, generator=generator, dtype=torch.float64, device=model.device)

    def pure(score: Tensor) -> Tensor:
        return pairs.deterministic(pairs.argmax(score))

    policies = {
        "the uniform policy": pairs.uniform(),
        "the policy that takes the highest rewards": pure(model.rewards),
        "the policy that takes the lowest rewards": pure(-model.rewards),
        "a random policy": pairs.normalise(noise**4),
    }
    visits, occupancies = None, {}
    for description, policy in policies.items():
        if model.criterion.plain:
            visits = Chain(model, policy).visits(visits, _ROUGH)
        else:  # the policy may never end, and any point will do
            visits = torch.full_like(model.initial, model.total_visits / model.n_states)
        occupancies[description] = pairs.spread(visits) * policy
    return occupancies
