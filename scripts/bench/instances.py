"""The models. teamrl is imported on use, so that a peer's process never loads it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import cities, families, journeys
from .program import Program

BINDING = "binding"
BETAS = ("0", "0.2", BINDING)
# In place of a β: capped demand, which teamrl gets as its built-in or as a user's own function.
CAPPED, OWN_CAPPED = "capped", "own capped"
CAPS = (CAPPED, OWN_CAPPED)
HEADROOM = 2  # the smallest team's caps over an equal share of a random patrol's earnings

# For each kind, its title and the model with about S states and n teams.
FAMILIES: dict[str, tuple[str, Callable[..., Any]]] = {
    "delaunay": ("Delaunay roads, {:,} nodes", families.roads),
    "lattice": (
        "lattice roads, one start, {:,} nodes",
        partial(families.roads, layout="lattice", start=0),
    ),
    "tandem": ("tandem queue, {:,} states", lambda S, n, **k: families.tandem(isqrt(S) - 1, **k)),
    "inventory": ("inventory, {:,} states", lambda S, n, **k: families.inventory(S - 1, n, **k)),
    "forest": ("forest, {:,} states", families.forest),
    "lake": ("slippery lake, {:,} states", lambda S, n, **k: families.lake(isqrt(S), n, **k)),
    "maze": ("maze, {:,} states", lambda S, n, **k: families.maze(isqrt(S), n, **k)),
    # Five stands make 20 trips, each with a cell for the empty taxi and one for the full.
    "taxi": ("taxi, {:,} states", lambda S, n, **k: families.taxi(max(isqrt(S // 40), 3), 5, **k)),
    "bandits": (
        "restless bandits, {:,} states",
        lambda S, n, **k: families.bandits(n, round((S / n) ** (1 / n)), **k),
    ),
    "hubs": ("hubs, {:,} nodes", lambda S, n, **k: families.hubs(S, isqrt(S), n, **k)),
    "savings": ("savings, {:,} states", lambda S, n, **k: families.savings(S // 3, 3, n, **k)),
    "layers": (
        "layers, one start, {:,} states",
        lambda S, n, **k: families.layers(isqrt(S), isqrt(S), n, **k),
    ),
}
# The same for the kinds with no discount. Each also takes the seed, and a shift its horizon.
JOURNEYS: dict[str, tuple[str, Callable[..., Any]]] = {
    "shift": ("shift, {:,} nodes", journeys.patrol),
    "timed shift": ("shift with travel times, {:,} nodes", partial(journeys.patrol, timed=True)),
    "hazards": ("patrol until a breakdown, {:,} states", journeys.hazards),
    "evacuation": ("evacuation, {:,} states", journeys.evacuation),
    "long run": ("long-run patrol, {:,} nodes", partial(journeys.patrol, average=True)),
}


@dataclass(frozen=True)
class Instance:
    """A family of models, one for each seed, and the β values at which it is solved.

    At those in `against_clarabel`, Clarabel runs to its end even if another peer is faster.
    """

    name: str
    kind: str
    states: int
    teams: int = 4
    discount: float = 0.9
    betas: tuple[str, ...] = ("0",)
    files: tuple[Path, Path] | None = None
    against_clarabel: tuple[str, ...] = ()
    horizon: int | None = None
    shared: bool = False  # whether the teams share the states

    def shrunk(self) -> "Instance":
        """A small stand-in, for a quick run. A city has none."""
        if self.kind == "city":
            return self
        states = max(100, self.states // 100)
        return replace(self, states=states, teams=min(self.teams, states // 10))

    def build(self, seed: int) -> Any:
        from teamrl import TeamMDP, envs

        states, discount = self.states, self.discount
        if self.shared:
            return _shared(replace(self, shared=False, teams=4).build(seed), self.teams, seed)
        if self.kind == "block":
            return envs.sbm(states=states, teams=self.teams, discount=discount, seed=seed)
        if self.kind == "grid":
            return envs.grid(round(states**0.5), discount=discount, seed=seed)
        if self.kind in FAMILIES:
            return FAMILIES[self.kind][1](states, self.teams, discount=discount, seed=seed)
        if self.kind in JOURNEYS:
            horizon = {"horizon": self.horizon} if self.horizon else {}
            return JOURNEYS[self.kind][1](states, self.teams, seed, **horizon)
        if self.files and self.kind == "city":
            return cities.patrol(self.files, self.teams, discount, seed)
        if self.files:
            edges, teams = self.files
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return envs.load(edges, teams=teams, directed=True, dynamics="route")
        rng, here = np.random.default_rng(seed), np.arange(states)
        if self.kind == "line":
            moves = [_moves(np.clip(here + k, 0, states - 1), states) for k in (-1, 0, 1)]
            rows, start = [0.8 * move + 0.2 * sum(moves) / 3 for move in moves], None
        else:
            rows, start = _moves(rng.integers(states, size=3 * states), states), here == 0
        labels = here * self.teams // states
        return TeamMDP(rows, rng.random((states, 3)), labels, discount=discount, initial=start)

    def title(self, states: int | None, teams: int | None) -> str:
        """Given the sizes that were run, which a quick run or a file changes."""
        side = round((states or 0) ** 0.5)
        names = {
            "block": f"block model, {states:,} states",
            "grid": f"{side} × {side} grid",
            "email": "email-Eu-core",
            "line": f"line, {states:,} states",
            "deterministic": f"deterministic, one start, {states:,} states",
        }
        names["city"] = f"{self.name.rsplit('-', 2)[0]}, {states:,} nodes"
        names |= {kind: name.format(states) for kind, (name, _) in (FAMILIES | JOURNEYS).items()}
        parts = [names[self.kind]]
        if self.shared:
            parts.append(f"shared by {teams} teams")
        elif self.kind in ("city", "delaunay", "lattice", *JOURNEYS):
            parts.append(f"{teams} districts")
        elif teams != 4:
            parts.append("one team" if teams == 1 else f"{teams} teams")
        parts += [] if self.discount in (0.9, 1) else [f"discount {self.discount}"]
        parts += [f"{self.horizon} steps"] if self.horizon else []
        return ", ".join(parts)


TINY = Instance("warm-up", "block", 60)
TINY_ROADS = Instance("warm-up on roads", "delaunay", 400)


def _shared(mdp: Any, teams: int, seed: int) -> Any:
    """Each team has a random reward for every pair, so no team's row of the program is sparse."""
    from teamrl import TeamMDP

    rewards = np.random.default_rng([seed, 1]).random((teams, *mdp.rewards.shape))
    each = dict(enumerate(rewards))
    return TeamMDP(mdp.transitions, each, discount=mdp.discount, initial=mdp.initial)


def _moves(targets: np.ndarray, states: int) -> sp.csr_array:
    rows = len(targets)
    return sp.csr_array((np.ones(rows), targets, np.arange(rows + 1)), (rows, states))


def beta_value(beta: str, mdp: Any) -> float:
    if beta in CAPS:
        return 0.0
    if beta != BINDING:
        return float(beta)
    return mdp.n_states**2 * (1 / mdp.horizon if mdp.horizon else 1 - mdp.discount) / mdp.n_teams


def cap_value(beta: str, mdp: Any) -> float | None:
    """The most that counts of a state's earnings. It binds widely, yet no team can fill its own."""
    if beta not in CAPS:
        return None
    share = mdp.rewards[mdp.available].mean() / (1 - mdp.discount) / mdp.n_teams
    return float(HEADROOM * share / np.bincount(mdp.teams).min())


def program_of(mdp: Any, beta: str) -> Program:
    return Program.of(mdp, beta_value(beta, mdp), cap_value(beta, mdp))
