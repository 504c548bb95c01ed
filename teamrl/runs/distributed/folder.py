"""The run folder of several ranks. It is the one that a single process writes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from teamrl import envs
from teamrl.config import build
from teamrl.config.build import ObjectiveArguments
from teamrl.config.schema import TABLES, Config, Env
from teamrl.core.model import TeamMDP
from teamrl.distributed import sources
from teamrl.distributed.group import current
from teamrl.distributed.shard import Shard
from teamrl.runs import places, policyfile, saved, visitsfile
from teamrl.runs.distributed import sketches
from teamrl.runs.distributed.checkpoint_file import SharedCheckpoint
from teamrl.runs.folder import RunFolder
from teamrl.runs.saved import SavedPolicy
from teamrl.solvers.result import Result
from teamrl.solvers.solve import check_distributed


class SharedFolder(RunFolder):
    """All ranks make the same calls. `whole` is the model, if it was read whole and then cut."""

    mdp: Shard

    def __init__(self, path: Path, config: Config, mdp: Shard, whole: TeamMDP | None) -> None:
        super().__init__(path, config, mdp)
        mdp.ranks.require_same("their settings", self.prints)
        file, seconds = self.checkpoints.path, self.checkpoints.seconds
        self.checkpoints = SharedCheckpoint(file, self.prints, seconds, mdp)
        self._whole = whole if mdp.ranks.index == 0 else None

    def pictured(self, result: Result) -> tuple[TeamMDP, Result]:
        from teamrl.runs.reports.report import drawn_sizes

        occupancy = result.occupancy.cpu().numpy()
        network = sketches.linked(self.mdp, occupancy, *drawn_sizes(self.mdp))
        if network is None:
            return self.mdp, result
        visits = self.mdp.collect(result.occupancy.sum(1, keepdim=True))
        return network, replace(result, occupancy=visits)

    def _read_model(self, env: Env) -> TeamMDP:
        return _model(env)[0]

    def _named(self) -> TeamMDP:
        return sketches.labelled(self.mdp)

    def _save_model(self, needed: bool) -> None:
        whole, self._whole = self._whole, None
        if self.model_name != places.MODEL:
            super()._save_model(needed)
        elif needed:
            with self.ranks.agreed():
                if whole is not None:
                    envs.save(whole, self._home / places.MODEL)

    def _write_policy(self, path: Path, policy: np.ndarray) -> None:
        self._write_rows(path, policyfile, policy)

    def _write_visits(self, path: Path, occupancy: np.ndarray) -> None:
        self._write_rows(path, visitsfile, occupancy)

    def _write_rows(self, path: Path, kind: Any, table: np.ndarray) -> None:
        """`kind` is the file's module, with its `rows` and its `HEADER`."""
        batches = self._in_order(kind, table)
        with self.ranks.agreed():
            try:
                if self.ranks.index == 0:
                    policyfile.write_rows(path, batches, kind.HEADER)
            finally:
                for _ in batches:  # the others send, and rank 0 keeps in step if its disk fails
                    pass

    def _in_order(self, kind: Any, table: np.ndarray) -> Iterator[bytes]:
        """On rank 0, all ranks' rows in the order of the states. All format theirs at once."""
        shard, ranks = self.mdp, self.mdp.ranks
        size = ranks.states(shard.n_states)
        cuts = np.searchsorted(shard.states, range(0, size + policyfile.BATCH, policyfile.BATCH))
        batches = []
        for own in map(slice, cuts[:-1], cuts[1:]):
            states, rows = kind.rows(shard, table, own)
            texts = list(map(policyfile.encode, rows))
            lengths = np.fromiter(map(len, texts), np.int32, len(texts))
            batches.append(
                (shard.states[states], lengths, np.frombuffer(b"".join(texts), np.uint8))
            )
        for batch in batches:
            states, lengths, text = (np.concatenate(ranks.to_first(part)) for part in batch)
            if (np.diff(states) < 0).any():
                text = text[np.argsort(np.repeat(states, lengths), kind="stable")]
            yield text.tobytes()


def prepare(path: Path, config: Config) -> tuple[RunFolder, ObjectiveArguments]:
    """This rank's share of the run that `config` describes."""
    check_distributed(config.solver.name, config.shared)
    shard, whole = _model(config.env)
    tables = any(entry.budget for entry in config.constraints) or any(
        entry.name in TABLES for entry in config.utility
    )
    shard.ranks.require_same("their settings", tables)
    named = whole or (sketches.labelled(shard) if tables else shard)
    with shard.ranks.agreed():
        objective = build.objective(config, named)
    return SharedFolder(path, config, shard, whole), objective


def open_run(path: Path) -> tuple[Shard, SavedPolicy, Config]:
    """A finished run. The policy is whole, and its model has the names but not P."""
    path = Path(current().first(lambda: str(places.RunFiles(path).readable())))
    with current().agreed():
        result, config = saved.read_run(path)
    shard, whole = _model(config.env)
    saved.check_model(path, shard, result)
    named = whole or sketches.labelled(shard)
    with shard.ranks.agreed():
        table = policyfile.read(path / places.POLICY, named)
    return shard, SavedPolicy(named, table, result), config


def _model(env: Env) -> tuple[Shard, TeamMDP | None]:
    read = sources.read(*build.source(env))
    shard = sources.split(read)
    assert isinstance(shard, Shard)
    return shard, None if shard is read else read
