"""From a checked config to the arguments of `learn`, for which there is no model yet."""

import warnings
from typing import Any

from teamrl import constraints, utilities, welfare
from teamrl.config import build, code, schema
from teamrl.config.schema import Config
from teamrl.config.words import numeric
from teamrl.core.errors import InputError, Notice
from teamrl.envs.simulators.making import GAMES

_OF_THE_TASK = ("teams", "discount", "horizon", "seed")


def is_log(config: Config) -> bool:
    return not (config.env.is_code or config.env.name.startswith(GAMES))


def arguments(config: Config) -> dict[str, Any]:
    """This runs the user's files that the config names."""
    loader, (name, options) = code.Loader(), build.source(config.env)
    if config.shared is not None or config.solver.name != "pmm" or options.get("average"):
        raise InputError("learn takes no shared utility, no solver but pmm, and no average.")
    given = {key: options.pop(key) for key in _OF_THE_TASK if key in options}
    given |= {key: value for key in schema.LEARNING if (value := getattr(config, key)) is not None}
    if schema.is_code(teams := given.get("teams")):
        given["teams"] = loader.function(str(teams), {}, supplied=1)
    env: Any = name
    if config.env.is_code:
        made = loader.function(name, options, supplied=0)
        env, options = made if hasattr(made, "step") else made(), {}
    return given | {
        "env": env,
        "options": options,
        "utility": _utilities(config.utility, loader),
        "welfare": _welfare(config.welfare, loader),
        "constraints": [_constraint(entry, config, loader) for entry in config.constraints],
    }


def _utilities(choices: list[schema.UtilityChoice], loader: code.Loader) -> Any:
    def made(choice: schema.UtilityChoice) -> Any:
        if choice.is_code:
            return loader.function(choice.name, choice.parameters)
        if isinstance(choice.parameters.get(schema.TABLES.get(choice.name, "")), str):
            raise InputError(f"In learning, {choice.name} takes numbers and no file.")
        return build.make(
            choice.name, getattr(utilities, schema.UTILITIES[choice.name]), choice.parameters
        )

    named = {choice.team: made(choice) for choice in choices if choice.team is not None}
    others = [choice for choice in choices if choice.team is None]
    if not named:
        return made(others[0]) if len(others) == 1 else list(map(made, others))
    if any(choice.name != "linear" for choice in others):
        raise InputError("In learning, name the team of every utility that is not linear.")
    return named


def _welfare(choice: schema.WelfareChoice, loader: code.Loader) -> Any:
    if choice.is_code:
        return loader.function(choice.name, choice.parameters, supplied=1)
    return build.make(
        choice.name, getattr(welfare, schema.WELFARES[choice.name]), choice.parameters
    )


def _constraint(entry: schema.Constraint, config: Config, loader: code.Loader) -> Any:
    if entry.floor:
        return constraints.Floor(entry.floor.team, entry.floor.at_least)
    assert entry.budget
    cost = entry.budget.cost
    if schema.is_code(cost):
        cost = loader.function(cost, {})
    elif is_log(config):
        cost = _by_names(cost, config)
    elif isinstance(cost, str):
        raise InputError("A simulator's cost is file.py:function, of an observation and an action.")
    return constraints.Budget(
        cost if callable(cost) else numeric(cost), entry.budget.limit, entry.budget.name
    )


def _by_names(given: Any, config: Config) -> Any:
    """A log's table of costs, as a function of the names of a state and an action."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they come when the log is read to learn from
        mdp = build.model(config.env.model_copy(update={"discount": None, "horizon": None}))
    table = build.table(given, "cost", mdp)
    states, actions = (
        {name: k for k, name in enumerate(x)} for x in (mdp.state_names, mdp.action_names)
    )
    return lambda state, action: table[states[state], actions[action]]
