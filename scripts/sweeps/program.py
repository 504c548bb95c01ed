"""A case as a program for HiGHS, if it is linear, or else for Clarabel."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from teamrl.constraints import Budget
from tests import oracle

from .cases import Case


def _attempts(linear: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    if linear:
        names = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
        yield "HIGHS", {**dict.fromkeys(names, 1e-10), "small_matrix_value": 1e-12}
    for tol, step in ((1e-12, 0.99), (1e-12, 0.8), (1e-10, 0.9), (1e-9, 0.6)):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        # It goes as far as it can, and "inaccurate" then still means this close.
        settings |= {f"reduced_{name}": 1e-8 for name in settings}
        yield "CLARABEL", {**settings, "max_step_fraction": step, "max_iter": 400}


def answers(case: Case, floors: dict[int, float]) -> Iterator[tuple[float, np.ndarray]]:
    """Each attempt's optimum, and the exact occupancy of its policy.

    The teams in `floors` are held at those, and left out of the welfare, as at a leximin's level.
    """
    mdp = case.mdp
    # In these units a state's visits and earnings are near 1.
    visit = case.reference.sum() / mdp.n_states
    pay = np.abs(case.reference * mdp.rewards).sum() / case.reference.sum()
    pairs, unit = np.flatnonzero(mdp.available & case.reached[:, None]), visit * pay
    x, u = cp.Variable(len(pairs), nonneg=True), cp.Variable(mdp.n_teams)
    placed = sp.eye_array(mdp.rewards.size, format="csc")[:, pairs]
    mu = cp.reshape(placed @ x, mdp.rewards.shape, "C")
    earned = cp.sum(cp.multiply(mu, mdp.rewards / pay), 1)
    twins = [
        case.form.twin(earned[states], mu[states], case.parameters(states, visit, pay))
        for states in case.groups
    ]
    own = [cp.sum(earned[states]) for states in mdp.team_states()] if case.is_shared else twins
    shared = twins[0] if case.is_shared else 0
    flow = oracle.flow_matrix(mdp)[:, pairs][case.reached]
    rules = [flow @ x == mdp.initial[case.reached] / visit, u <= cp.hstack(own)]
    for limit in case.constraints:
        if isinstance(limit, Budget):
            rules.append(limit.cost.ravel()[pairs] @ x <= limit.limit / visit)
        else:
            rules.append(u[limit.team] >= limit.at_least / unit)
    rules += [u[team] + shared >= floor / unit for team, floor in floors.items()]
    left = [team for team in range(mdp.n_teams) if team not in floors]
    problem = cp.Problem(cp.Maximize(oracle._welfare(case.welfare, u[left]) + shared), rules)
    for solver, settings in _attempts(problem.is_lp()):
        solved = False
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(solver, **settings)
            solved = problem.status in ("optimal", "optimal_inaccurate")
        if solved:
            weights = (placed @ x.value).reshape(mdp.rewards.shape).clip(1e-300) * mdp.available
            policy = weights / weights.sum(1, keepdims=True)
            yield unit * problem.solution.opt_val, oracle.occupancy(mdp, policy)
