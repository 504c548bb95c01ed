"""`teamrl learn`."""

import os
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from teamrl.cli.console import INTERRUPTED, NOT_OPTIMAL, Console
from teamrl.config import code, layers, learning, schema, yamlfile
from teamrl.config.schema import Config
from teamrl.config.words import Word
from teamrl.core.errors import InputError
from teamrl.core.status import Status
from teamrl.core.terminal import printable
from teamrl.envs.building.assign import is_count, is_rule
from teamrl.envs.sources import BUILT_IN
from teamrl.learning.folder import LearningFolder, describe
from teamrl.learning.learn import learn
from teamrl.learning.learnt import FINISHED
from teamrl.runs import files, folder, places


def with_team_names(flags: dict[str, Any]) -> dict[str, Any]:
    """--teams A,B names a vector's entries, unless it is a file, a function or a rule."""
    teams = flags.get("teams")
    if not teams or os.path.exists(teams) or schema.is_code(teams) or is_rule(teams):
        return flags
    if is_count(teams) or ("," not in teams and Path(teams).suffix):
        return flags
    return flags | {"teams": [Word(name.strip(), "--teams") for name in teams.split(",")]}


def run(config: Config, console: Console, *, resume: bool, overwrite: bool, as_json: bool) -> int:
    if config.env.name in BUILT_IN:
        raise InputError(
            "learn needs --env: gym:ID, mo:ID, file.py:function or a log."
            + " A run that was saved from Python does not name its own." * resume
        )
    path = folder.chosen_path(config, suffix="-learnt", latest=resume)
    go_on = f"teamrl learn {shlex.quote(str(path / places.CONFIG))} --resume"
    with LearningFolder.claimed(path, resume or overwrite) as stored, ExitStack() as held:
        if resume:
            _require_same_simulator(config, path)
        settings = {key: value for key, value in config.settings().items() if key != "out"}
        stored.config, stored.seconds = yamlfile.dump(settings).encode(), config.checkpoint_seconds
        try:
            with code.blame(config.code()):
                arguments = learning.arguments(config)
                if config.env.is_code and hasattr(arguments["env"], "close"):
                    held.callback(arguments["env"].close)
                learnt = learn(**arguments, progress=not console.quiet, out=stored, resume=resume)
        except Exception as error:
            if not stored.holds_experience:
                raise
            told = error.args if isinstance(error, InputError) else [f"The run raised {error!r}."]
            saved = "The experience so far is saved. Once that is mended, in the file or by a flag"
            raise InputError(*told, f"{saved}: {go_on}") from None
    console.result(files.to_json(describe(learnt)) if as_json else str(learnt))
    lines = ["", f"Saved in {path}", *[f"To go on: {go_on}"] * (learnt.status != FINISHED)]
    (console.progress if as_json else console.result)("\n".join(map(printable, lines)))
    if learnt.status != FINISHED:
        return INTERRUPTED
    return 0 if learnt.result.status == Status.OPTIMAL else NOT_OPTIMAL


def _require_same_simulator(config: Config, path: Path) -> None:
    """Experience serves any objective and criterion, but only its own simulator and teams."""
    if not (places.is_learnt(path) and (path / places.CONFIG).is_file()):
        return
    before, now = (_simulator(each) for each in (layers.load(path / places.CONFIG), config))
    if before != now:
        raise InputError(
            f"Cannot resume {path}: its environment or its teams were others (see its "
            f"{places.CONFIG}). Start again with --overwrite or another --out."
        )


def _simulator(config: Config) -> list[Any]:
    """A file may have moved."""
    env = config.env
    return [
        Path(env.name).name,
        env.parameters,
        Path(env.teams).name if schema.is_code(env.teams) else env.teams,
    ]
