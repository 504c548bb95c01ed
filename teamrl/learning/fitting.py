"""The model that experience suggests, and its certified solution."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from teamrl.constraints import Budget, Floor
from teamrl.core import arrays
from teamrl.core.errors import InputError, Notice
from teamrl.core.model import Owned, TeamMDP
from teamrl.core.policy import moves_of
from teamrl.core.programs import graphs
from teamrl.core.programs.choice import on_device
from teamrl.core.status import Status
from teamrl.learning import spaces
from teamrl.learning.experience import END, Experience, Seen, Tally
from teamrl.learning.task import LONGEST_EPISODE, Task
from teamrl.solvers import team_weights
from teamrl.solvers.driver import Controls
from teamrl.solvers.objective import Objective, Prices
from teamrl.solvers.result import Result, posed
from teamrl.solvers.solve import Solved, solve_in_full
from teamrl.solvers.team_problem import TeamProblem
from teamrl.solvers.welfare_forms import form_of
from teamrl.utilities import Capped, Imitation
from teamrl.utilities.functions import autograd_allowed
from teamrl.welfare import MaxMin, Welfare

ROUGH_TOL, ROUGH_ITERATIONS = 1e-3, 60  # of a fit that only steers the exploration
FINAL_TOLS = (1e-8, 1e-6)  # the first leaves a deterministic game's optimum its sixth digit
GREEDY_SWEEPS = 300  # at the discount below, these leave a twentieth of a return
EVERY_TEAM = 0.05  # of the highest price: a team whose own is 0 is still not to be left stranded
STAND_IN_DISCOUNT = 0.99  # for a rough fit at discount 1 in which nothing ends yet


@dataclass(frozen=True)
class Fit:
    """`solved` is of the task itself if `as_asked`, and otherwise of a max-min in its place."""

    tally: Tally
    model: TeamMDP
    solved: Solved
    as_asked: bool
    utility: Any  # in the model's terms
    costs: list[np.ndarray]  # of each budget, (S, A) over the tally's states

    @property
    def result(self) -> Result:
        return self.solved.result

    @property
    def objective(self) -> Objective:
        return self.solved.end.objective

    def policy(self) -> np.ndarray:
        """(S, A) or (H, S, A), over the tally's states."""
        return self.result.policy.cpu().numpy()[..., : len(self.tally.allowed), :]

    def priced(self, prices: Prices) -> tuple[np.ndarray, np.ndarray]:
        """The weights on the teams, and what each of the (S, A) pairs costs at these prices."""
        problem, n = self.solved.problem, self.model.n_teams
        spent = np.zeros(self.tally.allowed.shape)
        for weight, unit, cost in zip(
            prices.weights[n:], problem.budget_units, self.costs, strict=True
        ):
            spent += weight * unit * cost
        return prices.weights[:n], spent


class Fitter:
    """`example` is an observation in the form that a cost function is to be given."""

    def __init__(self, task: Task, experience: Experience) -> None:
        self._task, self._experience = task, experience
        self.example: Any = None
        self._costs: list[dict[Seen, list[float]]] = [{} for _ in task.budgets]

    def check(self) -> None:
        """Refuse an objective that cannot fit the teams, before any more steps are spent on it."""
        tally = self._experience.tally()
        model = self._model(tally).replace(discount=STAND_IN_DISCOUNT)
        with autograd_allowed():
            utility = self._utility(self._task.utility, model)
            problem = TeamProblem(on_device(model), utility, None, self._constraints(model))
            form_of(self._task.welfare).check(model.n_teams, problem.scale)
            team_weights.objective_of(problem, self._task.welfare)
            problem.examine()

    def rough(self, welfare: Welfare | None = None) -> Fit:
        """It always gives a fit: early on, a team may be unmet or have earned nothing."""
        tally = self._experience.tally()
        model, controls = self._model(tally), Controls(max_iterations=ROUGH_ITERATIONS)
        try:
            return self._fit(tally, model, welfare or self._task.welfare, ROUGH_TOL, controls)
        except InputError:
            if self._task.criterion.episodic:
                model = model.replace(discount=STAND_IN_DISCOUNT)
            solved = _solved(model, None, MaxMin(), [], ROUGH_TOL, controls)
            return Fit(tally, model, solved, False, None, [])

    def final(self) -> Fit:
        tally, welfare = self._experience.tally(), self._task.welfare
        model = self._model(tally)
        try:
            for tol in FINAL_TOLS:
                if (
                    fit := self._fit(tally, model, welfare, tol, Controls())
                ).result.status == "optimal":
                    break
            return _completed(fit)
        except InputError as error:
            if not welfare.positive:
                raise InputError(f"On the model fitted so far: {error}") from error
            fit = self._fit(tally, model, MaxMin(), FINAL_TOLS[-1], Controls())
            if fit.result.value > 0:
                raise
            return replace(fit, as_asked=False)

    def costs(self) -> list[np.ndarray]:
        """Of each budget, (S, A) over the states met so far."""
        states, count = self._experience.states, len(self._experience.actions)
        tables = []
        for budget, known in zip(self._task.budgets, self._costs, strict=True):
            for seen in states:
                if seen not in known:
                    known[seen] = [self._cost(budget, seen, action) for action in range(count)]
            tables.append(np.array([known[seen] for seen in states]))
        return tables

    def _fit(
        self, tally: Tally, model: TeamMDP, welfare: Welfare, tol: float, controls: Controls
    ) -> Fit:
        utility = self._utility(self._task.utility, model)
        solved = _solved(model, utility, welfare, self._constraints(model), tol, controls)
        return Fit(tally, model, solved, welfare is self._task.welfare, utility, self.costs())

    def _model(self, tally: Tally) -> TeamMDP:
        """Untried actions are left out. A state with no other is a trap with the worst rewards."""
        criterion, (size, actions) = self._task.criterion, tally.allowed.shape
        if not tally.pair.size:
            raise InputError("All steps so far were a horizon's last. Take more steps.")
        paid, tally = tally.with_spare(tried_too=True), tally.with_spare(tried_too=False)
        ends = criterion.episodic or bool((tally.next == END).any())
        total = size + ends
        rewards = np.stack([paid.mean(column) for column in paid.reward.T])
        traps = np.flatnonzero((tally.allowed == tally.untried).all(1))
        pairs, worst = (
            traps * actions + tally.allowed[traps].argmax(1),
            tally.reward.min(0).clip(max=0),
        )
        # An episode must end, so there the trap charges a long stay at once.
        rewards[:, pairs] = worst[:, None] * (
            min(size, LONGEST_EPISODE) if criterion.episodic else 1
        )
        places = (pairs, np.full(len(traps), size) if criterion.episodic else traps)
        moves = tally.moves + sp.csr_array((np.ones(len(traps)), places), tally.moves.shape)
        moves.resize((total * actions, total))
        tables = np.pad(rewards.reshape(-1, size, actions), ((0, 0), (0, int(ends)), (0, 0)))
        keys: list[Any] = [seen.key for seen in self._experience.states]
        sink = "terminal"
        while sink in keys:
            sink += "_"
        model = TeamMDP(
            Owned(sp.csr_array(moves)),
            dict(enumerate(tables)) if tally.teams is None else tables[0],
            None if tally.teams is None else np.pad(tally.teams, (0, int(ends))),
            discount=criterion.discount,
            horizon=criterion.horizon,
            initial=np.pad(tally.starts / tally.starts.sum(), (0, int(ends))),
            terminal=np.arange(total) == size,
            state_names=keys + [sink] * ends,
            action_names=self._experience.actions,
        )
        model.team_names = list(tally.team_names)
        return model

    def _constraints(self, model: TeamMDP) -> list[Budget | Floor]:
        costs = (_padded(cost, model) for cost in self.costs())
        return [
            Budget(next(costs), limit.limit, limit.name) if isinstance(limit, Budget) else limit
            for limit in self._task.constraints
        ]

    def _cost(self, budget: Budget, seen: Seen, action: int) -> float:
        name, key = (
            "The cost of " + (f"budget {budget.name}" if budget.name else "a budget"),
            seen.key,
        )
        if action not in seen.allowed:
            return 0.0
        if not callable(budget.cost):
            row = _row(budget.cost, key, name)
            if row.ndim and row.shape != (count := len(self._experience.actions),):
                raise InputError(f"{name} has rows of shape {row.shape}, for {count} actions.")
            return float(row[action] if row.ndim else row)
        given = spaces.like(self.example, key), spaces.playable(self._experience.actions[action])
        place = f"observation {key!r:.60} and action {self._experience.actions[action]!r}"
        try:
            cost = budget.cost(*given)
        except Exception as error:
            raise InputError(f"{name} raised {error!r} at {place}.") from error
        cost = arrays.plain(cost)
        return arrays.real(int(cost) if isinstance(cost, bool) else cost, f"{name} at {place}")

    def _utility(self, utility: Any, model: TeamMDP) -> Any:
        """A table with a row for each observation is put in the order of the model's states."""
        if isinstance(utility, Mapping):
            return {team: self._utility(each, model) for team, each in utility.items()}
        if isinstance(utility, list | tuple):
            return [self._utility(each, model) for each in utility]
        if type(utility) is Imitation:
            return Imitation(
                self._rows(utility.target, "Imitation's target", model), utility.weight
            )
        if type(utility) is Capped and np.ndim(utility.demand):
            return Capped(self._rows(utility.demand, "Capped's demand", model))
        return utility

    def _rows(self, table: np.ndarray, what: str, model: TeamMDP) -> np.ndarray:
        rows = [_row(table, seen.key, what) for seen in self._experience.states]
        return _padded(np.array(rows), model)


def _completed(fit: Fit) -> Fit:
    """With greedy actions in the states that its policy never reaches on the fitted model.

    The solution says nothing of those, but the simulator may well lead there.
    """
    model, table = fit.model, fit.result.policy.cpu().numpy().copy()
    used = table.reshape(-1, *model.available.shape).any(0)
    unseen = np.isinf(graphs.distances(moves_of(model, np.array(used, float)), model.initial > 0))
    if not (unseen := np.flatnonzero(unseen & ~model.terminal)).size:
        return fit
    weights, spent = fit.priced(fit.solved.end.prices)
    weights = weights + EVERY_TEAM * (weights.max() or 1)
    if model.team_rewards is None:
        rewards = model.rewards * weights[model.teams, None]
    else:
        rewards = np.tensordot(weights, model.team_rewards, 1)
    rewards = np.where(model.available, rewards - _padded(spent, model), -np.inf)
    values, discount = np.zeros(model.n_states), min(model.discount, STAND_IN_DISCOUNT)
    for _ in range(GREEDY_SWEEPS):
        worth = rewards + discount * (model.transitions @ values).reshape(rewards.shape)
        values = worth.max(1)
    greedy = np.eye(model.n_actions)[worth.argmax(1)]
    if model.criterion.episodic:  # with a discount, never to end can look cheaper than it is
        filled = table.copy()
        filled[unseen] = greedy[unseen]
        back = sp.csr_array(moves_of(model, filled).T)
        unseen = unseen[np.isfinite(graphs.distances(back, model.terminal))[unseen]]
    table[..., unseen, :] = greedy[unseen]
    result = posed(replace(fit.result, policy=torch.from_numpy(table)), fit.result.problem)
    return replace(fit, solved=fit.solved._replace(result=result))


def _row(table: np.ndarray, key: Any, what: str) -> np.ndarray:
    index = key if isinstance(key, tuple) else (key,)
    fits = len(index) <= table.ndim and all(
        type(k) is int and 0 <= k < size for k, size in zip(index, table.shape, strict=False)
    )
    if not fits:
        raise InputError(
            f"{what} is a table of shape {table.shape}, which the observation {key!r:.60} does not "
            "index. In learning, a table's rows go by the observation."
        )
    return np.asarray(table[index])


def _padded(rows: np.ndarray, model: TeamMDP) -> np.ndarray:
    """With a row of zeros for the terminal state, if the model has one."""
    return np.concatenate([rows, np.zeros((model.n_states - len(rows), *rows.shape[1:]))])


def _solved(
    model: TeamMDP,
    utility: Any,
    welfare: Welfare,
    limits: list[Any],
    tol: float,
    controls: Controls,
) -> Solved:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they would come again at every fit
        solved = solve_in_full(model, utility, welfare, limits, tol=tol, controls=controls)
    if solved.result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return solved
