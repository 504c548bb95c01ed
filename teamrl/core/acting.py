"""From a policy's table to actions."""

from typing import Any

import numpy as np

from teamrl.core import arrays
from teamrl.core.errors import InputError, warn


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


def indices(given: Any, count: int, what: str = "state") -> np.ndarray:
    """One index or an array of them, each below `count`."""
    try:
        found = np.asarray(given.cpu() if hasattr(given, "cpu") else given)
    except ValueError:
        found = np.array(None)
    numbers = found.dtype.kind in "iufb"
    if numbers and ((found >= 0) & (found < count) & (found == np.floor(found + 0.0))).all():
        return found.astype(np.int64)
    by_name = " For a state's name use sample(name) or probabilities(name)." * (what == "state")
    raise InputError(
        f"{given!r:.60} is not the index of one of the {count:,} {what}s, nor a batch of such."
        + by_name
    )


class Predictor:
    """What a result and a loaded run have in common."""

    def predict(
        self,
        states: Any,
        deterministic: bool = False,
        step: Any = None,
        *,
        state: Any = None,
        episode_start: Any = None,
    ) -> tuple[Any, None]:
        """Draw actions, as Stable-Baselines3's `predict` does.

        Args:
            states: a state's index, or a batch of them.
            deterministic: take the likeliest action. A fair policy often has to mix, and this one
                is then no longer fair.
            step: under a horizon, the time gone by, for all the states or for each. Left out, it
                is 0, with a notice.
            state, episode_start: not used; they are for recurrent policies.

        Returns:
            The action's index or an array of them, and None.

        Raises:
            InputError: if a state or a step is out of range.
        """
        table, states, rng = self._acting(states)
        if table.ndim == 2:
            rows = table[states]
        else:
            if step is None:
                warn(
                    f"This policy plans {len(table):,} steps, and step 0 is taken. Give step=; "
                    "teamrl's simulators have it in info['step']."
                )
            steps = indices(0 if step is None else step, len(table), "step")
            if steps.ndim and steps.shape != states.shape:
                raise InputError(f"There are {steps.size} steps for {states.size} state(s).")
            rows = table[steps, states]
        actions = draw(rows, rng, deterministic)
        return (actions if states.ndim else int(actions)), None

    def _acting(self, states: Any) -> tuple[np.ndarray, np.ndarray, Any]:
        """The policy's table, the states as checked indices, and the generator to draw with."""
        raise NotImplementedError


def draw(rows: np.ndarray, rng: np.random.Generator, likeliest: bool) -> np.ndarray:
    """An action's index from each row of chances."""
    if likeliest:
        return rows.argmax(-1)
    sums = rows.cumsum(-1)
    return (sums <= rng.random(rows.shape[:-1])[..., None] * sums[..., -1:]).sum(-1)
