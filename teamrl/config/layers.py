"""One config from its layers: an environment file, under a config file, under flags."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from teamrl.config import criteria, schema, yamlfile
from teamrl.config.schema import Config, Env
from teamrl.config.words import Word, located
from teamrl.core.errors import InputError
from teamrl.core.parameters import squeeze
from teamrl.solvers.choices import PAPER_BETA

Settings = dict[str, Any]

# These may stand at the top of a config, as they do among the flags.
_ENV_KEYS = tuple(key for key in Env.model_fields if key != "name")
_UTILITY_KEYS = {"beta": "mean-variance", "demand": "capped"}  # with the utility that each selects
_SECTIONS = dict.fromkeys(_ENV_KEYS, "env") | dict.fromkeys(_UTILITY_KEYS, "utility")
_SECTIONS["plain"] = "solver"
_KEYS = (*Config.model_fields, *_SECTIONS)
_CHOICES = ("env", "utility", "welfare", "shared", "solver")


def load(
    path: Path | None = None, flags: Settings | None = None, sets: Iterable[str] = ()
) -> Config:
    """The config in the file `path`, changed by `flags` and then by each `key=value` of `sets`."""
    settings = _apply({}, _read(path)) if path else {}
    own, configured = criteria.apart(_section(settings.get("env")))
    settings = _apply(settings | {"env": own} if configured else settings, flags or {})
    for assignment in sets:
        settings = _assign(settings, assignment)
    env = criteria.over(configured, _section(settings.get("env")))
    default = "mean-variance" if "name" not in env else "linear"
    settings["env"] = _expand({"name": "sbm", **env})
    settings["utility"] = _with_defaults(settings.get("utility"), default)
    for key, name in (("welfare", "max-min"), ("solver", "pmm")):
        settings[key] = {"name": name, **_section(settings.get(key))}
    return schema.validate(settings)


def _read(path: Path) -> Settings:
    settings = yamlfile.read(path)
    is_environment = "name" in settings and not settings.keys() & set(_CHOICES)
    return {"env": settings} if is_environment else settings


def _section(value: Any) -> Settings:
    if value is None:
        return {}
    return dict(value) if isinstance(value, dict) else {"name": value}


def _spelled(layer: Settings) -> Settings:
    """`layer` with `max-iterations`, as the flag is spelled, read as `max_iterations`."""
    spelled: Settings = {}
    for key, value in layer.items():
        name = key.replace("-", "_")
        if name in spelled:
            raise InputError(f"{getattr(key, 'place', '')}: the key {name!r} is repeated.")
        spelled[Word(name, getattr(key, "place", ""))] = value
    schema.check_keys(spelled, _KEYS)
    return spelled


def _apply(below: Settings, layer: Settings) -> Settings:
    layer, settings = _spelled(layer), dict(below)
    for key, value in layer.items():
        if key in _CHOICES:
            settings[key] = _choose(key, settings.get(key), value)
        elif key in Config.model_fields:
            settings[key] = value
    if "env" in layer and below:
        settings.pop("origin", None)
    for key, value in layer.items():
        section = _SECTIONS.get(key)
        if section and isinstance(layer.get(section), dict) and key in layer[section]:
            raise InputError(f"{getattr(key, 'place', '')}: {key} is also set under {section}.")
        if section in ("env", "solver"):
            settings[section] = {**_section(settings.get(section)), key: value}
        elif section and value is not None:
            settings["utility"] = _with(settings.get("utility"), key, value, "utility" in layer)
    return settings


def _choose(key: str, old: Any, new: Any) -> Any:
    """Naming another thing drops the parameters of the one named before."""
    if new is None or (isinstance(new, list) and key == "utility"):
        return new
    old, new = _section(None if isinstance(old, list) else old), _section(new)
    if "name" in old and "name" in new and not _same(old["name"], new["name"]):
        old = {name: old[name] for name in _ENV_KEYS if key == "env" and name in old}
    return {**old, **new}


def _same(one: Any, other: Any) -> bool:
    if not (one and other and isinstance(one, str) and isinstance(other, str)):
        return False
    if "." in one:
        return Path(located(one)).resolve() == Path(located(other)).resolve()
    return squeeze(one) == squeeze(other)


def _with(utility: Any, key: str, value: Any, named_beside: bool) -> Any:
    name = _UTILITY_KEYS[key]
    if isinstance(utility, list):
        entries = [_section(entry) for entry in utility]
        taking = [e for e in entries if key in e or squeeze(e.get("name")) == squeeze(name)]
        if not taking:
            raise InputError(f"{key} is given, but none of the teams' utilities has one.")
        for entry in taking:
            entry[key] = value
        return entries
    utility = _section(utility)
    if "name" not in utility or (squeeze(utility["name"]) == "linear" and not named_beside):
        utility["name"] = name
    return {**utility, key: value}


def _with_defaults(utility: Any, default: str) -> Any:
    if isinstance(utility, list):
        return [_with_defaults(_section(entry), "linear") for entry in utility]
    utility = _section(utility)
    selected = (name for key, name in _UTILITY_KEYS.items() if key in utility)
    utility.setdefault("name", next(selected, default))
    if squeeze(utility["name"]) == "meanvariance":
        utility.setdefault("beta", PAPER_BETA)
    return utility


def _assign(settings: Settings, assignment: str) -> Settings:
    place = f"--set {assignment:.60}"
    path, equals, text = assignment.partition("=")
    keys = [Word(key.strip(), place) for key in path.split(".")]
    if not equals or not all(keys) or len(keys) > yamlfile.MAX_DEPTH:
        raise InputError(f"{place}: expected key=value, such as env.discount=0.99.")
    value = yamlfile.parse(text, place)
    if len(keys) == 1:
        return _apply(settings, {keys[0]: value})
    schema.check_keys({keys[0]: value}, Config.model_fields)
    if len(keys) == 2 and keys[0] == "utility" and keys[1] in _UTILITY_KEYS:
        return _apply(settings, {keys[1]: value})
    return _put(settings, keys, value)


def _put(node: Any, keys: list[Word], value: Any) -> Any:
    """A copy of `node` with `value` at `keys`. Aliases share nodes, so none is changed."""
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if not isinstance(node, list):
        node = _section(node)
        return {**node, key: _put(node.get(key), rest, value)}
    if not key.isdecimal() or int(key) >= len(node):
        raise InputError(
            f"{key.place}: {key!r} is not a position in a list of {len(node)}, from 0."
        )
    return [_put(entry, rest, value) if i == int(key) else entry for i, entry in enumerate(node)]


def _expand(env: Settings) -> Settings:
    """`env` with the YAML file that it names, if it names one, read in under its options."""
    seen: list[Path] = []
    while isinstance(name := env["name"], str) and name.lower().endswith((".yaml", ".yml")):
        path = Path(located(name))
        if path.resolve() in seen:
            raise InputError(f"{path}: environment files name each other in a circle.")
        seen.append(path.resolve())
        inner = yamlfile.read(path)
        if "name" not in inner:
            raise InputError(
                f"{path}: an environment file needs `name:`, with a built-in name or a file. "
                "If this is the config of a run, give it without --env."
            )
        env = {**criteria.over(inner, env), "name": inner["name"]}
    return env
