"""Digests of all that decides a run's answer, by which a resumed run is known to be the same."""

import hashlib
import json
from pathlib import Path
from typing import Any

from teamrl.config.code import source_file
from teamrl.config.schema import FROM_PYTHON, TABLES, Config
from teamrl.core import parts
from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.envs.text.decoding import existing

Fingerprint = dict[str, str]
Slot = tuple[dict[str, Any], str]
_BATCH = 2**16


def of_model(mdp: TeamMDP) -> str:
    """Made team by team, so that it is the same however many ranks share the model."""
    own = [[team, part.digest()] for team, part in parts.team_parts(mdp)]
    teams = sorted(entry for listed in mdp.ranks.everyone(own) for entry in listed)
    digest, whole = hashlib.sha256(json.dumps(teams).encode()), parts.Outline.of(mdp)
    for names in (whole.state_names, whole.action_names, whole.team_names, [whole.discount]):
        for start in range(0, len(names), _BATCH):
            text = "\0".join(map(str, names[start : start + _BATCH]))
            digest.update(text.encode(errors="replace") + b"\1")
    if not mdp.criterion.plain:  # a plain model's digest is the one that the first release gave it
        digest.update(json.dumps([mdp.horizon, mdp.average]).encode())
    if mdp.durations is not None:
        digest.update(mdp.durations.tobytes())
    if mdp.team_rewards is not None:
        digest.update(mdp.team_rewards.tobytes())
    digest.update(b"grouped" * mdp.grouped)
    return digest.hexdigest()[:32]


def data_files(settings: dict[str, Any]) -> list[Slot]:
    """Where in `Config.settings()` a table of costs, targets or demands is named."""
    slots = [
        (entry, TABLES[entry["name"]]) for entry in _utilities(settings) if entry["name"] in TABLES
    ]
    slots += [(entry["budget"], "cost") for entry in settings["constraints"] if "budget" in entry]
    return [(holder, key) for holder, key in slots if isinstance(holder.get(key), str)]


def of_run(config: Config, mdp: TeamMDP) -> Fingerprint:
    """Files count by their content, so that they may move. Limits and the device do not count."""
    return {"model": of_model(mdp)} | of_settings(config, read_code=True)


def of_settings(config: Config, read_code: bool) -> Fingerprint:
    """Without `read_code`, the user's functions count by their names alone."""
    settings, code = config.settings(), config.code()
    for holder, key in data_files(settings):
        holder[key] = _digest(existing(holder[key]).read_bytes())
    for entry in [*_utilities(settings), settings["welfare"], settings["shared"]]:
        if entry and (name := entry["name"]) in code:
            in_a_file = read_code and not name.startswith(FROM_PYTHON)
            content = source_file(name).read_bytes() if in_a_file else b""
            entry["name"] = [_digest(content), name.rpartition(":")[2]]
    keys = ("utility", "welfare", "shared", "constraints", "solver", "tol")
    return {key: _digest(json.dumps(_real(settings[key]), sort_keys=True).encode()) for key in keys}


def check_same(saved: Any, current: Fingerprint, folder: Path) -> None:
    saved = saved if isinstance(saved, dict) else {}
    if changed := [part for part, digest in current.items() if saved.get(part) != digest]:
        counted = "Its discount, horizon and durations count as the model. " * ("model" in changed)
        raise InputError(
            f"Cannot resume {folder}: the {' and '.join(changed)} changed since that run began. "
            f"{counted}"
            "Restore its settings (see its config.yaml), or start again with --overwrite or "
            "another --out."
        )


def _utilities(settings: dict[str, Any]) -> list[dict[str, Any]]:
    return settings["utility"] if isinstance(settings["utility"], list) else [settings["utility"]]


def _real(value: Any) -> Any:
    """`beta: 1` and `--beta 1.0` are one setting."""
    if isinstance(value, dict):
        return {key: _real(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_real(entry) for entry in value]
    return float(value) if type(value) is int else value


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
