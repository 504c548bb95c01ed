"""The models. teamrl is imported on use, so that a peer's process never loads it."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

BINDING = "binding"
BETAS = ("0", "0.2", BINDING)


@dataclass(frozen=True)
class Instance:
    """A family of models, one for each seed, and the β values at which it is solved."""

    name: str
    kind: str
    states: int
    teams: int = 4
    discount: float = 0.9
    betas: tuple[str, ...] = ("0",)
    files: tuple[Path, Path] | None = None

    def shrunk(self) -> "Instance":
        """A small stand-in, for a quick run."""
        states = max(100, self.states // 100)
        return replace(self, states=states, teams=min(self.teams, states // 10))

    def build(self, seed: int) -> Any:
        from teamrl import TeamMDP, envs

        states, discount = self.states, self.discount
        if self.kind == "block":
            return envs.sbm(states=states, teams=self.teams, discount=discount, seed=seed)
        if self.kind == "grid":
            return envs.grid(round(states**0.5), discount=discount, seed=seed)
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
        parts = [names[self.kind]]
        parts += [] if teams == 4 else ["one team" if teams == 1 else f"{teams} teams"]
        parts += [] if self.discount == 0.9 else [f"discount {self.discount}"]
        return ", ".join(parts)


TINY = Instance("warm-up", "block", 60)


def _moves(targets: np.ndarray, states: int) -> sp.csr_array:
    rows = len(targets)
    return sp.csr_array((np.ones(rows), targets, np.arange(rows + 1)), (rows, states))


def beta_value(beta: str, mdp: Any) -> float:
    return mdp.n_states**2 * (1 - mdp.discount) / mdp.n_teams if beta == BINDING else float(beta)
