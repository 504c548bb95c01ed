"""From a policy's table to actions."""

from typing import Any

import numpy as np

from teamrl.core import arrays
from teamrl.core.errors import InputError


def at_step(table: np.ndarray, step: Any) -> np.ndarray:
    """The (S, A) policy for this step. One with no horizon is the same at every step."""
    if table.ndim == 2:
        return table
    horizon, step = len(table), arrays.plain(step)
    if step is None:
        raise InputError(
            f"This policy plans {horizon:,} steps, and what it does depends on the step. Give "
            f"step=, from 0 to {horizon - 1}; teamrl's simulators have it in info['step']."
        )
    if not (type(step) in (int, float) and 0 <= step < horizon and step == int(step)):
        raise InputError(f"step must be a whole number from 0 to {horizon - 1}, not {step!r}.")
    return table[int(step)]


def draw(rows: np.ndarray, rng: np.random.Generator, likeliest: bool) -> np.ndarray:
    """An action's index from each row of chances."""
    if likeliest:
        return rows.argmax(-1)
    sums = rows.cumsum(-1)
    return (sums <= rng.random(rows.shape[:-1])[..., None] * sums[..., -1:]).sum(-1)
