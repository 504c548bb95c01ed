"""One call of `learn`, from its source to a saved result, whatever ends it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from teamrl.core.errors import InputError, warn
from teamrl.core.threads import free_cores
from teamrl.envs import limits
from teamrl.envs.simulators.making import GAMES, make_env
from teamrl.learning import logs, spaces
from teamrl.learning.experience import Experience
from teamrl.learning.fitting import Fit
from teamrl.learning.folder import LearningFolder, stored_of
from teamrl.learning.learner import Learner, Round
from teamrl.learning.learnt import FINISHED, INTERRUPTED, Learnt
from teamrl.learning.returns import OutOfRange
from teamrl.learning.storing import Stored
from teamrl.learning.task import Contradiction, Task
from teamrl.learning.verdict import verdict
from teamrl.solvers.progress_bar import bar


def is_log(env: Any) -> bool:
    return isinstance(env, os.PathLike) or (isinstance(env, str) and not env.startswith(GAMES))


@dataclass
class Run:
    """The fields are the arguments of `learn`."""

    task: Task
    steps: int
    check_episodes: int
    seed: int
    progress: bool
    callback: Callable[[Round], Any] | None
    folder: LearningFolder | None

    def __post_init__(self) -> None:
        self.steps = limits.whole(self.steps, "steps")
        self.check_episodes = limits.whole(self.check_episodes, "check_episodes", 0)
        self.seed = limits.whole(self.seed, "seed", 0)
        self._bar: Any = None

    def on(self, env: Any, options: dict[str, Any], resume: Learnt | bool) -> Learnt:
        if is_log(env):
            if resume is not False:
                raise InputError("A log is read whole, so there is nothing to resume.")
            experience, self.task, assumed = logs.read(_log(env), self.task, options)
            learner = self._learner(Stored(experience, [], ""))
            return self._concluded(
                verdict(learner, learner.fitter.final(), None, FINISHED, assumed)
            )
        with _opened(env, options) as simulator, free_cores(transitions=0):
            learner = self._learner(self._earlier(simulator, resume))
            try:
                learnt = self._learnt(learner, simulator)
            except BaseException as error:
                learnt = self._rescued(learner, error)
            return self._concluded(learnt)

    def _learner(self, stored: Stored) -> Learner:
        """An earlier run's history is kept if it was of the same task."""
        history = list(stored.history) if stored.problem == repr(self.task) else []

        def on_steps(steps: int) -> None:
            self._bar.update(steps - self._bar.n)
            self._checkpoint(learner)

        def on_round(row: Round) -> None:
            self._bar.set_postfix_str(f"{row.observations:,} observations", refresh=False)
            if self.callback is not None:
                self.callback(row)

        learner = Learner(self.task, stored.experience, history, self.seed, on_steps, on_round)
        return learner

    def _earlier(self, env: Any, resume: Learnt | bool) -> Stored:
        actions, marks = spaces.actions_of(env), spaces.marks_of(env)
        stored = stored_of(resume) if isinstance(resume, Learnt) else None
        if resume is True and self.folder is not None:
            stored = self.folder.resumed()
        if stored is None:
            return Stored(Experience(actions, simulator=marks), [], "")
        if stored.experience.exact_start or stored.experience.actions != actions:
            raise InputError("Cannot resume: that run was of a log, or had other actions.")
        experience, task = stored.experience, self.task
        for mark in sorted(marks.keys() & experience.simulator.keys()):
            if marks[mark] != (earlier := experience.simulator[mark]):
                raise InputError(
                    f"Cannot resume: that run's {mark} was {earlier:.80}, and this one's is "
                    f"{marks[mark]:.80}."
                )
        if task.deterministic and experience.contradiction:
            raise InputError(f"Cannot resume: that run refuted this. {experience.contradiction}")
        if experience.clock and experience.clock == task.criterion.horizon:
            raise InputError(
                f"Cannot resume with this horizon: that run's endings on step {experience.clock} "
                "may be the game's clock, and are not told from its others. Start afresh."
            )
        if stored.problem != repr(task):
            warn(
                "The settings are this call's, not the resumed run's, which were: "
                f"{stored.problem}."
            )
        return stored._replace(experience=experience.copied())

    def _learnt(self, learner: Learner, env: Any) -> Learnt:
        done, options = learner.experience.steps, {"leave": False, "disable": not self.progress}
        with bar(
            desc="explore", total=max(self.steps, done), initial=done, unit=" steps", **options
        ) as self._bar:
            learner.explore(env, self.steps)
        self._checkpoint(learner, now=True)
        fit, check = learner.fitter.final(), None
        if self.check_episodes:
            with bar(desc="check", total=self.check_episodes, unit=" episodes", **options) as shown:
                check = learner.check(
                    env, fit, self.check_episodes, lambda n: shown.update(n - shown.n)
                )
        return verdict(learner, fit, check, FINISHED, [])

    def _rescued(self, learner: Learner, error: BaseException) -> Learnt:
        """The run so far after Ctrl-C. Any other error is raised again, and carries that."""
        if not learner.experience.steps:
            raise error
        if isinstance(error, Contradiction):  # which a resumed run is not to forget
            learner.experience.contradiction = str(error)
        elif isinstance(error, OutOfRange):
            learner.experience.strays.append(error.stray)
        self._checkpoint(learner, now=True)
        if isinstance(error, KeyboardInterrupt):
            return verdict(learner, self._any_fit(learner), None, INTERRUPTED, [])
        with suppress(Exception):  # the first error is the one to tell
            if isinstance(error, InputError):  # what failed may well be an assumption
                learner.task = learner.task.voided("the run ended in an error.")
            vars(error)["learnt"] = verdict(learner, self._any_fit(learner), None, INTERRUPTED, [])
        kept = f"saved in {self.folder.path}" if self.folder else "in this error's attribute learnt"
        error.add_note(f"The {learner.experience.steps:,} steps so far are {kept}, to resume from.")
        raise error

    @staticmethod
    def _any_fit(learner: Learner) -> Fit:
        try:
            return learner.fitter.final()
        except (InputError, KeyboardInterrupt):  # a second Ctrl-C asks for the quick one
            return learner.fitter.rough()

    def _checkpoint(self, learner: Learner, now: bool = False) -> None:
        if self.folder is not None and (now or self.folder.due()):
            self.folder.checkpoint(Stored(learner.experience, learner.history, repr(self.task)))

    def _concluded(self, learnt: Learnt) -> Learnt:
        try:
            if self.folder is not None:
                self.folder.write(learnt)
            if self.callback is not None and learnt.status == FINISHED:
                with suppress(KeyboardInterrupt):  # there is nothing left to stop
                    self.callback(learnt.history[-1])
        except Exception as error:
            vars(error)["learnt"] = learnt
            raise
        return learnt


def _log(name: Any) -> Path:
    if not os.path.exists(path := Path(name).expanduser()):
        raise InputError(f"There is no log {name}. For a game by its name, give gym:ID or mo:ID.")
    return path


@contextmanager
def _opened(env: Any, options: dict[str, Any]) -> Iterator[Any]:
    """A game that is made here is closed here."""
    if not isinstance(env, str):
        if options:
            raise InputError("options are for a game that is given by its name, or for a log.")
        yield env
        return
    kind, _, name = env.partition(":")
    if kind == "mo":
        try:
            import mo_gymnasium  # noqa: F401  # which registers its games
        except ImportError as error:
            raise InputError(
                f"{env} needs MO-Gymnasium: pip install 'teamrl[mo]'. ({error})"
            ) from None
    made, notices = make_env(name, options)
    for message in notices:
        warn(message)
    try:
        yield made
    finally:
        made.close()
