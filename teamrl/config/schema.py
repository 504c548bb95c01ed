"""What a config may say. Checking it needs no model and runs none of the user's code."""

import contextlib
import math
import os
import re
from collections.abc import Iterable
from typing import Annotated, Any, Self

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from teamrl.config.words import Word, located, numeric, typed
from teamrl.core.errors import InputError, unknown
from teamrl.core.parameters import narrow, number, squeeze
from teamrl.envs.building.assign import is_rule
from teamrl.envs.building.dynamics import DYNAMICS
from teamrl.envs.simulators.making import GAMES
from teamrl.envs.sources import BUILT_IN
from teamrl.solvers.choices import UTILITIES, WELFARES, canonical
from teamrl.solvers.registry import NAMES as SOLVERS

FORMAT_VERSION = 1

TABLES = {"imitation": "target", "capped": "demand"}  # the parameters that may name a file
LEARNING = ("steps", "check_episodes", "confidence", "return_range", "deterministic")
FROM_PYTHON = "python:"  # before the name of a function that was passed to `solve`, and has no file
_NUMERIC = re.compile(r"[-+]?(\.?\d[\d.,_]*(e[-+]?\d+)?|\.?inf|infinity|\.?nan)", re.IGNORECASE)


def is_code(name: Any) -> bool:
    """Whether a setting is `file.py:function`, or stands for a function given in Python."""
    return isinstance(name, str) and bool(re.search(rf"(?i)^{FROM_PYTHON}|\.py:[^/\\]*$", name))


def _canonical(kind: str, name: Any, choices: Iterable[str], code: bool = False) -> Any:
    if not isinstance(name, str) or (code and name.startswith(FROM_PYTHON)):
        return name
    file, _, function = name.rpartition(":")
    if code and file.lower().endswith(".py"):
        return f"{located(Word(file, folder=getattr(name, 'folder', Word('').folder)))}:{function}"
    if code and name.lower().endswith(".py"):
        raise ValueError(f"name the function too, as in {name}:my_utility")
    return canonical(kind, name, choices, ["file.py:function"] * code)


def _number(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?\d+,\d+", narrow(value)):
        raise ValueError(f"{value!r} is not a number here: use a decimal point and no commas")
    return narrow(value)


def _whole(value: Any) -> Any:
    found = number(value) if isinstance(value, str) else value
    if isinstance(found, int | float) and found >= 2**64:
        raise ValueError("the number is too large: it must be below 2^64")
    if isinstance(found, float) and math.isfinite(found) and not found.is_integer():
        raise ValueError(f"give a whole number, not {value}")
    return value if found is None else found


def _device(name: Any) -> Any:
    return narrow(name).lower() if isinstance(name, str) else name


def _file_or_values(value: Any) -> Any:
    return located(value) if isinstance(value, str) else typed(value)


def _demand(value: Any, place: str) -> Any:
    """A number, a list of them, or a file. Text that reads as a number is never a path."""
    if isinstance(value, list):
        return [_one_demand(entry, place, "each entry must be a number or inf") for entry in value]
    if isinstance(typed(value), str) and value and not _NUMERIC.fullmatch(narrow(value)):
        return located(value)
    return _one_demand(value, place, "give a number, a list, or a file of state and demand")


def _one_demand(value: Any, place: str, rule: str) -> float:
    given = typed(value)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(given, bool) and (cap := float(numeric(given))) > -math.inf:
            return cap
    if isinstance(value, str) and "," in narrow(value):
        rule = "use a decimal point and no commas; a list is written [a, b] in a config"
    place, shown = getattr(value, "place", place), "empty" if value is None else repr(value)
    raise InputError(f"{place}: " * bool(place) + f"the demand cannot be {shown:.60}: {rule}.")


def _teams(value: Any) -> Any:
    if isinstance(value, list):
        numbers = typed(value)
        exact = all(
            type(team) is int and str(team) == str(text)
            for team, text in zip(numbers, value, strict=True)
        )
        return numbers if exact else [str(v) if isinstance(v, str) else v for v in value]
    if isinstance(value, dict):
        raise ValueError(
            "give a number, auto, attr:NAME, districts:N, a file, or a list with a team per state"
        )
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?[0-9]{1,18}", value):
        return int(value)
    if is_rule(value) and (value.isascii() or value.startswith(("attr:", "columns:"))):
        return str(value)
    if os.path.exists(path := located(value)):  # a file comes before a loose spelling
        return path
    plain = narrow(value).lower()
    if re.fullmatch(r"[-+]?[0-9]{1,40}", plain):
        return int(plain)
    for rule in ("attr:", "columns:"):
        if plain.startswith(rule):  # what it names is kept as it is
            return rule + value[len(rule) :]
    return plain if is_rule(plain) else path


def _columns(value: Any) -> Any:
    """Titles by role, from a mapping or from `role=title,role=title`. A title may be empty."""
    if isinstance(value, str):
        pairs = [part.partition("=") for part in re.split(r",(?=\s*[\w -]+=)", value)]
        if number(value) is not None:
            raise ValueError("this gives roles to a file's columns; a grid's width is `cols`")
        if not all(equals for _, equals, _ in pairs):
            raise ValueError("write ROLE=TITLE, as in probability=likelihood or ignore=note")
        roles = [role.strip() for role, _, _ in pairs]
        titles: dict[str, list[str]] = {role: [] for role in roles}
        for role, (_, _, title) in zip(roles, pairs, strict=True):
            titles[role].append(title.strip())
        value = {role: found[0] if len(found) == 1 else found for role, found in titles.items()}
    if not isinstance(value, dict):
        raise ValueError("give a title for each role, as in {probability: likelihood}")
    return {
        str(role): list(map(str, title)) if isinstance(title, list) else title and str(title)
        for role, title in value.items()
    }


def _shares(value: Any) -> Any:
    """Sizes by group, from a mapping or from `name=size,name=size`."""
    if isinstance(value, str):
        pairs = [part.rpartition("=") for part in value.split(",")]
        value = {name.strip(): size for name, _, size in pairs}
        if "" in value or len(value) < len(pairs):
            raise ValueError("write GROUP=SIZE once for each group, as in mild=80,severe=20")
    return numeric(typed(value))


def _ranges(value: Any) -> Any:
    """`LOW,HIGH` as text, perhaps several times over for the teams, or a list or a mapping."""
    if not isinstance(value, str):
        return numeric(typed(value))
    ends = [number(part) for part in re.split(r"[\s,;:()\[\]]+", narrow(value)) if part]
    if not ends or None in ends or len(ends) % 2:
        raise ValueError("write LOW,HIGH, once for all teams or once for each, as in 0,1")
    return ends if len(ends) == 2 else [ends[k : k + 2] for k in range(0, len(ends), 2)]


def _source(name: Any) -> Any:
    if isinstance(name, str) and (name in BUILT_IN or name.startswith(GAMES)):
        return str(name)
    if is_code(name):
        return _canonical("environment", name, (), code=True)
    path = located(name)
    if not isinstance(name, str) or os.path.exists(path):  # a file comes before a loose spelling
        return path
    if (plain := narrow(name)).lower().startswith(GAMES):
        kind, _, game = plain.partition(":")
        return f"{kind.lower()}:{game}"
    if plain.lower() in BUILT_IN:
        return plain.lower()
    if re.fullmatch(r"[\w-]+", name):
        if re.search(r"-v\d+$", name):
            raise InputError(f"Unknown environment {str(name)!r}. Give gym:{name}, or mo:{name}.")
        raise unknown("environment", str(name), [*BUILT_IN, "gym:ID", "a file"])
    return path


Real = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Dynamics = Annotated[str, BeforeValidator(lambda n: _canonical("dynamics", n, DYNAMICS))]
Data = Annotated[Any, BeforeValidator(_file_or_values)]


class _Closed(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError(f"expected the keys {', '.join(cls.model_fields)}")
        check_keys(given, cls.model_fields)
        return {key: value for key, value in given.items() if value is not None}


class Choice(BaseModel):
    """Something named, with parameters: `name`, or `{name: ..., parameter: ...}`."""

    model_config = ConfigDict(frozen=True, extra="allow")

    name: str

    @model_validator(mode="before")
    @classmethod
    def _parameters(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {"name": given}
        return {
            str(key): value if key in cls.model_fields else cls._parameter(given, key)
            for key, value in given.items()
        }

    @classmethod
    def _parameter(cls, given: dict[str, Any], key: str) -> Any:
        return typed(given[key])

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @property
    def is_code(self) -> bool:
        return is_code(self.name)


def _durations(given: Any) -> Any:
    """A column's title, even one that looks like a number, or a row of numbers for each state."""
    return str(given) if isinstance(given, str) else numeric(given)


class Env(Choice):
    name: Annotated[str, BeforeValidator(_source)]
    teams: Annotated[Any, BeforeValidator(_teams)] = None
    groups: Data = None
    shares: Annotated[Any, BeforeValidator(_shares)] = None
    nodes: Annotated[str, BeforeValidator(located)] | None = None
    rewards: Annotated[str, BeforeValidator(located)] | None = None
    discount: Real | None = None
    horizon: Whole | None = None
    average: bool | None = None
    durations: Annotated[Any, BeforeValidator(_durations)] = None
    initial: Data = None
    dynamics: Dynamics | None = None
    slip: Real | None = None
    directed: bool | None = None
    format: Annotated[str, BeforeValidator(str)] | None = None
    columns: Annotated[dict[str, Any], BeforeValidator(_columns)] | None = None
    sheet: Annotated[str, BeforeValidator(str)] | None = None
    seed: Whole | None = None


class UtilityChoice(Choice):
    name: Annotated[str, BeforeValidator(lambda n: _canonical("utility", n, UTILITIES, code=True))]
    team: str | None = None

    @classmethod
    def _parameter(cls, given: dict[str, Any], key: str) -> Any:
        if key != TABLES.get(squeeze(given.get("name"))):
            return typed(given[key])
        if key == "demand":
            return _demand(given[key], getattr(key, "place", ""))
        return _file_or_values(given[key])


class Shared(Choice):
    name: Annotated[str, BeforeValidator(lambda n: _canonical("shared utility", n, (), code=True))]


class WelfareChoice(Choice):
    name: Annotated[str, BeforeValidator(lambda n: _canonical("welfare", n, WELFARES, code=True))]


class SolverChoice(Choice):
    name: Annotated[str, BeforeValidator(lambda n: _canonical("solver", n, SOLVERS))]


class BudgetEntry(_Closed):
    cost: Data
    limit: Real
    name: str | None = None


class FloorEntry(_Closed):
    team: str
    at_least: Real


class Constraint(_Closed):
    budget: BudgetEntry | None = None
    floor: FloorEntry | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.budget is None) == (self.floor is None):
            raise ValueError(
                "write each constraint as `- budget: {cost: FILE, limit: L}` or "
                "`- floor: {team: NAME, at_least: U}`"
            )
        return self


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class Config(_Closed):
    """A whole run. Paths in it are absolute."""

    format_version: Whole = FORMAT_VERSION
    env: Env
    utility: Annotated[list[UtilityChoice], BeforeValidator(_listed), Field(min_length=1)]
    welfare: WelfareChoice = WelfareChoice(name="max-min")
    shared: Shared | None = None
    constraints: Annotated[list[Constraint], BeforeValidator(_listed)] = []
    solver: SolverChoice = SolverChoice(name="pmm")
    tol: Annotated[Real, Field(gt=0, lt=1)] = 1e-6
    max_iterations: Annotated[Whole, Field(gt=0)] | None = None
    time_limit: Annotated[Real, Field(ge=0)] | None = None
    device: Annotated[str, BeforeValidator(_device)] = "cpu"
    # For `teamrl learn` alone. What is not set has the default of `teamrl.learn`.
    steps: Annotated[Whole, Field(gt=0)] | None = None
    check_episodes: Whole | None = None
    confidence: Annotated[Real, Field(gt=0, lt=1)] | None = None
    return_range: Annotated[Any, BeforeValidator(_ranges)] = None
    deterministic: bool | None = None
    checkpoint_seconds: Annotated[Real, Field(ge=0)] = 10.0
    out: Annotated[str, BeforeValidator(located)] | None = None
    # In a run folder, the environment from which model.npz was made. It is only a record.
    origin: Annotated[dict[str, Any], BeforeValidator(typed)] | None = None

    def code(self) -> list[str]:
        """The user's functions that training would run, each as `file.py:function`."""
        choices = [*self.utility, self.welfare, self.shared, self.env]
        named = [choice.name for choice in choices if choice]
        named += [
            self.env.teams,
            *(entry.budget.cost for entry in self.constraints if entry.budget),
        ]
        return list(filter(is_code, named))

    def settings(self) -> dict[str, Any]:
        """Plain values from which `validate` gives this config again."""
        plain = self.model_dump(exclude={key for key in LEARNING if getattr(self, key) is None})
        plain["env"] = self.env.model_dump(exclude_none=True) | self.env.parameters
        plain["constraints"] = [entry.model_dump(exclude_none=True) for entry in self.constraints]
        for utility in plain["utility"]:
            if utility["team"] is None:
                del utility["team"]
        if len(self.utility) == 1:
            plain["utility"] = plain["utility"][0]
        return plain


def check_keys(given: dict[str, Any], known: Iterable[str]) -> None:
    """Refuse a key that is not among `known`, naming its place and the nearest one."""
    for key in given:
        if key not in known:
            place = getattr(key, "place", "")
            raise InputError(f"{place}: " * bool(place) + str(unknown("key", str(key), known)))


def validate(settings: dict[str, Any]) -> Config:
    """`settings` as a `Config`, or an error that names each wrong setting and its place."""
    version = settings.get("format_version") or FORMAT_VERSION
    if narrow(str(version)) != str(FORMAT_VERSION):
        raise InputError(
            f"{getattr(version, 'place', 'The config')}: format_version is {version}, but this "
            f"teamrl reads {FORMAT_VERSION}. Upgrade teamrl."
        )
    try:
        return Config.model_validate(settings)
    except pydantic.ValidationError as failure:
        problems = [_explain(error, settings) for error in failure.errors()[:10]]
        raise InputError(*problems) from None


def _explain(error: Any, settings: Any) -> str:
    place, path = "", []
    for step in error["loc"]:
        if isinstance(settings, dict) and isinstance(step, str):
            key = next((key for key in settings if key == step), step)
            settings, place = settings.get(step), getattr(key, "place", "") or place
            path.append(step)
        elif isinstance(settings, list) and isinstance(step, int):
            settings = settings[step]
            path.append(str(step))
        place = getattr(settings, "place", "") or place
    if error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
        if isinstance(error["ctx"]["error"], InputError):  # a whole sentence already
            return problem if not place or problem[:7] != "Unknown" else f"{place}: {problem}"
        problem = f": {problem}"
    elif error["type"] == "missing" or error["input"] is None:
        problem = " is missing"
    else:
        rule = error["msg"].split(", unable")[0].split(", got")[0].removeprefix("Input")
        rule = rule.replace("a valid string", "a name").replace("a valid boolean", "true or false")
        problem = f"{rule if rule[0] == ' ' else ': ' + rule}, not {error['input']!r:.60}"
    return f"{place}: " * bool(place) + f"{'.'.join(path)}{problem}."
