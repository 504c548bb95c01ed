"""The team MDP. Input is checked here, once; everything further in trusts it."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from teamrl.core import arrays, copies, groups, names
from teamrl.core.criterion import LONGEST, Criterion
from teamrl.core.errors import InputError, warn
from teamrl.core.linalg.sparse import to_torch
from teamrl.core.membership import Membership
from teamrl.core.ranks import Ranks
from teamrl.core.reachable import Reachable, restrict, search

FLOAT_ROUNDING = 1e-5  # a row this close to 1 was summed in float32: renormalise in silence
TYPED_ROUNDING = 0.0101  # 0.33, 0.33, 0.33 and the like: renormalise, with a notice
WHOLE_ROUNDING = 1e-12  # a duration of 3 × 0.1 / 0.1 takes three steps
EXACT_SUM = 1e-14  # a sum this close to 1 is left alone, so that a saved model loads bit for bit

_TEAMS_TWICE = (
    "teams splits the states among teams, but this model has a reward for each team, so its teams "
    "share all the states. Leave out teams, or give a single reward."
)


class TeamMDP:
    """An MDP with S states and A actions, whose states are split into teams or shared by them.

    Arrays may be NumPy, SciPy sparse or torch values or nested lists; they are copied.

    Args:
        transitions: P, of shape (S, A, S), (A, S, S) or (S·A, S), or a list of A (S, S) matrices.
        rewards: (S, A), (S,), or the shape of P for a reward on each move. −inf forbids an action.
            A dict of these, by team name, makes teams that share all the states.
        teams: a label for each state. By default all are in one team. Not with a dict of rewards.
        discount: γ, in [0, 1]. At 1 a return is the total until the episode ends, over the policies
            that end it with probability 1.
        horizon: a return is the total over this many steps. The discount is then 1 unless given.
        average: a return is the long-run reward a step, in place of a discount.
        durations: (S, A), how long each action takes. It pays at its start, and the discount and
            the average are per unit of time. Under a horizon they are rounded up to whole steps.
        initial: the start distribution, by default uniform on the states that are not terminal.
        available: an (S, A) mask. A row of P that is all 0 is unavailable too.
        terminal: a mask or the indices of states that end an episode. They are in no team.
        layout: "state-first" or "action-first", for a P whose shape does not tell.
        state_names, action_names: what files and messages call them; by default their indices.

    Raises:
        InputError: naming the state and the action at fault. docs/models.md lists the checks.

    Example:
        >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
        >>> TeamMDP([stay, swap], [1, 2], ["a", "b"], discount=0.9, layout="action-first")
        TeamMDP(2 states, 2 actions, 2 teams, 4 transitions, discount 0.9)

    The attributes are read-only host arrays:

    - `transitions`: (S·A, S) CSR with P(·|s,a) in row s·A + a, empty where a is unavailable.
    - `rewards`, `available`: (S, A). `initial` (ξ), `terminal`: (S,).
    - `team_rewards`: (teams, S, A) if the teams share the states, and else None. `rewards` is then
      their total, and `teams` is 0 in every state that is not terminal.
    - `shares`: of a model from `by_start`, each group's share of the starts, and else None.
    - `discount`, `horizon`, `average`; `durations`: (S, A), or None.
    - `teams`: (S,), each state's index into `team_names`, or −1 for a terminal state.
    - `actions_are_links`: whether action k means "take the state's k-th link" (`action_label`).
    - `positions`: (S, 2) places in a plane, for districts and the map, or None.
    - `notices`: what was repaired or assumed in making the model.
    """

    positions: np.ndarray | None = None
    reading: tuple[tuple[str, str], ...] = ()  # what its source was understood to say, by topic
    ranks: Ranks = Ranks()
    discount: float
    horizon: int | None = None
    average = False
    durations: np.ndarray | None = None
    team_rewards: np.ndarray | None = None
    grouped = False  # whether each team is a group of `by_start`, with its own copy of the states

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        teams: Any = None,
        *,
        discount: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        durations: Any = None,
        initial: Any = None,
        available: Any = None,
        terminal: Any = None,
        layout: str | None = None,
        state_names: Sequence[Hashable] | None = None,
        action_names: Sequence[Hashable] | None = None,
    ) -> None:
        criterion = Criterion.checked(discount, horizon, average, durations is not None)
        if isinstance(rewards, Mapping) and teams is not None:
            raise InputError(_TEAMS_TWICE)
        self.notices: list[str] = []
        self.actions_are_links = False
        owned = isinstance(transitions, Owned)
        given = transitions.matrix if owned else arrays.numbers(transitions, "transitions")
        if layout is None and arrays.is_cube(given.shape) and arrays.is_matrix_list(transitions):
            layout = "action-first"
            self.notice(
                "There are as many actions as states, so the list of transitions is taken as one "
                "(S, S) matrix for each action. Say so with layout='action-first', or pass "
                "layout='state-first' if it holds one (A, S) matrix for each state."
            )
        layout = arrays.layout_of(given.shape, layout)
        matrix = arrays.pair_rows(given, layout, "transitions", copy=not owned)
        self.n_states: int = matrix.shape[1]
        self.n_actions: int = matrix.shape[0] // self.n_states
        self.state_names = names.checked(state_names, "state_names", self.n_states)
        self.action_names = names.checked(action_names, "action_names", self.n_actions)

        self.terminal = self._terminal(terminal)
        allowed = self._mask(available) & ~self.terminal[:, None]
        matrix = self._probabilities(_keep_rows(matrix, allowed))
        each = names.by_name(rewards, "team") if isinstance(rewards, Mapping) else {None: rewards}
        self._set_rewards(
            {
                team: self._rewards(own, team, matrix, given.shape, layout)
                for team, own in each.items()
            },
            matrix,
        )
        self.transitions = self._absorb(_keep_rows(matrix, self.available))
        self.initial = self._initial(initial)
        self._set_teams(teams)
        if self.team_rewards is not None:
            self.team_names, self.n_teams = list(each), len(each)
        self._set_criterion(criterion, durations)
        for array in (self.rewards, self.available, self.initial, self.terminal, self.teams):
            array.flags.writeable = False

    def __repr__(self) -> str:
        kind = (
            "groups"
            if self.grouped
            else "teams" + " that share them" * self.membership.shares_states
        )
        return (
            f"TeamMDP({self.n_states} states, {self.n_actions} actions, {self.n_teams} {kind}, "
            f"{self.transitions.nnz} transitions, {self.criterion})"
        )

    @property
    def shares(self) -> np.ndarray | None:
        """Of a model from `by_start`: each group's share of the starts."""
        return self.initial.reshape(self.n_teams, -1).sum(1) if self.grouped else None

    # The next five are for teamrl's own use. A `distributed.Shard` has its own `ranks`,
    # `all_state_names` and `reachable`, so that other code need not ask which kind of model it has.

    @property
    def all_state_names(self) -> Sequence[Any]:
        """The names of the states of all ranks."""
        return self.state_names

    def reachable(self) -> Reachable:
        """This rank's share of what some policy reaches. All ranks call it together."""
        starts = self.initial > 0
        kept = search(self.transitions, starts) if self.discount else starts
        return restrict(self.transitions, self.available, kept, self.ranks)

    @property
    def criterion(self) -> Criterion:
        """When rewards count."""
        return Criterion(self.discount, self.horizon, self.average, self.durations is not None)

    @property
    def membership(self) -> Membership:
        """Who earns them."""
        return Membership(self.teams, self.n_teams, self.rewards, self.team_rewards, self.shares)

    def require_divisible(
        self, who: str = "Several ranks", advice: str = "Use one process."
    ) -> None:
        """Refuse a model that cannot be cut into each team's own rows."""
        self.criterion.require_plain(who, advice)
        if self.team_rewards is not None or self.grouped:
            kind = "are groups by their start" if self.grouped else "share the states"
            raise InputError(f"{who} cannot serve teams that {kind}. {advice}")

    def notice(self, message: str) -> None:
        """Warn now, and keep the message for the summary and the report of every run."""
        self.notices.append(message)
        warn(message)

    def place(self, positions: Any) -> None:
        """Give the states (S, 2) positions, east and north in one unit. They change no policy."""
        points = arrays.finite(positions, "positions")
        if points.shape != (self.n_states, 2):
            raise InputError(
                f"positions have shape {points.shape}; expected (S, 2) = {(self.n_states, 2)}."
            )
        points.flags.writeable = False
        self.positions = points

    def replace(
        self,
        *,
        teams: Any = None,
        initial: Any = None,
        discount: float | None = None,
        horizon: int | None = None,
        average: bool | None = None,
        durations: Any = None,
    ) -> "TeamMDP":
        """This model with other teams, start or criterion. The transitions are shared.

        A `discount`, a `horizon` or `average` states the criterion afresh, as in the constructor.
        The durations stay, unless others are given. Teams that share the states cannot be replaced.
        """
        if teams is not None and self.team_rewards is not None:
            raise InputError(_TEAMS_TWICE)
        other = copy.copy(self)
        other.notices = list(self.notices)
        afresh = discount is not None or horizon is not None or average not in (None, self.average)
        if afresh or durations is not None:
            if not afresh:
                discount, horizon, average = self.discount, self.horizon, self.average
            timed = durations is not None or self.durations is not None
            outdated = self._unused_time()
            other.notices = [text for text in self.notices if text != outdated]
            other._set_criterion(
                Criterion.checked(discount, horizon, average or False, timed), durations
            )
        if initial is not None:
            other.initial = other._initial(initial)
        if teams is not None:
            other._set_teams(teams)
        if (shares := other.shares) is not None and not shares.all():
            raise InputError(f"Group {self.team_names[shares.argmin()]!r} would start nowhere.")
        other.initial.flags.writeable = other.teams.flags.writeable = False
        return other

    def by_start(self, starts: Mapping[Any, Any], shares: Any = None) -> "TeamMDP":
        """A model whose teams are groups that start in different places, and earn every reward.

        Each group gets its own copy of the states, named (group, state), so the policy may depend
        on the group. A utility sees the occupancy of one member, and a linear one is a member's
        expected return. A budget sees the whole population's, and so limits the mean spending.
        Its cost may be given on this model's states or on the new one's.

        Args:
            starts: each group's start distribution by its name, as (S,) or as a dict by state.
            shares: the groups' sizes in any unit, as a dict by name or a list in the order of
                `starts`. By default they are equal.

        Raises:
            InputError: naming the group at fault, or if this model has a reward for each team.

        Example:
            >>> ward = TeamMDP([[0, 1], [0, 1]], [0, 1], discount=0.5, state_names=["ill", "well"])
            >>> both = ward.by_start({"severe": {"ill": 1}, "mild": {"well": 1}})
            >>> both.team_names, teamrl.solve(both).team_utilities.round().tolist()
            (['mild', 'severe'], [2.0, 1.0])
        """
        if self.team_rewards is not None:
            raise InputError(
                "Groups by start need one reward, and this model has one for each team. Choose "
                "one, as with --columns reward=TITLE."
            )
        if self.grouped or self.ranks.count > 1:
            raise InputError("This model has groups already, or is one rank's share of a model.")
        ordered, initial = names.by_name(starts, "group"), []
        for (name, start), share in zip(
            ordered.items(), groups.shares(starts, shares), strict=True
        ):
            try:
                initial.append(share * self._initial(groups.start(start, self.state_names)))
            except InputError as error:
                raise InputError(f"The start of group {name!r}: {error}") from None
            if not initial[-1][~self.terminal].any():
                raise InputError(f"Group {name!r} starts only in terminal states.")
        other = copies.side_by_side(self, np.concatenate(initial))
        other.state_names = [(name, state) for name in ordered for state in self.state_names]
        other.team_names, other.grouped = list(ordered), True
        return other

    def step_counts(self) -> np.ndarray:
        """(S, A): the whole steps that each action takes under a horizon."""
        if self.durations is None:
            return np.ones(self.available.shape, np.int64)
        steps = np.ceil(np.minimum(self.durations, LONGEST) * (1 - WHOLE_ROUNDING))
        return steps.astype(np.int64)

    def action_label(self, state: int, action: int) -> Any:
        """What to call an action in one state (both indices): its name, or where its link leads."""
        if not (self.actions_are_links and self.available[state, action]):
            return self.action_names[action]
        row = int(state) * self.n_actions + int(action)
        first, last = self.transitions.indptr[row : row + 2]
        ends = self.transitions.indices[first:last].tolist()
        head = self.state_names[next((end for end in ends if end != state), state)]
        return f"to {head[1] if self.grouped else head}"

    def team_states(self) -> list[np.ndarray]:
        """Each team's state indices, ascending, in the order of `team_names`.

        Teams that share the states have them all.
        """
        return self.membership.states()

    def flow_blocks(self) -> list[Tensor]:
        """The CSR tensors A_i with Σ A_i μ_i = ξ, for μ_i = μ[team_states()[i]].flatten().

        Terminal states, if there are any, make one more block after the teams'.
        """
        self.require_divisible("flow_blocks", "Use teamrl.solve.")
        pairs = np.flatnonzero(self.available)
        leaving = (np.ones(len(pairs)), (pairs, pairs // self.n_actions))
        flow = sp.csr_array(leaving, self.transitions.shape) - self.discount * self.transitions
        blocks = self.team_states() + [np.flatnonzero(self.terminal)] * bool(self.terminal.any())
        actions = np.arange(self.n_actions)
        return [to_torch(flow[(s[:, None] * self.n_actions + actions).ravel()].T) for s in blocks]

    def _pair(self, row: int) -> str:
        state, action = divmod(int(row), self.n_actions)
        label = self.action_label(state, action)
        return f"state {self.state_names[state]!r}, action {label!r}"

    def _set_criterion(self, criterion: Criterion, durations: Any) -> None:
        if criterion.episodic and not self.terminal.any():
            raise InputError(
                "At discount 1 a policy must end, but no state is terminal. Mark the states in "
                "which an episode ends; or give a horizon, the long-run average, or a discount "
                "below 1."
            )
        self.discount, self.horizon = criterion.discount, criterion.horizon
        self.average = criterion.average
        if durations is not None:
            self.durations = self._durations(durations)
        if (message := self._unused_time()) and message not in self.notices:
            self.notice(message)

    def _unused_time(self) -> str:
        """What the criterion leaves out of the durations, if anything."""
        if self.durations is None:
            return ""
        if self.horizon is None:
            return "At discount 1 the durations change nothing." * self.criterion.episodic
        if not (rounded := self.step_counts() > self.durations * (1 + WHOLE_ROUNDING)).any():
            return ""
        pair = int(rounded.argmax())
        return (
            f"Under a horizon, {rounded.sum():,} duration(s) are rounded up to whole steps, "
            f"such as {self.durations.flat[pair]:g} at {self._pair(pair)}."
        )

    def _durations(self, given: Any) -> np.ndarray:
        """An action that does not exist, or that stays in a terminal state, takes 1."""
        if isinstance(given, str):
            raise InputError(
                f"durations={given!r} names a column or an attribute, and this model has none. "
                "Give an (S, A) array."
            )
        table, shape = arrays.dense(given, "durations"), self.available.shape
        if table.shape not in (shape, shape[:1]):
            raise InputError(f"durations have shape {table.shape}; expected (S, A) = {shape}.")
        used = self.available & ~self.terminal[:, None]
        table = np.where(used, table.reshape(shape[0], -1), 1.0)
        if (bad := np.flatnonzero(~np.isfinite(table) | (table < 0))).size:
            raise InputError(
                f"The duration of {self._pair(bad[0])} is {table.flat[bad[0]]:g}; it must be a "
                "finite number of at least 0."
            )
        if (instant := table == 0).any():
            if instant[used].all():
                raise InputError("Every duration is 0, so no time would ever pass.")
            table[instant] = least = table[used & ~instant].min()
            self.notice(
                f"{instant.sum():,} action(s) take no time, and could earn without limit. They are "
                f"given the shortest other duration, {least:g}, and a policy may favour them. The "
                "first is "
                f"{self._pair(int(instant.argmax()))}."
            )
        table.flags.writeable = False
        return table

    def _terminal(self, terminal: Any) -> np.ndarray:
        mask = np.zeros(self.n_states, bool)
        if terminal is None:
            return mask
        marks = arrays.dense(list(terminal) if isinstance(terminal, set) else terminal, "terminal")
        if marks.shape == mask.shape and np.isin(marks, (0, 1)).all():
            mask = marks == 1
        else:
            outside = marks[(marks < 0) | (marks >= self.n_states) | (marks != np.floor(marks))]
            if marks.ndim > 1 or outside.size or len(np.unique(marks)) < marks.size:
                raise InputError(
                    f"terminal must be a mask of {self.n_states} states or distinct indices below "
                    f"{self.n_states}, but "
                    + (f"holds {outside[0]:g}." if outside.size else f"has shape {marks.shape}.")
                )
            mask[marks.astype(int)] = True
        if mask.all():
            raise InputError("Every state is terminal, so there is nothing to decide.")
        return mask

    def _mask(self, available: Any) -> np.ndarray:
        shape = (self.n_states, self.n_actions)
        if available is None:
            return np.ones(shape, bool)
        mask = arrays.dense(available, "available")
        if mask.shape != shape:
            raise InputError(f"available has shape {mask.shape}; expected (S, A) = {shape}.")
        if (odd := np.flatnonzero((mask != 0) & (mask != 1))).size:
            raise InputError(
                f"available must be true or false, but is {mask.flat[odd[0]]} at "
                f"{self._pair(odd[0])}."
            )
        return mask == 1

    def _probabilities(self, matrix: sp.csr_array) -> sp.csr_array:
        if matrix.nnz and not (matrix.data.min() >= 0 and matrix.data.max() < np.inf):
            entry = np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data < 0))[0]
            row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
            raise InputError(
                f"The probability from {self._pair(row)} to state "
                f"{self.state_names[matrix.indices[entry]]!r} is {matrix.data[entry]}; "
                "it must be between 0 and 1."
            )
        matrix.eliminate_zeros()
        totals = matrix @ np.ones(self.n_states)
        off = np.where(totals > 0, np.abs(totals - 1), 0)
        if (wrong := np.flatnonzero(off > TYPED_ROUNDING)).size:
            raise InputError(
                f"The probabilities of {self._pair(wrong[0])} sum to {totals[wrong[0]]:.6g}, not 1"
                + (f" ({wrong.size - 1} more rows are off)." if wrong.size > 1 else ".")
            )
        worst = int(off.argmax())
        if off[worst] > FLOAT_ROUNDING:
            self.notice(
                f"Renormalised {(off > FLOAT_ROUNDING).sum()} row(s) of probabilities that nearly "
                f"sum to 1; the furthest, {self._pair(worst)}, sums to {totals[worst]:.6g}."
            )
        lengths = np.diff(matrix.indptr)
        if (inexact := off > np.maximum(EXACT_SUM, lengths * np.finfo(float).eps)).any():
            matrix.data /= np.repeat(np.where(inexact, totals, 1), lengths)
        return matrix

    def _rewards(
        self, rewards: Any, team: Any, matrix: sp.csr_array, shape: tuple[int, ...], layout: str
    ) -> np.ndarray:
        table = (self.n_states, self.n_actions)
        what = "rewards" if team is None else f"The rewards of team {team!r}"
        given = arrays.numbers(rewards, what)
        if given.shape in (table, table[:1], (self.n_states, 1)):
            column = arrays.dense(given, what).reshape(self.n_states, -1)
            expected = np.broadcast_to(column, table).copy()
        elif given.shape == shape:
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            earned = arrays.pair_rows(given, layout, what)[rows, matrix.indices]
            weighted = matrix.data * earned if matrix.nnz else matrix.data
            expected = np.bincount(rows, weighted, matrix.shape[0]).reshape(table).astype(float)
        else:
            raise InputError(
                f"{what} have shape {given.shape}; expected (S, A) = {table}, (S,) = {table[:1]} "
                f"or the shape of the transitions, {shape}."
                + " For a reward for each team, give a dict by name."
                * (team is None and given.ndim == 3)
            )
        used = (np.diff(matrix.indptr) > 0).reshape(table)
        if (bad := np.flatnonzero(used & ~(expected < np.inf))).size:
            whose = "" if team is None else f" for team {team!r}"
            raise InputError(
                f"The reward of {self._pair(bad[0])}{whose} is {expected.flat[bad[0]]}; it must "
                "be finite, or -inf to make the action unavailable."
            )
        return expected

    def _absorb(self, matrix: sp.csr_array) -> sp.csr_array:
        """Give each terminal state its one action, which stays."""
        if (stuck := np.flatnonzero(~self.available.any(1) & ~self.terminal)).size:
            raise InputError(
                f"State {self.state_names[stuck[0]]!r} has no available action: each of its rows "
                "is zero, masked or has reward -inf. Give it one, or mark it as terminal."
            )
        if not (sinks := np.flatnonzero(self.terminal)).size:
            return matrix
        self.available[sinks, 0] = True
        loops = sp.csr_array((np.ones(len(sinks)), (sinks * self.n_actions, sinks)), matrix.shape)
        return arrays.pair_rows(matrix + loops, "state-first", "transitions", copy=False)

    def _initial(self, initial: Any) -> np.ndarray:
        if initial is None:
            return ~self.terminal / (~self.terminal).sum()
        start = arrays.dense(initial, "initial")
        if start.shape != (self.n_states,):
            raise InputError(
                f"initial has shape {start.shape}; expected one probability for each of the "
                f"{self.n_states} states."
            )
        if (bad := np.flatnonzero(~np.isfinite(start) | (start < 0))).size:
            raise InputError(
                f"The initial probability of state {self.state_names[bad[0]]!r} is "
                f"{start[bad[0]]}; it must be between 0 and 1."
            )
        total = start.sum()
        if abs(total - 1) > TYPED_ROUNDING:
            raise InputError(f"The initial probabilities sum to {total:.6g}, not 1.")
        if abs(total - 1) > FLOAT_ROUNDING:
            self.notice(f"Renormalised the initial probabilities, which sum to {total:.6g}.")
        return start / total if abs(total - 1) > EXACT_SUM else start

    def _set_teams(self, teams: Any) -> None:
        self.teams, self.team_names = names.of_teams(teams, self.state_names, self.terminal)
        self.n_teams, self.grouped = len(self.team_names), False

    def _set_rewards(self, tables: dict[Any, np.ndarray], matrix: sp.csr_array) -> None:
        """One table for each team that shares the states, or a single one under the key None."""
        stacked = np.stack(list(tables.values()))
        self.available = (np.diff(matrix.indptr) > 0).reshape(stacked.shape[1:])
        self.available &= (stacked != -np.inf).all(0)
        stacked[:, ~self.available] = 0
        self.rewards = stacked[0] if None in tables else stacked.sum(0)
        if None not in tables:
            stacked.flags.writeable = False
            self.team_rewards = stacked


class Owned:
    """An (S·A, S) float64 CSR matrix that the model may keep and change, which saves a copy."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix


def _keep_rows(matrix: sp.csr_array, keep: np.ndarray) -> sp.csr_array:
    """`matrix` with the rows outside the (S, A) mask `keep` emptied."""
    lengths = np.diff(matrix.indptr)
    if not lengths[~keep.ravel()].any():
        return matrix
    entries = np.repeat(keep.ravel(), lengths)
    starts = np.concatenate([[0], np.cumsum(lengths * keep.ravel())]).astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[entries], matrix.indices[entries], starts), matrix.shape)
