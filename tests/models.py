"""Seeded models of the kinds that make solvers fail."""

import numpy as np
import scipy.sparse as sp

import teamrl
from teamrl import envs


def _teams(states, teams):
    return np.arange(states) * teams // states


def random(seed, states=30, teams=3, discount=0.9, actions=3, links=4, low=0.0, masks=False):
    """Sparse random rows, with the teams' states interleaved."""
    rng = np.random.default_rng(seed)
    rows = np.zeros((states * actions, states))
    for row in rows:
        row[rng.choice(states, min(links, states), replace=False)] = rng.dirichlet(
            np.ones(min(links, states))
        )
    available = rng.random((states, actions)) < (0.6 if masks else 1)
    available[np.arange(states), rng.integers(actions, size=states)] = True
    return teamrl.TeamMDP(
        rows,
        rng.uniform(low, 1, (states, actions)),
        rng.permutation(_teams(states, teams)),
        discount=discount,
        available=available,
        initial=rng.dirichlet(np.ones(states)),
    )


def masked(seed, states=30, teams=3, discount=0.9):
    return random(seed, states, teams, discount, actions=7, low=-1.0, masks=True)


def block(seed, states=120, teams=4, discount=0.9):
    degree = min(8, states // teams - 1)
    return envs.sbm(states=states, teams=teams, degree=degree, discount=discount, seed=seed)


def grid(seed, states=100, teams=4, discount=0.9):
    side = round(states**0.5)
    base = envs.grid(side, side, seed=seed)
    labels = _teams(side**2, teams)
    return teamrl.TeamMDP(base.transitions, base.rewards, labels, discount=discount)


def line(seed, states=100, teams=4, discount=0.9):
    """Left, stay or right, each with some slip: it mixes slowly."""
    here = np.arange(states)
    moves = [
        sp.csr_array((np.ones(states), (here, np.clip(here + k, 0, states - 1))), (states, states))
        for k in (-1, 0, 1)
    ]
    slipping = [0.8 * move + 0.2 * sum(moves) / 3 for move in moves]
    rewards = np.random.default_rng(seed).random((states, 3))
    return teamrl.TeamMDP(slipping, rewards, _teams(states, teams), discount=discount)


def deterministic(seed, states=60, teams=3, discount=0.9):
    """One start state, and no chance anywhere."""
    rng = np.random.default_rng(seed)
    targets = rng.integers(states, size=3 * states)
    rows = sp.csr_array(
        (np.ones(3 * states), targets, np.arange(3 * states + 1)), (3 * states, states)
    )
    return teamrl.TeamMDP(
        rows,
        rng.random((states, 3)),
        _teams(states, teams),
        discount=discount,
        initial=np.arange(states) == 0,
    )


def islands(seed, states=40, teams=4, discount=0.9):
    """Teams that never meet, and the model of each alone, started from its share."""
    parts = [random(seed + i, states // teams, 1, discount) for i in range(teams)]
    whole = teamrl.TeamMDP(
        sp.block_diag([part.transitions for part in parts]),
        np.vstack([part.rewards * (i + 1) for i, part in enumerate(parts)]),
        _teams(states, teams),
        discount=discount,
        initial=np.concatenate([part.initial for part in parts]) / teams,
    )
    return whole, parts


KINDS = {kind.__name__: kind for kind in (random, masked, block, grid, line, deterministic)}
