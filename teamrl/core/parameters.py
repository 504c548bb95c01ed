"""Text given for a parameter, read as the type that the parameter declares."""

import inspect
import re
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

from teamrl.core.errors import InputError

TRUTH = dict.fromkeys(("true", "yes", "on", "y", "1"), True)
TRUTH |= dict.fromkeys(("false", "no", "off", "n", "0"), False)

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_LISTS = {"list", "tuple", "List", "Tuple", "Sequence"}


def narrow(text: str) -> str:
    """`text` in ASCII where a Chinese or Japanese keyboard types full-width characters."""
    return text.translate(_NARROW)


def squeeze(name: object) -> str:
    """The same for `MaxMin`, `max_min` and `max-min`."""
    return re.sub(r"[-_ ]", "", narrow(str(name))).lower()


def number(text: str) -> int | float | None:
    """The number that `text` spells, if it spells one."""
    for kind in (int, float):
        try:
            return kind(narrow(text))
        except ValueError:
            continue
    return None


def truth(value: Any, what: str) -> bool:
    """A switch. Python would take any text, "false" too, as true."""
    word = narrow(str(value)).strip().lower()
    if word.removesuffix(".0") not in TRUTH:
        raise InputError(f"{what} must be true or false, not {value!r:.60}.")
    return TRUTH[word.removesuffix(".0")]


def declared(function: Callable[..., Any]) -> dict[str, Parameter]:
    """Its parameters. A class that takes **keywords is taken to hand them to its base."""
    found = dict(inspect.signature(function).parameters)
    if inspect.isclass(function) and is_open(found):
        inherited = declared(function.__mro__[1]) if function.__mro__[1] is not object else {}
        return inherited | found
    return found


def is_open(parameters: Mapping[str, Parameter]) -> bool:
    """Whether a function with these parameters takes any keyword."""
    return any(each.kind == each.VAR_KEYWORD for each in parameters.values())


def types(parameter: Parameter) -> set[str]:
    """The names in its annotation, or else those of its default's types. None is left out."""
    annotation, default = parameter.annotation, parameter.default
    if annotation is not parameter.empty:
        # Read as text, which is all that there is under `from __future__ import annotations`.
        names = set(re.findall(r"\w+\b(?!\.)", inspect.formatannotation(annotation)))
    elif default is not parameter.empty:
        entries = default if isinstance(default, list | tuple) else ()
        names = {type(each).__name__ for each in (default, *entries)}
    else:
        names = set()
    return names - {"None", "NoneType", "Optional", "Union"}


def read(value: Any, parameter: Parameter, what: str) -> Any:
    """`value` for a switch, a number or a list of them. For any other type it stays as it is."""
    names = types(parameter)
    kinds = names - _LISTS
    if value is None or not (kinds == {"bool"} or (kinds and kinds <= {"int", "float"})):
        return value
    if names & _LISTS and isinstance(value, list | tuple):
        entries = [_one(entry, kinds, f"Each of {what}") for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if names & _LISTS and not isinstance(value, str):
        return value
    return _one(value, kinds, what, " or a list, as [1, 2]" * bool(names & _LISTS))


def read_all(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """These keyword arguments of `function`, each read by its parameter."""
    known = declared(function)
    return {
        key: read(value, known[key], key) if key in known else value for key, value in given.items()
    }


def _one(value: Any, kinds: set[str], what: str, other: str = "") -> Any:
    if kinds == {"bool"}:
        return truth(value, what)
    found = number(value) if isinstance(value, str) else value
    if found is None and value is not None:
        raise InputError(f"{what} must be a number{other}, not {value!r:.60}.")
    # 1e3 is a count too. The limit keeps 1e300 short in the message that refuses it.
    whole = isinstance(found, float) and found.is_integer() and abs(found) < 2**64
    return int(found) if found is not None and whole and kinds == {"int"} else found
