"""A finished run, read back as a policy. Opening one runs no code that it names."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.config import build, layers
from teamrl.config.schema import Config
from teamrl.core.errors import InputError, Notice
from teamrl.core.model import TeamMDP
from teamrl.core.policy import Policy
from teamrl.runs import fingerprint, places, policyfile, records


class SavedPolicy(Policy):
    """The policy of a run, as `load_run` returns it.

    `sample` and `probabilities` speak in the user's names, as policy.csv does. `predict`, or
    calling the policy, maps a state's index to an action's index, as the simulators want.

    Under a horizon each call needs `step`: the time gone by, from 0, as the simulators give it in
    `info["step"]`. Other policies take it and are the same at every step.

    Attributes:
        mdp: the model.
        table: the (S, A) probabilities, or under a horizon (H, S, A).
        result: the content of result.json.
    """

    def __init__(
        self, mdp: TeamMDP, table: np.ndarray, result: dict[str, Any], seed: int | None = None
    ) -> None:
        super().__init__(mdp, table, np.random.default_rng(seed))
        self.result = result

    def __repr__(self) -> str:
        whose = "all teams" if self._team is None else f"team {self.mdp.team_names[self._team]!r}"
        return f"SavedPolicy({whose}, {len(self.states)} states, {self.result['status']})"


def load_run(path: str | os.PathLike[str], *, seed: int | None = None) -> Any:
    """The policy in a run folder. No code that the run names is run.

    Args:
        path: the folder.
        seed: makes its samples repeatable.

    Returns:
        A `SavedPolicy`, or for a folder of `learn` what that returned.

    Raises:
        InputError: if the folder holds no finished run, or its model has changed.

    Example:
        >>> load_run("results/runs/patrol", seed=0).sample("Ferry")  # doctest: +SKIP
    """
    if places.is_learnt(folder := Path(path).expanduser()):
        from teamrl.learning.folder import load  # a layer above, as pyproject.toml allows here

        return load(folder, seed)
    return open_run(folder, seed)[0]


def open_run(path: Path, seed: int | None = None) -> tuple[SavedPolicy, Config]:
    places.refuse_learnt(path)
    while True:  # a reader takes no lock, so it starts again if a result came in meanwhile
        version = _version(path)
        try:
            place = places.RunFiles(path).readable()
            result, config = read_run(place)
            mdp = build.model(config.env)
            table = policyfile.read(place / places.POLICY, mdp)
        except (InputError, OSError):
            if _version(path) == version:
                raise
        else:
            if _version(path) == version:
                check_model(path, mdp, result)
                return SavedPolicy(mdp, table, result, seed), config


def _version(path: Path) -> tuple[Path, bytes | None]:
    place = places.RunFiles(path).current()
    try:
        return place, (place / places.RESULT).read_bytes()
    except OSError:
        return place, None


def read_run(path: Path) -> tuple[dict[str, Any], Config]:
    """The content of result.json and of config.yaml."""
    if not os.path.isfile(path / places.RESULT):
        if os.path.isfile(path / places.CHECKPOINT):
            raise InputError(
                f"The run in {path} has no result yet. If it was stopped, finish it with: "
                f"teamrl train {path / places.CONFIG} --resume"
            )
        missing = f"it has no {places.RESULT}" if os.path.isdir(path) else "there is no such folder"
        raise InputError(f"{path} is not a run folder: {missing}.")
    return records.read(path / places.RESULT), layers.load(path / places.CONFIG)


def check_model(path: Path, mdp: TeamMDP, result: dict[str, Any]) -> None:
    if fingerprint.of_model(mdp) != result["fingerprint"]["model"]:
        warnings.warn(
            f"The model in {path} is not the one that was trained, so the certificate in "
            f"{places.RESULT} does not apply to it.",
            Notice,
            stacklevel=4,
        )
