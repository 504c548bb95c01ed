"""Answers that owe nothing to teamrl's solvers: HiGHS, Clarabel and plain linear algebra."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq, linprog
from scipy.sparse.linalg import spsolve

from teamrl import constraints, utilities, welfare


def flow_matrix(mdp):
    leaving = sp.kron(sp.eye_array(mdp.n_states), np.ones((1, mdp.n_actions)))
    return sp.csr_array(leaving - mdp.discount * mdp.transitions.T)


def occupancy(mdp, policy):
    policy = np.asarray(policy)
    mixer = sp.block_diag([row[None] for row in policy], format="csr")
    system = sp.eye_array(mdp.n_states) - mdp.discount * (mixer @ mdp.transitions).T
    return spsolve(sp.csc_array(system), mdp.initial.copy())[:, None] * policy


def team_values(mdp, mu, beta=0.0):
    earned = (mu * mdp.rewards).sum(1)
    groups = [earned[mdp.teams == i] for i in range(mdp.n_teams)]
    return np.array([group.sum() - beta * group.var() for group in groups])


def binding_beta(mdp):
    return mdp.n_states**2 * (1 - mdp.discount) / mdp.n_teams


def highs_max_min(mdp):
    pairs, scale = np.flatnonzero(mdp.available), mdp.n_states
    owner = mdp.teams[pairs // mdp.n_actions]
    earned = (owner == np.arange(mdp.n_teams)[:, None]) * mdp.rewards.ravel()[pairs]
    answer = linprog(
        np.append(np.zeros(len(pairs)), -1),
        A_ub=np.hstack([-earned, np.ones((mdp.n_teams, 1))]),
        b_ub=np.zeros(mdp.n_teams),
        A_eq=sp.hstack([flow_matrix(mdp)[:, pairs], sp.csr_array((mdp.n_states, 1))]),
        b_eq=mdp.initial * scale,
        bounds=[(0, None)] * len(pairs) + [(None, None)],
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert answer.status == 0, answer.message
    return -answer.fun / scale


def highs_capped(mdp, demand):
    """The max-min of Σ min(e(s), demand(s)), with a variable for what each state is served."""
    mu, served = cp.Variable(mdp.rewards.shape, nonneg=True), cp.Variable(mdp.n_states)
    caps = np.broadcast_to(demand, mdp.n_states)
    capped = np.flatnonzero(np.isfinite(caps))
    rules = [
        flow_matrix(mdp) @ cp.vec(mu, "C") == mdp.initial,
        cp.multiply(mu, ~mdp.available) == 0,
        served <= cp.sum(cp.multiply(mu, mdp.rewards), 1),
        *(served[state] <= caps[state] for state in capped),
    ]
    members = mdp.teams == np.arange(mdp.n_teams)[:, None]
    problem = cp.Problem(cp.Maximize(cp.min(members @ served)), rules)
    assert next(solutions(problem, highs=True)) == "optimal"
    return problem.value


def highs_level(mdp, floors, weights=None, limits=()):
    """The most uᵢ/wᵢ for the worst-off team without a floor, each team's share, and the error.

    The error is what HiGHS's feasibility tolerance is worth at its own multipliers.
    """
    pairs, scale, names = np.flatnonzero(mdp.available), mdp.n_states, list(mdp.team_names)
    owner = mdp.teams[pairs // mdp.n_actions]
    earned = (owner == np.arange(mdp.n_teams)[:, None]) * mdp.rewards.ravel()[pairs]
    ranked = np.array([name not in floors for name in names]) * np.array(weights or 1.0)
    rows, least = list(earned), [floors.get(name, 0.0) for name in names]
    for limit in limits:
        if isinstance(limit, constraints.Budget):
            rows.append(-(limit.cost.reshape(mdp.n_states, -1) * mdp.available).ravel()[pairs])
            least.append(-limit.limit)
        else:
            rows.append(earned[names.index(limit.team)])
            least.append(limit.at_least)
    tolerance = 1e-9
    for method in ("highs-ds", "highs-ipm"):
        answer = linprog(
            np.append(np.zeros(len(pairs)), -1),
            A_ub=np.column_stack([-np.array(rows), np.append(ranked, np.zeros(len(limits)))]),
            b_ub=-scale * np.array(least),
            A_eq=sp.hstack([flow_matrix(mdp)[:, pairs], sp.csr_array((mdp.n_states, 1))]),
            b_eq=mdp.initial * scale,
            bounds=[(0, None)] * len(pairs) + [(None, None)],
            method=method,
            options={f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")},
        )
        if answer.status == 0:
            break
    assert answer.status == 0, answer.message
    prices = np.abs(np.append(answer.ineqlin.marginals, answer.eqlin.marginals.max()))
    return -answer.fun / scale, prices[: len(names)] * ranked, tolerance * prices.sum() / scale


def highs_leximin(mdp, weights=None, limits=(), room=1e-9):
    """Each team's uᵢ/wᵢ, by linear programs that set their own floors, this far under a level."""
    floors, reached = {}, np.zeros(mdp.n_teams)
    while len(floors) < mdp.n_teams:
        value, shares, _ = highs_level(mdp, floors, weights, limits)
        for i in np.flatnonzero(shares > 1e-6):
            reached[i] = value
            floors[mdp.team_names[i]] = (value - room * abs(value)) * (weights[i] if weights else 1)
    return reached


def exact_nash(mdp, accuracy=1e-13):
    """A bound on Nash of positive linear utilities, which some policy is within `accuracy` of.

    Pairwise Frank-Wolfe steps among deterministic policies, each found by policy iteration.
    """
    corners = [team_values(mdp, occupancy(mdp, mdp.available / mdp.available.sum(1)[:, None]))]
    shares = np.ones(1)
    for _ in range(1000):
        u = shares @ corners
        best = team_values(mdp, occupancy(mdp, _best_policy(mdp, 1 / u)))
        if (ratio := (best / u).mean()) <= 1 + accuracy / 2:
            return np.exp(np.log(u).mean()) * (1 + accuracy)
        same = [i for i, corner in enumerate(corners) if np.array_equal(corner, best)]
        if not same:
            same, corners, shares = [len(corners)], [*corners, best], np.append(shares, 0)
        worst = np.where(shares > 0, corners @ (1 / u), np.inf).argmin()
        moved = _best_step(u, best - corners[worst], shares[worst])
        shares[worst] -= moved
        shares[same] += moved
    raise AssertionError(f"Frank-Wolfe stopped at a gap of {ratio - 1:g}.")


def _best_step(u, way, most):
    def slope(length):
        return (way / (u + length * way)).sum()

    return most if slope(most) >= 0 else brentq(slope, 0, most, xtol=1e-17)


def _best_policy(mdp, weights):
    rewards, states = weights[mdp.teams, None] * mdp.rewards, np.arange(mdp.n_states)
    choice = mdp.available.argmax(1)
    while True:
        moves = mdp.transitions[states * mdp.n_actions + choice].toarray()
        values = np.linalg.solve(
            np.eye(len(states)) - mdp.discount * moves, rewards[states, choice]
        )
        worth = rewards + mdp.discount * (mdp.transitions @ values).reshape(rewards.shape)
        worth[~mdp.available] = -np.inf
        better = worth.max(1) > worth[states, choice] + 1e-15 * np.abs(values).max()
        if not better.any():
            return np.eye(mdp.n_actions)[choice]
        choice = np.where(better, worth.argmax(1), choice)


def _utility(utility, mu, earned, reward, states, rules, horizon):
    if isinstance(utility, utilities.MeanVariance):
        # Clarabel needs the cone's entries near 1, and its rows sparse.
        mean, spread = cp.Variable(), cp.Variable(len(states))
        rules += [mean == cp.sum(earned) / horizon]
        weight = (utility.beta / len(states) / horizon) ** 0.5
        rules += [spread == weight * (earned - mean * horizon / len(states))]
        return horizon * (mean - cp.sum_squares(spread))
    if isinstance(utility, utilities.Entropy):
        return cp.sum(earned) + utility.weight * cp.sum(cp.entr(mu))
    if isinstance(utility, utilities.Imitation):
        return cp.sum(earned) - cp.sum_squares(utility.weight**0.5 * (mu - utility.target[states]))
    if utility is None or isinstance(utility, utilities.Linear):
        return cp.sum(earned)
    return utility.in_cvxpy(mu, reward)


def _welfare(kind, u):
    n = u.shape[0]
    if kind is None or isinstance(kind, welfare.MaxMin):
        return cp.min(u)
    if isinstance(kind, welfare.Utilitarian):
        return cp.sum(u) if kind.weights is None else np.array(kind.weights) @ u
    if isinstance(kind, welfare.Gini):
        halves = 0.5 ** np.arange(n)
        weights = halves / halves.sum() if kind.weights is None else np.array(kind.weights)
        steps = weights - np.append(weights[1:], 0)
        return sum(step * cp.sum_smallest(u, k + 1) for k, step in enumerate(steps))
    if isinstance(kind, welfare.AlphaFair):
        power = 1 - kind.alpha
        if power == 1:
            return cp.sum(u) / n
        return cp.geo_mean(u) if power == 0 else cp.pnorm(u, power) / n ** (1 / power)
    return kind.in_cvxpy(u)


def clarabel(
    mdp, utility=None, kind=None, limits=(), shared=None, floors=None, duals=False, accuracy=1e-8
):
    """The optimum, or -inf if there is none. `floors` holds teams out of the welfare, by name.

    It fails unless Clarabel's own gap and residuals are within `accuracy`.
    """
    pairs, rewards = np.flatnonzero(mdp.available), mdp.rewards.ravel()
    horizon, unit = 1 / (1 - mdp.discount), 1 / (1 - mdp.discount) / mdp.n_states
    visits, u = cp.Variable(len(pairs), nonneg=True) * unit, horizon * cp.Variable(mdp.n_teams)
    mu = cp.reshape(
        sp.eye_array(len(rewards), format="csc")[:, pairs] @ visits, mdp.rewards.shape, "C"
    )
    places = (pairs // mdp.n_actions, np.arange(len(pairs)))
    paying = sp.csr_array((rewards[pairs], places), shape=(mdp.n_states, len(pairs)))
    rules = [flow_matrix(mdp)[:, pairs] @ visits * mdp.n_states == mdp.initial * mdp.n_states]
    each = utility if isinstance(utility, list) else [utility] * mdp.n_teams
    for i, own in enumerate(each):
        states = np.flatnonzero(mdp.teams == i)
        earned = paying[states] @ visits
        value = _utility(own, mu[states], earned, mdp.rewards[states], states, rules, horizon)
        rules.append(u[i] / horizon <= value / horizon)
    priced = [
        (limit.cost.reshape(mdp.n_states, -1) * mdp.available).ravel()[pairs] @ visits
        <= limit.limit
        if isinstance(limit, constraints.Budget)
        else u[mdp.team_names.index(limit.team)] >= limit.at_least
        for limit in limits
    ]
    floors = floors or {}
    rules += [u[mdp.team_names.index(name)] >= floor for name, floor in floors.items()]
    if isinstance(kind, welfare.MaxMin) and kind.weights is not None:
        u = u / np.array(kind.weights)
    goal = _welfare(kind, u[[i for i, name in enumerate(mdp.team_names) if name not in floors]])
    if shared is not None:
        goal += shared.in_cvxpy(mu, mdp.rewards)
    problem = cp.Problem(cp.Maximize(goal), rules + priced)
    if not any(solutions(problem, accuracy)):
        raise AssertionError(f"Clarabel did not reach {accuracy:g}: {problem.status}.")
    return (problem.value, [float(rule.dual_value) for rule in priced]) if duals else problem.value


def solutions(problem, accuracy=1e-8, highs=False):
    """Solve a CVXPY problem in one way after another, and yield each status that can be trusted."""
    names = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
    ways = [("HIGHS", dict.fromkeys(names, 1e-10) | {"small_matrix_value": 1e-12})] * highs
    # Clarabel goes as far as it can, and "inaccurate" then still means within `enough`. Shorter
    # steps are for the sharp cones on which long ones jam.
    aims = [(1e-12, 1e-9, 0.99), (1e-10, 1e-8, 0.99), (2e-9, 1e-8, 0.99), (1e-8, accuracy, 0.99)]
    for tol, enough, step in [*aims, (1e-12, 1e-8, 0.8), (1e-10, 1e-8, 0.9), (1e-9, 1e-8, 0.6)]:
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        settings |= {f"reduced_{name}": enough for name in settings}
        ways.append(("CLARABEL", settings | {"max_step_fraction": step}))
    for solver, settings in ways:
        status = None
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(solver, **settings)
            status = problem.status
        if status in ("optimal", "optimal_inaccurate", "infeasible"):
            yield status


def assert_sound(mdp, result, optimum, beta=0.0, slack=1e-8):
    """`slack` is the oracle's own accuracy."""
    policy = result.policy.numpy()
    assert policy.min() >= 0
    assert not policy[~mdp.available].any()
    np.testing.assert_allclose(policy.sum(1), 1, atol=1e-12)
    mu = occupancy(mdp, policy)
    size = np.abs(mdp.rewards).max() / (1 - mdp.discount)
    np.testing.assert_allclose(result.occupancy, mu, rtol=1e-8, atol=1e-10 / (1 - mdp.discount))
    earned = team_values(mdp, mu, beta)
    np.testing.assert_allclose(result.team_utilities, earned, rtol=1e-9, atol=1e-11 * size)
    assert result.value == result.team_utilities.min()
    margin = slack * max(abs(optimum), 1e-3 * size)
    assert result.value <= optimum + margin
    assert optimum <= result.upper_bound + margin
    assert all(optimum <= row.upper_bound + margin for row in result.history)
    assert (result.status == "optimal") == (result.gap <= 1e-6)
