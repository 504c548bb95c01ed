"""Each criterion's program and each policy's occupancy, written plainly and apart from teamrl's."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from teamrl import constraints
from tests import oracle


def _dense(mdp):
    moves = mdp.transitions.toarray().reshape(mdp.n_states, mdp.n_actions, -1)
    return moves, np.ones(mdp.rewards.shape) if mdp.durations is None else mdp.durations


def _polytope(mdp):
    """An (S, A) occupancy in CVXPY, and its constraints."""
    moves, durations = _dense(mdp)

    def variable(allowed):
        pairs = np.flatnonzero(allowed)
        spread = sp.eye_array(allowed.size, format="csc")[:, pairs]
        return cp.reshape(spread @ cp.Variable(len(pairs), nonneg=True), allowed.shape, "C")

    def arrivals(mu, weights=1.0):
        return (moves * np.asarray(weights)[..., None]).reshape(-1, mdp.n_states).T @ cp.vec(
            mu, "C"
        )

    if mdp.average:  # Hordijk and Kallenberg's
        x, y = variable(mdp.available), variable(mdp.available)
        time = cp.sum(cp.multiply(x, durations), 1)
        return x, [cp.sum(x, 1) == arrivals(x), time + cp.sum(y, 1) - arrivals(y) == mdp.initial]
    if mdp.horizon:
        steps, mus = np.ceil(durations), [variable(mdp.available) for _ in range(mdp.horizon)]
        rules = [cp.sum(mus[0], 1) == mdp.initial]
        for t in range(1, mdp.horizon):
            earlier = [k for k in range(1, t + 1) if (steps == k).any()]
            parts = [arrivals(mus[t - k], mdp.discount**k * (steps == k)) for k in earlier]
            rules.append(cp.sum(mus[t], 1) == sum(parts))
        return sum(mus), rules
    live = ~mdp.terminal if mdp.discount == 1 else np.ones(mdp.n_states, bool)
    mu = variable(mdp.available & live[:, None])
    return mu, [(cp.sum(mu, 1) - arrivals(mu, mdp.discount**durations) - mdp.initial)[live] == 0]


def optimum(mdp, utility=None, kind=None, limits=(), shared=None):
    """By HiGHS if it can, or else Clarabel: -inf if infeasible, and None if neither is sure."""
    (mu, rules), u = _polytope(mdp), cp.Variable(mdp.n_teams)
    for i in range(mdp.n_teams):
        states = np.flatnonzero(mdp.teams == i)
        reward, seen = mdp.rewards[states], mu[states]
        if mdp.team_rewards is not None:
            states, reward, seen = np.arange(mdp.n_states), mdp.team_rewards[i], mu
        earned = cp.sum(cp.multiply(seen, reward), 1)
        rules.append(u[i] <= oracle._utility(utility, seen, earned, reward, states, rules, 1))
    for limit in limits:
        if isinstance(limit, constraints.Budget):
            rules.append(cp.sum(cp.multiply(mu, limit.cost)) <= limit.limit)
        else:
            rules.append(u[mdp.team_names.index(limit.team)] >= limit.at_least)
    goal = oracle._welfare(kind, u) + (0 if shared is None else shared.in_cvxpy(mu, mdp.rewards))
    problem = cp.Problem(cp.Maximize(goal), rules)
    return problem.value if any(oracle.solutions(problem, highs=problem.is_lp())) else None


def occupancy(mdp, policy):
    """At discount 1 and in the long run, as the limit of a discount within 1e-40 of 1."""
    (moves, durations), policy = _dense(mdp), np.asarray(policy)
    if mdp.horizon:
        arriving, total = np.zeros((mdp.horizon + 1, mdp.n_states)), np.zeros(durations.shape)
        arriving[0], steps = mdp.initial, np.ceil(durations).astype(int)
        for t, table in enumerate(np.broadcast_to(policy, (mdp.horizon, *durations.shape))):
            total += (mu := arriving[t][:, None] * table)
            later = np.minimum(t + steps, mdp.horizon)
            np.add.at(arriving, later, (mu * mdp.discount**steps)[..., None] * moves)
        return total
    if mdp.discount < 1:
        chain = np.einsum("sa,sat->ts", policy * mdp.discount**durations, moves)
        return np.linalg.solve(np.eye(mdp.n_states) - chain, mdp.initial)[:, None] * policy
    fading = 1e-40 * (policy * durations).sum(1)
    live = np.ones(mdp.n_states, bool) if mdp.average else ~mdp.terminal
    chain = np.einsum("sa,sat->st", policy, moves)
    visits, leaving = np.zeros(mdp.n_states), chain[live][:, ~live].sum(1) + fading[live]
    visits[live] = _by_elimination(chain[live][:, live], leaving, mdp.initial[live])
    return visits[:, None] * policy * (1e-40 if mdp.average else 1)


def _by_elimination(chain, leaving, start):
    """Grassmann, Taksar and Heyman's elimination, which never subtracts."""
    chain, leaving, start, size = chain.copy(), leaving.copy(), start.copy(), len(start)
    out = np.zeros(size)
    for k in reversed(range(size)):
        out[k] = chain[k, :k].sum() + leaving[k]
        start[:k] += start[k] * chain[k, :k] / out[k]
        leaving[:k] += chain[:k, k] * leaving[k] / out[k]
        chain[:k, :k] += np.outer(chain[:k, k], chain[k, :k] / out[k])
    visits = np.zeros(size)
    for k in range(size):
        visits[k] = (start[k] + visits[:k] @ chain[:k, k]) / out[k]
    return visits
