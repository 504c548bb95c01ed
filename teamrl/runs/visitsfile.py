"""visits.csv: how often the policy is in each state, and what it earns there."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from teamrl.core.model import TeamMDP
from teamrl.runs import policyfile

HEADER = ["state", "team", "visits", "reward"]


def write(path: Path, mdp: TeamMDP, occupancy: np.ndarray) -> None:
    def batches() -> Iterator[bytes]:
        for start in range(0, mdp.n_states, policyfile.BATCH):
            lines = rows(mdp, occupancy, slice(start, start + policyfile.BATCH))[1]
            yield policyfile.encode("".join(lines))

    policyfile.write_rows(path, batches(), HEADER)


def rows(mdp: TeamMDP, occupancy: np.ndarray, batch: slice) -> tuple[np.ndarray, list[str]]:
    """As `policyfile.rows`. A group's numbers are those of one member, as its utility is."""
    states = np.flatnonzero(~mdp.terminal[batch])
    own = occupancy[batch][states].clip(0)
    if mdp.shares is not None:
        own = own / mdp.shares[mdp.teams[batch][states], None]
    visits, earned = own.sum(1), (own * mdp.rewards[batch][states]).sum(1)
    cells = (*policyfile.state_cells(mdp, batch, states), visits.tolist(), earned.tolist())
    lines = [f"{s},{team},{n:.10g},{r:.10g}\n" for s, team, n, r in zip(*cells, strict=True)]
    return states + batch.start, lines


def is_own(path: Path) -> bool:
    """Users have files of this name too, which are never to be replaced."""
    try:
        with path.open("rb") as file:
            return file.readline(100) == ",".join(HEADER).encode() + b"\n"
    except OSError:
        return False
