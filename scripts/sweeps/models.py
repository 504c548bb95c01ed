"""Small models of many families, each drawn from a random generator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scripts.bench import families
from teamrl import TeamMDP, envs

Rng = np.random.Generator
DISCOUNTS = (0.5, 0.8, 0.9, 0.9, 0.95, 0.95, 0.99, 0.99, 0.999)
LEAST_PAY = 0.05  # of the largest reward, for a utility that takes roots or logarithms of earnings


def _size(rng: Rng, least: int, most: int) -> int:
    """Log-uniform, so that small models are as common as large ones."""
    return round(least * (most / least) ** rng.random())


def _teams(rng: Rng, most: int = 5) -> int:
    return int(rng.integers(2, most + 1))


def _start(rng: Rng) -> int | None:
    return 0 if rng.random() < 0.4 else None


def _random(rng: Rng, discount: float, seed: int) -> TeamMDP:
    states, actions, links = _size(rng, 5, 80), rng.integers(2, 7), rng.integers(1, 6)
    rows = np.zeros((states * actions, states))
    for row in rows:
        row[rng.choice(states, links, replace=False)] = rng.dirichlet(np.ones(links))
    available = rng.random((states, actions)) < rng.choice([0.6, 1])
    available[np.arange(states), rng.integers(actions, size=states)] = True
    low, high = rng.choice([(0, 1), (0, 1), (-1, 1), (-1, 0)])
    rewards = rng.uniform(low, high, (states, actions)) * 10.0 ** rng.integers(-3, 5)
    starts = [np.full(states, 1 / states), np.eye(states)[0], rng.dirichlet(np.ones(states))]
    teams = rng.permutation(np.arange(states) % rng.integers(1, min(states // 2, 6) + 1))
    initial = starts[rng.integers(len(starts))]
    return TeamMDP(rows, rewards, teams, discount=discount, available=available, initial=initial)


def _roads(rng: Rng, **common: Any) -> TeamMDP:
    layout = str(rng.choice(["delaunay", "lattice"]))
    nodes, teams = _size(rng, 25, 200), _teams(rng, 8)
    return families.roads(nodes, teams, layout=layout, start=_start(rng), **common)


def _inventory(rng: Rng, **common: Any) -> TeamMDP:
    capacity = _size(rng, 8, 25)
    return families.inventory(capacity, _teams(rng, 3), mean=capacity / 4, **common)


def _blocks(rng: Rng, **common: Any) -> TeamMDP:
    teams = _teams(rng)
    return envs.sbm(states=teams * _size(rng, 8, 40), teams=teams, degree=5, **common)


FAMILIES: dict[str, Callable[..., TeamMDP]] = {
    "random": _random,
    "roads": _roads,
    "queue": lambda rng, **common: families.tandem(_size(rng, 3, 10), **common),
    "inventory": _inventory,
    "maze": lambda rng, **common: families.maze(_size(rng, 3, 10), _teams(rng, 3), **common),
    "lake": lambda rng, **common: families.lake(_size(rng, 4, 10), _teams(rng, 3), **common),
    "forest": lambda rng, **common: families.forest(
        _size(rng, 8, 100), _teams(rng, 4), start=_start(rng), **common
    ),
    "bandits": lambda rng, **common: families.bandits(_teams(rng, 3), _size(rng, 2, 4), **common),
    "blocks": _blocks,
}
# Random models differ the most among themselves, and roads are what users bring.
DRAWN = (*FAMILIES, "random", "random", "random", "roads")


def draw(rng: Rng) -> tuple[str, TeamMDP]:
    family = str(rng.choice(DRAWN))
    common = {"discount": float(rng.choice(DISCOUNTS)), "seed": int(rng.integers(2**31))}
    return family, FAMILIES[family](rng, **common)


def altered(mdp: TeamMDP, rewards: np.ndarray, initial: np.ndarray) -> TeamMDP:
    options = {"discount": mdp.discount, "available": mdp.available, "initial": initial}
    return TeamMDP(mdp.transitions, rewards * mdp.available, mdp.teams, **options)


def paying(mdp: TeamMDP) -> TeamMDP:
    """The model with every reward above 0."""
    sizes = np.abs(mdp.rewards)
    return altered(mdp, sizes + LEAST_PAY * sizes.max(), mdp.initial)
