"""A finished run, read back as a policy. Opening one runs no code that it names."""

import copy
import os
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np

from teamrl.config import build, layers
from teamrl.config.schema import Config
from teamrl.core import acting
from teamrl.core.errors import InputError, Notice, unknown
from teamrl.core.model import TeamMDP
from teamrl.runs import fingerprint, places, policyfile, records


class SavedPolicy:
    """The policy of a run. docs/runs.md shows it in use.

    `sample` and `probabilities` speak in the user's names, as policy.csv does. Calling the policy
    maps a state's index to an action's index, as the simulators want. `mdp` is the model, `table`
    the (S, A) probabilities and `result` the content of result.json.

    Under a horizon the table is (H, S, A), and each call needs `step`: the time gone by, from 0, as
    the simulators give it in `info["step"]`. Other policies take it and are the same at every step.
    """

    def __init__(
        self, mdp: TeamMDP, table: np.ndarray, result: dict[str, Any], seed: int | None = None
    ) -> None:
        self.mdp, self.table, self.result = mdp, table, result
        self._rng = np.random.default_rng(seed)
        self._index = {str(name): state for state, name in enumerate(mdp.state_names)}
        self._team: int | None = None

    def __repr__(self) -> str:
        whose = "all teams" if self._team is None else f"team {self.mdp.team_names[self._team]!r}"
        return f"SavedPolicy({whose}, {len(self.states)} states, {self.result['status']})"

    def __call__(self, observation: Any, step: int | None = None) -> int:
        """Sample the index of an action for the state with this index."""
        if isinstance(observation, str) or not 0 <= observation < self.mdp.n_states:
            raise InputError(
                f"{observation!r} is not the index of one of the {self.mdp.n_states} states. "
                "For a state's name use policy.sample(name)."
            )
        return int(self._rng.choice(self.mdp.n_actions, p=self._row(int(observation), step)))

    @property
    def states(self) -> list[Any]:
        """The names of the states in which this policy acts."""
        own = ~self.mdp.terminal if self._team is None else self.mdp.teams == self._team
        return [self.mdp.state_names[state] for state in np.flatnonzero(own).tolist()]

    def sample(self, state: Any, step: int | None = None) -> Any:
        """Sample an action, by name, for the state with this name."""
        index = self._find(state)
        return self.mdp.action_label(index, self(index, step))

    def probabilities(self, state: Any, step: int | None = None) -> dict[Any, float]:
        """The actions that the policy takes in the state with this name, with their chances."""
        index = self._find(state)
        row = self._row(index, step)
        used = np.flatnonzero(row).tolist()
        return {self.mdp.action_label(index, action): float(row[action]) for action in used}

    def team(self, name: Any) -> Self:
        """One team's part, which acts in that team's states and refuses the others."""
        if self.mdp.membership.shares_states:
            raise InputError("These teams share the states, so no team has its own part to play.")
        part = copy.copy(self)
        part._team = build.team_index(self.mdp, name)
        part._rng = self._rng.spawn(1)[0]
        return part

    def _find(self, state: Any) -> int:
        if self.mdp.grouped and self._team is not None and str(state) not in self._index:
            state = (self.mdp.team_names[self._team], state)
        if str(state) not in self._index:
            raise unknown("state", state, self._index)
        return self._index[str(state)]

    def _row(self, state: int, step: Any) -> np.ndarray:
        if self._team is not None and self.mdp.teams[state] != self._team:
            raise InputError(
                f"State {self.mdp.state_names[state]!r} does not belong to team "
                f"{self.mdp.team_names[self._team]!r}."
            )
        # No default: the first step's choices, made all shift long, are not the certified policy.
        return acting.at_step(self.table, step)[state]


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
