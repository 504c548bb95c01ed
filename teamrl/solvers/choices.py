"""The objective as a user may give it: as objects, or by the command line's names."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from teamrl import utilities
from teamrl import welfare as welfares
from teamrl.core.errors import InputError, unknown
from teamrl.core.parameters import squeeze
from teamrl.welfare import MaxMin, Welfare

# Each name with the class that it stands for.
UTILITIES = {
    "linear": "Linear",
    "mean-variance": "MeanVariance",
    "entropy": "Entropy",
    "imitation": "Imitation",
    "capped": "Capped",
}
WELFARES = {
    "max-min": "MaxMin",
    "leximin": "Leximin",
    "utilitarian": "Utilitarian",
    "gini": "Gini",
    "nash": "Nash",
    "alpha-fair": "AlphaFair",
}
# What the field also calls them, squeezed.
ALIASES = dict.fromkeys(("egalitarian", "rawlsian", "rawls", "maximin"), "max-min")
ALIASES |= dict.fromkeys(("sum", "total"), "utilitarian")
ALIASES |= dict.fromkeys(("proportional", "proportionalfairness", "nsw"), "nash") | {"ggf": "gini"}
PAPER_BETA = 0.2


def canonical(kind: str, name: str, choices: Iterable[str], others: Iterable[str] = ()) -> str:
    """The one of `choices` that `name` spells. An error lists `others` too."""
    for choice in choices:
        if squeeze(choice) == squeeze(name) or choice == ALIASES.get(squeeze(name)):
            return choice
    raise unknown(kind, str(name), [*choices, *others])


def welfare(given: Any) -> Welfare:
    if isinstance(given, str):
        given = _made(welfares, WELFARES[canonical("welfare", given, WELFARES)])
    if not isinstance(given, Welfare | None):
        raise InputError(
            f"welfare must be an instance of a class in teamrl.welfare, such as MaxMin(), or of "
            f"your own subclass of Welfare, or a name such as 'nash', not {given!r:.60}."
        )
    return given or MaxMin()


def utility(given: Any) -> Any:
    """One for all teams, or a list or a dict of them."""
    if isinstance(given, Mapping):
        return {team: utility(each) for team, each in given.items()}
    if isinstance(given, list | tuple):
        return list(map(utility, given))
    if is_welfare(given):
        raise InputError(
            f"{given!r} is a welfare, but was given as the utility, which comes before it. Write "
            f"welfare={given!r}."
        )
    if not isinstance(given, str):
        return given
    kind = UTILITIES[canonical("utility", given, UTILITIES)]
    return utilities.MeanVariance(PAPER_BETA) if kind == "MeanVariance" else _made(utilities, kind)


def is_linear(given: Any) -> bool:
    """Of what `utility` returns."""
    if isinstance(given, dict | list):
        return all(map(is_linear, given.values() if isinstance(given, dict) else given))
    return given is None or type(given) is utilities.Linear


def constraints(given: Any) -> list[Any]:
    """One constraint, several or None, as a list."""
    return list(given or ()) if isinstance(given, Iterable | None) else [given]


def is_welfare(given: Any) -> bool:
    """Or the name of one."""
    named = isinstance(given, str) and squeeze(given) in (*map(squeeze, WELFARES), *ALIASES)
    return named or isinstance(given, Welfare)


def _made(module: Any, kind: str) -> Any:
    listed = inspect.signature(getattr(module, kind)).parameters.values()
    if needed := [each.name for each in listed if each.default is each.empty]:
        raise InputError(
            f"{kind} needs {' and '.join(needed)}, so its name is not enough. Give "
            f"{module.__name__}.{kind}({', '.join(needed)})."
        )
    return getattr(module, kind)()
