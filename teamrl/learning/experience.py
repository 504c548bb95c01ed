"""All that has been seen of a simulator: its observations, and how often each outcome came."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core import names
from teamrl.core.programs import graphs

END = -1  # in place of the next state
# A game has a clock if a pair ended so often on the horizon's last step and went on so often
# before it, and never the other way round. With no clock, that has a chance under 1e-9.
CLOCK_EVIDENCE = 15


class Seen(NamedTuple):
    """A state: an observation's key, the indices of the actions allowed there, and its team.

    One that was seen only at a `late` ending has no actions yet, and borrows a team.
    """

    key: Hashable
    allowed: tuple[int, ...]
    team: Any


class Outcome(NamedTuple):
    """`late` marks an ending on a horizon's last step, which may be only the game's own clock."""

    state: int
    action: int
    next: int
    reward: tuple[float, ...]
    late: bool = False


@dataclass
class Experience:
    """States and outcomes are numbered as they come.

    Each change is one append or one addition, so Ctrl-C at any moment leaves it whole.
    """

    actions: list[Any]
    states: list[Seen] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # it may run ahead of `outcomes`, with a 0
    starts: dict[int, float] = field(default_factory=dict)  # episodes, by their first state
    exact_start: bool = False  # whether `starts` are given probabilities, as for a log
    vector_names: list[Any] | None = None  # the teams of a reward that is a vector
    outlasted: bool = False  # whether an episode has reached the horizon without an ending
    simulator: dict[str, str] = field(default_factory=dict)  # what tells it from another
    refuted: dict[str, str] = field(default_factory=dict)  # the error, by the user's assumption

    def __post_init__(self) -> None:
        self._table = np.zeros((0, 0))  # the outcomes so far as rows, to convert each only once

    @property
    def steps(self) -> int:
        return sum(self.counts)

    def add(self, outcome: Outcome) -> int:
        """Number an outcome that is new, with a count of 0."""
        if len(self.counts) == len(self.outcomes):
            self.counts.append(0)
        self.outcomes.append(outcome)
        return len(self.outcomes) - 1

    def copied(self) -> "Experience":
        other = copy.copy(self)
        for name in ("states", "outcomes", "counts", "starts", "refuted"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def table(self) -> np.ndarray:
        """A row for each outcome: its state, action, next state, lateness and reward."""
        if fresh := self.outcomes[len(self._table) :]:
            rows = np.array([(o.state, o.action, o.next, o.late, *o.reward) for o in fresh], float)
            self._table = np.concatenate([self._table, rows]) if len(self._table) else rows
        return self._table

    def tally(self) -> "Tally":
        """It needs at least one step."""
        table = self.table()
        counts = np.array(self.counts[: len(table)], float)
        table, counts = table[counts > 0], counts[counts > 0]
        state, action, later = table[:, :3].T.astype(np.int64)
        size, count, late = len(self.states), len(self.actions), table[:, 3] > 0
        clocked = bool(late.any()) and not (self.outlasted or (later == END).any())
        if clocked:
            each = (np.bincount(state * count + action, counts * kind) for kind in (late, ~late))
            clocked = bool(np.minimum(*each).max() >= CLOCK_EVIDENCE)
        if not clocked:
            later[late] = END
        allowed = np.ones((size, count), bool)
        for k, seen in enumerate(self.states):
            if 0 < len(seen.allowed) < count:
                allowed[k] = False
                allowed[k, seen.allowed] = True
        teams, team_names = self.teams()
        starts = np.bincount(list(self.starts), list(self.starts.values()), size)
        outcomes = (state * count + action, later, table[:, 4:], counts)
        return Tally(*outcomes, allowed, starts, self.exact_start, teams, team_names, clocked)

    def teams(self) -> tuple[np.ndarray | None, list[Any]]:
        """Each state's team as an index, or None under a vector reward; and the teams' names."""
        if self.vector_names is not None:
            return None, self.vector_names
        found = list(names.by_name({seen.team: None for seen in self.states}, "team"))
        index = {name: k for k, name in enumerate(found)}
        return np.array([index[seen.team] for seen in self.states]), found


@dataclass(frozen=True)
class Tally:
    """Experience at one moment, as arrays. The first four have an entry for each outcome."""

    pair: np.ndarray  # state · A + action
    next: np.ndarray
    reward: np.ndarray  # a column for each team if `teams` is None, and else one
    count: np.ndarray
    allowed: np.ndarray  # (S, A)
    starts: np.ndarray  # (S,)
    exact_start: bool
    teams: np.ndarray | None
    team_names: list[Any]
    clocked: bool  # whether endings on a horizon's last step were taken for the game's clock

    @cached_property
    def visits(self) -> np.ndarray:
        """Of each of the S·A pairs."""
        return np.bincount(self.pair, self.count, self.allowed.size)

    @cached_property
    def untried(self) -> np.ndarray:
        """(S, A)."""
        return self.allowed & (self.visits == 0).reshape(self.allowed.shape)

    @cached_property
    def moves(self) -> sp.csr_array:
        """(S·A, S + 1) frequencies, whose last column is the end."""
        size, chances = len(self.allowed), self.count / self.visits[self.pair]
        places = (self.pair, np.where(self.next == END, size, self.next))
        return sp.csr_array((chances, places), (self.allowed.size, size + 1))

    def mean(self, amounts: np.ndarray) -> np.ndarray:
        """Of an amount for each outcome, in each pair; 0 where there is none."""
        totals = np.bincount(self.pair, amounts * self.count, self.allowed.size)
        return totals / self.visits.clip(1)

    def weights_of(self, weights: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """What weights on the teams put on each column of `reward`, at these pairs."""
        if self.teams is None:
            return weights[None]
        return weights[self.teams[pairs // self.allowed.shape[1]], None]

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Each outcome's reward under weights on the teams."""
        return (self.reward * self.weights_of(weights, self.pair)).sum(1)

    def steps_to_untried(self) -> float:
        """The fewest moves, of those seen, from a start to a state with an untried action."""
        size, actions = self.allowed.shape
        goes_on = self.next != END
        links = (self.count[goes_on], (self.pair[goes_on] // actions, self.next[goes_on]))
        away = graphs.distances(sp.csr_array(links, (size, size)), self.starts > 0)
        return float(away[self.untried.any(1)].min(initial=np.inf))
