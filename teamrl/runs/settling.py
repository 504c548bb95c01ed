"""How long a single run of a saved long-run policy takes to become fair."""

import math

import numpy as np

from teamrl.core.model import TeamMDP
from teamrl.core.programs.long_run import LongRun
from teamrl.solvers.meaning import RARE


def time_to_settle(mdp: TeamMDP, policy: np.ndarray) -> float | None:
    """The time that a summary states, or None if runs differ for ever or it cannot be told."""
    model = LongRun(mdp)
    run = model.recurrence(model.flat_policy(policy))
    if (run.shares > RARE).sum() > 1:
        return None
    return time if math.isfinite(time := model.time_to_settle(run)) else None
