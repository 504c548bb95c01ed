"""From a checked config to the model and the arguments of `solve`."""

import inspect
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from teamrl import constraints, envs, utilities, welfare
from teamrl.config import action_tables, code, criteria, layers, schema
from teamrl.config.schema import Config
from teamrl.config.words import numeric
from teamrl.core import copies, names
from teamrl.core.errors import InputError, Notice, warn
from teamrl.core.model import TeamMDP
from teamrl.core.parameters import squeeze
from teamrl.envs import limits
from teamrl.envs.sources import BUILT_IN
from teamrl.envs.text.delimited import trim
from teamrl.solvers import registry, team_weights


@dataclass(frozen=True)
class ObjectiveArguments:
    utility: Any
    welfare: Any
    shared: Any
    constraints: list[Any]


def model(env: schema.Env) -> TeamMDP:
    if env.is_code:
        raise InputError(f"{env.name} is a simulator with no table. Use teamrl learn.")
    name, options = source(env)
    return envs.make(name, **options)


def model_in(path: Path, options: dict[str, Any]) -> TeamMDP:
    """Of an environment file or a config, under `options` as under flags."""
    name, own = source(layers.load(path).env)
    given = {key: value for key, value in options.items() if value is not None}
    return envs.make(name, **criteria.over(own, given))


def model_to_solve(config: Config) -> TeamMDP:
    """The model. A built-in one is refused before it is drawn if solving would not fit in memory.

    A file's model may have few states that can be reached, so its size does not tell.
    """
    if unused := [key for key in schema.LEARNING if getattr(config, key) is not None]:
        warn(f"{unused[0]} is for teamrl learn, and is not used here.")
    with limits.solving(config.env.name in BUILT_IN and config.device == "cpu"):
        mdp = model(config.env)
    solver(config.solver)
    if config.solver.name != "pmm":  # as `solve` would, but before anything is written
        registry.require_plain(config.solver.name, mdp)
    return mdp


def source(env: schema.Env) -> tuple[str, dict[str, Any]]:
    """The arguments of `envs.make`."""
    # A field is None where it is not set. Among the parameters, None is what the user wrote.
    options = env.model_dump(exclude_none=True) | env.parameters
    if env.initial is not None:
        options["initial"] = numeric(env.initial)
    if env.groups is not None and not isinstance(env.groups, str):
        options["groups"] = numeric(env.groups)
    return options.pop("name"), options


def env_settings(env: schema.Env) -> dict[str, Any]:
    """`env` with a built-in model's defaults written out."""
    given = env.model_dump(exclude_none=True)
    listed = inspect.signature(BUILT_IN[env.name]).parameters if env.name in BUILT_IN else {}
    defaults = {key: entry.default for key, entry in listed.items() if entry.default is not None}
    return {"name": env.name} | defaults | given


def objective(config: Config, mdp: TeamMDP) -> ObjectiveArguments:
    """What to maximise. This runs the user's files that the config names."""
    loader, shared = code.Loader(), config.shared
    return ObjectiveArguments(
        utility(config.utility, mdp, loader),
        welfare_of(config.welfare, mdp, loader),
        loader.function(shared.name, shared.parameters) if shared else None,
        [_constraint(entry, mdp) for entry in config.constraints],
    )


def utility(choices: list[schema.UtilityChoice], mdp: TeamMDP, loader: code.Loader) -> Any:
    """One utility for all teams, or a list with one for each."""
    named: dict[int, Any] = {}
    unnamed = []
    for choice in choices:
        made = _utility(choice, mdp, loader)
        if choice.team is None:
            unnamed.append(made)
        elif (team := team_index(mdp, choice.team)) in named:
            raise InputError(f"utility: team {choice.team!r} is given two utilities.")
        else:
            named[team] = made
    if not named and len(unnamed) in (1, mdp.n_teams):
        return unnamed[0] if len(unnamed) == 1 else unnamed
    if len(unnamed) > 1:
        raise InputError(
            f"utility lists {len(choices)} entries for {mdp.n_teams} team(s). List one for each "
            "team, or say `team: NAME` in each entry but one, which serves the other teams."
        )
    missing = [name for i, name in enumerate(mdp.team_names) if i not in named]
    if missing and not unnamed:
        raise InputError(
            f"utility: team {missing[0]!r} has none. Add an entry without `team` for the rest."
        )
    return [named[i] if i in named else unnamed[0] for i in range(mdp.n_teams)]


def solver(choice: schema.SolverChoice) -> Any:
    """The solver's name, or with parameters a solver object."""
    parameters = choice.parameters
    if (plain := parameters.pop("plain", None)) is not None:
        rest = solver(schema.SolverChoice(name=choice.name, **parameters))
        if not isinstance(plain, bool):
            raise InputError(f"plain must be true or false, not {plain!r:.60}.")
        return registry.plain(rest) if plain else rest
    if not parameters:
        return choice.name
    if choice.name == "pmm":
        raise InputError(f"pmm takes no parameters, but {min(choice.parameters)} is given.")
    from teamrl.saddle.driver import METHODS

    default: Any = METHODS[choice.name]
    return make(choice.name, type(default), vars(default) | choice.parameters)


def team_index(mdp: TeamMDP, name: object) -> int:
    known = str(name) in map(str, mdp.team_names)  # or else it is read as in a file of teams
    return names.team_index(mdp.team_names, name if known else trim(str(name)))


def make(title: str, kind: Any, parameters: dict[str, Any]) -> Any:
    """One of teamrl's own classes, none of which takes a number as text."""
    arguments = code.arguments(title, kind, numeric(parameters))
    try:
        return kind(**arguments)
    except (TypeError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{title} cannot take {parameters!r:.200}: {error}.") from None


def _utility(choice: schema.UtilityChoice, mdp: TeamMDP, loader: code.Loader) -> Any:
    parameters = choice.parameters
    if choice.is_code:
        return loader.function(choice.name, parameters)
    if choice.name == "imitation" and "target" in parameters:
        parameters["target"] = table(parameters["target"], "occupancy", mdp)
    # With other parameters and no demand, `make` points out the misspelt one.
    if choice.name == "capped" and ("demand" in parameters or not parameters):
        parameters["demand"] = _demand(choice, mdp)
    with warnings.catch_warnings():
        if isinstance(choice.parameters.get("demand"), str):  # its reader named the line already
            warnings.simplefilter("ignore", Notice)
        return make(choice.name, getattr(utilities, schema.UTILITIES[choice.name]), parameters)


def _demand(choice: schema.UtilityChoice, mdp: TeamMDP) -> Any:
    given = choice.parameters.get("demand")
    if given is None:
        raise InputError(
            "capped needs a demand: a number, or a file of state and demand. Give it to train "
            "with --demand, or as `demand` beside the name in the config."
        )
    if isinstance(given, str):
        team = None if choice.team is None else team_index(mdp, choice.team)
        return action_tables.read_demands(Path(given), mdp, team)
    if isinstance(given, list) and len(copies.for_all(mdp, np.array(given))) != mdp.n_states:
        raise InputError(
            f"The demand lists {len(given):,} numbers for {mdp.n_states:,} states. Give one for "
            "each state of the whole model, or a file of state and demand."
        )
    return given


def welfare_of(choice: schema.WelfareChoice, mdp: TeamMDP, loader: code.Loader) -> Any:
    parameters = choice.parameters
    if choice.is_code:
        made = loader.function(choice.name, parameters, supplied=1)
        if not isinstance(made, welfare.Welfare):
            raise InputError(f"{choice.name} must be a subclass of teamrl.welfare.Welfare.")
        return made
    kind = getattr(welfare, schema.WELFARES[choice.name])
    if not issubclass(kind, welfare.MaxMin | welfare.Utilitarian):
        return make(choice.name, kind, parameters)
    if isinstance(word := parameters.get("weights"), str) and squeeze(word) == "size":
        parameters["weights"] = "size"
    if isinstance(by_name := parameters.get("weights"), dict):
        teams = [mdp.team_names[team_index(mdp, name)] for name in by_name]
        parameters["weights"] = dict(zip(teams, by_name.values(), strict=True))
    made = make(choice.name, kind, parameters)
    team_weights.listed(made, mdp.team_names)  # to refuse bad ones before a run folder is made
    return made


def _constraint(entry: schema.Constraint, mdp: TeamMDP) -> Any:
    if entry.floor:
        team = mdp.team_names[team_index(mdp, entry.floor.team)]
        return constraints.Floor(team, entry.floor.at_least)
    assert entry.budget
    cost = table(entry.budget.cost, "cost", mdp)
    return constraints.Budget(cost, entry.budget.limit, entry.budget.name)


def table(given: Any, column: str, mdp: TeamMDP) -> np.ndarray:
    """An (S, A) array from a file, or from a row of numbers for each state."""
    if isinstance(given, str):
        return action_tables.read(Path(given), column, mdp)
    try:
        rows = copies.for_all(mdp, np.array(given, float))
    except (TypeError, ValueError, OverflowError):
        rows = np.empty(0)
    if rows.shape != mdp.rewards.shape or not np.isfinite(rows).all():
        raise InputError(
            f"The {column} must be a file with the columns state, action and {column}, or "
            f"{mdp.n_states} rows (the states) of {mdp.n_actions} numbers (the actions)."
        )
    return rows
