"""Whole teams to ranks, balanced by their number of transitions."""

import numpy as np

from teamrl.core.errors import InputError

_SLACK = 1.02  # the imbalance that it is worth to keep neighbouring teams together


def owners(loads: np.ndarray, ranks: int) -> np.ndarray:
    """The rank of each team. Every rank gets at least one."""
    if ranks > len(loads):
        raise InputError(
            f"There are {ranks} ranks but only {len(loads)} team{'s' * (len(loads) != 1)}, and a "
            "rank takes whole teams. Start fewer processes, or split the model into more teams."
        )
    loads = np.asarray(loads, float)
    greedy, carried = np.empty(len(loads), int), np.zeros(ranks)
    for team in np.argsort(-loads, kind="stable"):
        greedy[team] = carried.argmin()
        carried[greedy[team]] += loads[team]
    # Teams with neighbouring numbers tend to be neighbours, so runs of them have smaller halos.
    runs = ((np.cumsum(loads) - loads / 2) / loads.sum() * ranks).astype(int)
    in_runs = np.bincount(runs, loads, ranks)
    return runs if in_runs.min() > 0 and in_runs.max() <= _SLACK * carried.max() else greedy
