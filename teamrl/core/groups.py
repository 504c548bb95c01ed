"""The starts and the shares of groups, as a user gives them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from teamrl.core import arrays, names
from teamrl.core.errors import InputError

LEAST_SHARE = 1e-6  # a smaller group's visits are lost in the rounding of the others'


def start(given: Any, state_names: Sequence[Any]) -> Any:
    """One group's start, with a dict by state as a list."""
    given = _labelled(given)
    first = given[0] if isinstance(given, list | tuple) and given else given
    if first is None or isinstance(first, str):
        raise InputError(
            f"give a probability for each state, or a dict of them by state, not {given!r:.60}."
        )
    return names.spread(given, state_names, "state", 0.0) if isinstance(given, Mapping) else given


def shares(starts: Mapping[Any, Any], given: Any) -> np.ndarray:
    """In the order of the groups' names, and summing to 1."""
    if not isinstance(given := _labelled(given), Mapping):
        sizes = np.ones(len(starts)) if given is None else arrays.finite(given, "shares")
        if sizes.shape != (len(starts),):
            raise InputError(f"shares has shape {sizes.shape}, for {len(starts)} groups.")
        given = dict(zip(starts, sizes.tolist(), strict=True))
    groups = list(names.by_name(starts, "group"))
    listed = names.spread(given, groups, "group", None)
    for name, size in zip(groups, listed, strict=True):
        if size is None:
            raise InputError(f"shares leaves out group {name!r}.")
        if arrays.real(size, f"The share of group {name!r}") <= 0:
            raise InputError(f"The share of group {name!r} must be above 0, but is {size:g}.")
    sizes = np.array([float(size) for size in listed])
    sizes /= sizes.max()
    if sizes.min() < LEAST_SHARE * sizes.sum():
        raise InputError(
            f"The share of group {groups[sizes.argmin()]!r} is under {LEAST_SHARE:g} of the whole, "
            "which is too small to be certified beside the others."
        )
    return sizes / sizes.sum()


def _labelled(given: Any) -> Any:
    """A pandas Series as a dict, unless its labels are just the positions."""
    if hasattr(given, "to_dict") and list(labelled := given.to_dict()) != list(range(len(given))):
        return labelled
    return given
