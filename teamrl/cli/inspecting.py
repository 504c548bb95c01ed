"""What teamrl understood of a model's source: `teamrl inspect`, and the first lines of `train`."""

from pathlib import Path
from typing import Any

import numpy as np

from teamrl.cli.console import Console
from teamrl.config import build, layers
from teamrl.config.schema import Env
from teamrl.config.words import Word
from teamrl.core.criterion import Criterion
from teamrl.core.errors import first_few
from teamrl.core.model import TeamMDP
from teamrl.core.terminal import printable
from teamrl.envs.sources import BUILT_IN

_TOPICS = (
    "format",
    "columns",
    "direction",
    "states",
    "links",
    "teams",
    "start",
    "moves",
    "rewards",
    "durations",
    "returns",
)
_NAMED = 5  # states and teams; of more, only the first are named


def run(source: str, flags: dict[str, Any], sets: tuple[str, ...], console: Console) -> None:
    if source.lower().endswith((".yaml", ".yml")):
        config = layers.load(Path(source), flags, sets)
    else:
        config = layers.load(None, {"env": Word(source, "FILE")} | flags, sets)
    console.result(reading(config.env, build.model(config.env), indent=""))


def reading(env: Env, mdp: TeamMDP, indent: str = "  ") -> str:
    """A line a topic. A rank that holds a share of the model does not count states."""
    said = _of_built_in(env) | dict(mdp.reading)
    if mdp.ranks.count == 1:
        said["states"] = _states(mdp)
        said["teams"] = "; ".join(filter(None, [_teams(mdp), said.get("teams")]))
        said["start"] = "; ".join(filter(None, [_start(mdp), said.get("start")]))
    if mdp.durations is not None:
        said["durations"] = "; ".join(filter(None, [_durations(mdp), said.get("durations")]))
    if not mdp.criterion.plain:
        said["returns"] = _returns(mdp.criterion)
    width = max(map(len, _TOPICS)) + 2
    lines = [f"{topic}:".ljust(width) + said[topic] for topic in _TOPICS if topic in said]
    return "\n".join(indent + printable(line) for line in lines)


def _of_built_in(env: Env) -> dict[str, str]:
    """For the sources that do not say it themselves."""
    if env.name.startswith("gym:"):
        return {"format": "a Gymnasium game"} | dict.fromkeys(["moves", "rewards"], "its table P")
    if env.name not in BUILT_IN:
        return dict.fromkeys(["moves", "rewards"], "as saved")
    if env.dynamics == "route":
        made = {"moves": "a route", "rewards": "a visit earns the node's demand, or 1"}
    else:
        made = dict.fromkeys(["moves", "rewards"], f"DRAWN AT RANDOM, with seed {env.seed or 0}")
    return {"format": "a built-in model"} | made


def _states(mdp: TeamMDP) -> str:
    live = np.flatnonzero(~mdp.terminal)
    names = first_few([f"{mdp.state_names[k]!r:.30}" for k in live[: _NAMED + 1]], _NAMED)
    ends = f" and {mdp.terminal.sum():,} terminal" * bool(mdp.terminal.any())
    return f"{len(live):,} ({names}){ends}, with up to {mdp.available.sum(1).max():,} action(s)"


def _teams(mdp: TeamMDP) -> str:
    if mdp.n_teams == 1:
        return "1, so there is nothing to be fair about; --teams names more"
    sizes = mdp.membership.sizes()
    names = first_few([f"{name!r:.30}" for name in mdp.team_names[: _NAMED + 1]], _NAMED)
    if mdp.membership.shares_states:
        return f"{mdp.n_teams:,} ({names}), which share the states"
    if mdp.shares is not None:
        shares = first_few([f"{share:.1%}" for share in mdp.shares[: _NAMED + 1]], _NAMED)
        return f"{mdp.n_teams:,} groups by their start ({names}), with the shares {shares}"
    span = f"{sizes.min():,}" + f" to {sizes.max():,}" * bool(np.ptp(sizes))
    return f"{mdp.n_teams:,} ({names}), of {span} state(s)"


def _durations(mdp: TeamMDP) -> str:
    assert mdp.durations is not None
    times = mdp.durations[mdp.available & ~mdp.terminal[:, None]]
    return f"{times.min():g}" + f" to {times.max():g}" * bool(np.ptp(times))


def _returns(criterion: Criterion) -> str:
    unit = "unit of time" if criterion.timed else "step"
    if criterion.average:
        return f"the long-run reward per {unit}"
    if criterion.episodic:
        return "the total until the episode ends"
    length = "for ever" if criterion.horizon is None else f"over {criterion.horizon:,} steps"
    discounted = f", discounted by {criterion.discount:g} per {unit}" * (criterion.discount < 1)
    return f"the total {length}{discounted}"


def _start(mdp: TeamMDP) -> str:
    starts = np.flatnonzero(mdp.initial)
    if len(starts) == 1:
        return f"in {mdp.state_names[starts[0]]!r:.30}"
    evenly = np.allclose(mdp.initial[starts], 1 / len(starts), rtol=1e-9, atol=0)
    return f"{'uniform' if evenly else 'uneven'} over {len(starts):,} states"
