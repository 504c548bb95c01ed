"""All that has been seen of a simulator: its observations, and how often each outcome came."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from teamrl.core import names
from teamrl.core.programs import graphs

END = -1  # in place of the next state
_BY_OUTCOME = ("pair", "next", "reward", "count")


class Seen(NamedTuple):
    """A state: an observation's key, the indices of the actions allowed there, and its team."""

    key: Hashable
    allowed: tuple[int, ...]
    team: Any


class Outcome(NamedTuple):
    """`late` marks a horizon's last step, which shows a reward but not what would have followed.

    The game may have ended there only by a clock of its own.
    """

    state: int
    action: int
    next: int
    reward: tuple[float, ...]
    late: bool = False


class Stray(NamedTuple):
    """A team's return that was outside its range, up to a cut at the discount `tail`, or 0."""

    criterion: str
    team: str
    earned: float
    tail: float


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
    horizon: int | None = None  # of the task, which decides where a late outcome can serve
    simulator: dict[str, str] = field(default_factory=dict)  # what tells it from another
    contradiction: str = ""  # the error that showed the simulator not to be deterministic
    # The latest step on which an episode terminated, short of a horizon, and on which one did not.
    last_ending: int = 0
    last_going: int = 0
    strays: list[Stray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._table = np.zeros((0, 0))  # the outcomes so far as rows, to convert each only once

    @property
    def steps(self) -> int:
        return sum(self.counts)

    @property
    def clock(self) -> int | None:
        """The step that no episode outlasted, if those that got there terminated."""
        return self.last_ending if self.last_ending > self.last_going else None

    def add(self, outcome: Outcome) -> int:
        """Number an outcome that is new, with a count of 0."""
        if len(self.counts) == len(self.outcomes):
            self.counts.append(0)
        self.outcomes.append(outcome)
        return len(self.outcomes) - 1

    def copied(self) -> "Experience":
        other = copy.copy(self)
        for name in ("states", "outcomes", "counts", "starts", "strays"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def table(self) -> np.ndarray:
        """A row for each outcome: its state, action, next state, lateness and reward."""
        if fresh := self.outcomes[len(self._table) :]:
            rows = np.array([(o.state, o.action, o.next, o.late, *o.reward) for o in fresh], float)
            self._table = np.concatenate([self._table, rows]) if len(self._table) else rows
        return self._table

    def tally(self) -> "Tally":
        """It needs at least one step, and has no outcome if all are late ones that cannot serve."""
        table = self.table()
        counts = np.array(self.counts[: len(table)], float)
        table, counts = table[counts > 0], counts[counts > 0]
        state, action, later = table[:, :3].T.astype(np.int64)
        size, count = len(self.states), len(self.actions)
        allowed = np.ones((size, count), bool)
        for k, seen in enumerate(self.states):
            if len(seen.allowed) < count:
                allowed[k] = False
                allowed[k, seen.allowed] = True
        teams, team_names = self.teams()
        starts = np.bincount(list(self.starts), list(self.starts.values()), size)
        pair, late = state * count + action, table[:, 3] > 0
        streams, used = len(np.unique(2 * pair + late)), ~late
        if late.any() and self.horizon is not None:
            # A late outcome serves only where nothing can follow, and no other is known.
            last = _distances(state, later, starts)[state] >= self.horizon - 1
            used |= last & ~np.isin(pair, pair[~late])
        outcomes = (pair, later, table[:, 4:], counts)
        every = Tally(*outcomes, allowed, starts, self.exact_start, teams, team_names, streams)
        spare = every.only(~used) if self.horizon is not None and not used.all() else None
        return replace(every.only(used), spare=spare)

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
    streams: int  # of samples: one for each pair that was tried, and one more if also late
    spare: "Tally | None" = None  # the late outcomes that are not among these

    def only(self, chosen: np.ndarray) -> "Tally":
        """With some of the outcomes."""
        return replace(self, **{name: getattr(self, name)[chosen] for name in _BY_OUTCOME})

    def with_spare(self, tried_too: bool) -> "Tally":
        """With the spare outcomes as endings: all, or only those of untried pairs."""
        if self.spare is None:
            return self
        more = self.spare.only(tried_too | (self.visits[self.spare.pair] == 0))
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(more, name)]) for name in _BY_OUTCOME
        }
        return replace(self, **joined, spare=None)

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
        away = _distances(self.pair // self.allowed.shape[1], self.next, self.starts)
        return float(away[self.untried.any(1)].min(initial=np.inf))


def _distances(states: np.ndarray, later: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The fewest of these moves from a start to each state."""
    goes_on, size = later != END, len(starts)
    links = (np.ones(goes_on.sum()), (states[goes_on], later[goes_on]))
    return graphs.distances(sp.csr_array(links, (size, size)), starts > 0)
