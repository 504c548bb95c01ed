"""The paper's five methods as solvers of the team problem."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from teamrl import saddle
from teamrl.core.chain import Chain
from teamrl.core.errors import InputError
from teamrl.saddle.driver import find_method
from teamrl.saddle.restarts import PERIOD, better_point
from teamrl.saddle.state import Method
from teamrl.solvers.base import Diverged, Solver, Start, State
from teamrl.solvers.certificate import Proposal, evaluate
from teamrl.solvers.paper.team_saddle import TeamSaddle
from teamrl.welfare import Leximin, MaxMin, Utilitarian

_VECTORS = ("point", "anchor", "drift", "scale")


def team_solver(solver: Any) -> Solver:
    """The `Solver` for the name of one of the paper's methods, or for its `saddle` object."""
    return PaperSolver(find_method(solver))


@dataclass(frozen=True)
class PaperSolver:
    method: Method
    default_iterations: ClassVar[int] = 100_000

    @property
    def name(self) -> str:
        return self.method.name

    def accept(self, welfare: Any, constraints: Any) -> None:
        if not isinstance(welfare, MaxMin | Utilitarian) or isinstance(welfare, Leximin):
            raise InputError(
                f"The solver {self.name} handles the welfares MaxMin and Utilitarian, not "
                f"{type(welfare).__name__}. Use the solver pmm."
            )
        if constraints:
            raise InputError(
                f"The solver {self.name} cannot handle the constraint "
                f"{type(constraints[0]).__name__}. Use the solver pmm."
            )

    def start(self, start: Start) -> "PaperStepper":
        return PaperStepper(self.method, start)


class PaperStepper:
    def __init__(self, method: Method, start: Start) -> None:
        self.method, self.problem = method, start.certificate.problem
        by_team = isinstance(method, saddle.ProxADMM)
        if by_team and self.problem.space.ranks.count > 1:
            raise InputError(f"{method.name} updates the teams in turn, in one process. Use egmm.")
        self.team = TeamSaddle(self.problem, start.certificate.goal, by_team)
        self.state = method.init(self.team.saddle, *self._first_point(start))
        if self.state.point.ndim > 1:
            raise InputError("teamrl.solve takes one value for each parameter, not a Grid.")

    def _first_point(self, start: Start) -> tuple[Tensor, Tensor]:
        """The start policy's occupancy and values, and a guess at how far they have to move."""
        problem, space, team = self.problem, self.problem.space, self.team
        policy = start.certificate.best.policy
        chain = Chain(space, policy)
        mu = (space.pairs.spread(chain.visits()) * policy).clamp(min=team.least)
        price = problem.price(problem.tangent(mu), start.prices.weights)
        values = chain.values(space.pairs.sum(price * policy), None, 1e-8)
        y = space.tensor(start.prices.shares)[: team.saddle.y.size]
        # The paper's methods start from λ = 0; only ours, with restarts, from the values.
        point = [team.to_blocks(mu), -values if self.method.restarts else 0 * values, y]
        spread = space.horizon * space.pairs.max(price.abs())
        distances = [team.to_blocks(team.uniform), spread / 2, torch.full_like(y, 0.2) / len(y)]
        return torch.cat(point), torch.cat(distances)

    def step(self) -> bool:
        self.method.step(self.team.saddle, self.state)
        if self.state.iteration % (2 * PERIOD):
            return False
        self._require_bounded()
        return True

    def _require_bounded(self) -> None:
        point = self.state.point
        size = math.sqrt(self.team.saddle.total(point**2))
        if not size < math.inf:
            raise Diverged(f"The iterates are no longer finite. {self.method.advice}")

    def propose(self) -> Proposal:
        self._require_bounded()
        team, problem = self.team, self.problem
        z = better_point(team.saddle, self.state)[0] if self.method.restarts else self.state.average
        x, multiplier, y, _ = team.saddle.split(z)
        mu = team.to_pairs(x).clamp(min=team.least)
        outcome = evaluate(problem, problem.space.pairs.normalise(mu))
        return Proposal(outcome, team.prices(y), problem.tangent(mu), -multiplier, sweeps=20)

    def save(self) -> State:
        saved = self.state.save()
        for name in _VECTORS:
            x, multiplier, y, _ = self.team.saddle.split(saved.pop(name))
            saved |= {f"pair.{name}": self.team.to_pairs(x), f"state.{name}": multiplier, name: y}
        return saved

    def restore(self, state: State) -> None:
        saved = dict(state)
        for name in _VECTORS:
            x = self.team.to_blocks(saved.pop(f"pair.{name}"))
            saved[name] = torch.cat([x, saved.pop(f"state.{name}"), saved[name]])
        self.state = saddle.State.load(saved)
