"""A welfare's weights by name or by size, read against a model and put into an objective."""

from dataclasses import replace
from typing import Any

import numpy as np

from teamrl.core.errors import InputError, and_more, unknown
from teamrl.core.model import TeamMDP
from teamrl.solvers.objective import Objective
from teamrl.solvers.team_problem import HUGE, TeamProblem
from teamrl.welfare import MaxMin, Utilitarian, Welfare

NAMED_TEAMS = 5  # in a message


def objective_of(problem: TeamProblem, welfare: Welfare) -> Objective:
    """What the user asked for, with the welfare's weights as a list.

    A max-min's weights go into the rows, so no solver has to know of them. They are divided by
    their mean, since tolerances and steps are scaled to the rewards, whatever the weights' unit.
    """
    mdp = problem.model.mdp
    if isinstance(welfare, MaxMin | Utilitarian):
        welfare = _on_all_ranks(welfare, mdp)
    rows, base, unit = np.eye(mdp.n_teams, problem.n_outcomes), np.zeros(problem.n_outcomes), 1.0
    if isinstance(welfare, MaxMin) and welfare.weights is not None:
        weights = np.array(welfare.weights)
        if not 1 / HUGE < weights.min() <= weights.max() < HUGE:
            raise InputError(
                f"{type(welfare).__name__}'s weights would overflow or vanish in products. "
                "Rescale them to between 1e-90 and 1e90."
            )
        unit = 1 / float(weights.mean())
        rows /= unit * weights[:, None]
    if problem.shared is not None:
        base[mdp.n_teams] = 1 / unit
    return Objective(welfare, rows, problem.constraints, base, unit=unit)


def listed(welfare: MaxMin | Utilitarian, names: list[Any]) -> Any:
    """The welfare with a dict of weights as a list, and a list's length checked."""
    title, weights = type(welfare).__name__, welfare.weights
    if isinstance(weights, tuple) and len(weights) != len(names):
        raise InputError(f"{title} has {len(weights)} weights for {len(names)} teams.")
    if not isinstance(weights, dict):
        return welfare
    # As text, like a floor's team: a file or a config cannot tell 1 from "1".
    by_name, known = {str(team): weight for team, weight in weights.items()}, list(map(str, names))
    if strangers := sorted(by_name.keys() - known):
        raise InputError(f"{title}'s weights: {unknown('team', strangers[0], known)}")
    if len(by_name) < len(weights):
        raise InputError(f"{title}'s weights name a team twice, as a number and as text.")
    if isinstance(welfare, MaxMin) and (missing := _left_out(weights, names)):
        raise InputError(f"{title}'s weights leave out {missing}. Give every team a weight.")
    return replace(welfare, weights=[by_name.get(name, 1.0) for name in known])


def assumed(welfare: Welfare, names: list[Any]) -> list[str]:
    """A notice of the weights that were not given."""
    if not (isinstance(welfare, Utilitarian) and isinstance(welfare.weights, dict)):
        return []
    missing = _left_out(welfare.weights, names)
    return [f"The weights leave out {missing}, so a weight of 1 is used there."] if missing else []


def _on_all_ranks(welfare: MaxMin | Utilitarian, mdp: TeamMDP) -> Any:
    if any(other != repr(welfare) for other in mdp.ranks.everyone(repr(welfare))):
        raise InputError("The ranks were given different weights for the welfare.")
    if welfare.weights != "size":
        return listed(welfare, mdp.team_names)
    # Each rank knows the sizes of its own teams only.
    sizes = np.sum(mdp.ranks.everyone(mdp.membership.sizes().tolist()), 0)
    return replace(welfare, weights=sizes)


def _left_out(weights: dict[Any, float], names: list[Any]) -> str:
    """The teams with no weight, in words; empty if there are none."""
    given = set(map(str, weights))
    missing = [repr(name) for name in names if str(name) not in given]
    text = and_more(missing[:NAMED_TEAMS], len(missing))
    return text and f"team{'s' * (len(missing) > 1)} {text}"
