"""The paper's five methods as solvers of the team problem."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from teamrl import saddle
from teamrl.core.chain import Chain
from teamrl.core.errors import InputError
from teamrl.saddle.restarts import PERIOD, better_point
from teamrl.saddle.state import Method
from teamrl.solvers.base import Diverged, Start, State
from teamrl.solvers.certificate import Proposal
from teamrl.solvers.evaluation import evaluate_policy
from teamrl.solvers.paper.team_saddle import TeamSaddle
from teamrl.welfare import Gini, Leximin, MaxMin, Utilitarian

_VECTORS = ("point", "anchor", "drift", "scale")
FIRST_ACCURACY = 1e-8  # of the start policy's values
WEIGHT_TRAVEL = 0.2  # a guess at how far the weights have to move in all, which sets their steps
SWEEPS = 20  # of the certificate, since −λ is a rough V; a check is rare beside the steps


@dataclass(frozen=True)
class PaperSolver:
    method: Method
    default_iterations: ClassVar[int] = 100_000

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def additions(self) -> dict[str, Any]:
        """Those to the paper, as fields of a `Result`."""
        scaling = bool(getattr(self.method, "scaling", False))
        return {"restarts": bool(self.method.restarts), "scaling": scaling}

    def accept(self, welfare: Any, constraints: Any) -> None:
        if not isinstance(welfare, MaxMin | Utilitarian | Gini) or isinstance(welfare, Leximin):
            raise InputError(
                f"The solver {self.name} handles the welfares MaxMin, Utilitarian and Gini, not "
                f"{type(welfare).__name__}. Use the solver pmm."
            )

    def start(self, start: Start) -> "PaperStepper":
        return PaperStepper(self.method, start)


class PaperStepper:
    def __init__(self, method: Method, start: Start) -> None:
        self.method, self.problem = method, start.certificate.problem
        by_team = isinstance(method, saddle.ProxADMM)
        if by_team and self.problem.model.ranks.count > 1:
            raise InputError(f"{method.name} updates the teams in turn, in one process. Use egmm.")
        self.team = TeamSaddle(self.problem, start.certificate.objective, by_team)
        self.saddle = self.team.saddle_problem()
        self.state = method.init(self.saddle, *self._first_point(start))
        if self.state.point.ndim > 1:
            raise InputError("teamrl.solve takes one value for each parameter, not a Grid.")

    def _first_point(self, start: Start) -> tuple[Tensor, Tensor]:
        """The start policy's occupancy and values, and a guess at how far they have to move."""
        problem, model, team = self.problem, self.problem.model, self.team
        policy = start.certificate.best.policy
        chain = Chain(model, policy)
        mu = (model.pairs.spread(chain.visits()) * policy).clamp(min=team.least)
        y = model.tensor(team.multipliers.first(start.prices))
        weights = team.multipliers.prices(y).weights
        gradient = problem.weighted_gradient(problem.tangent(mu), weights)
        values = chain.values(model.pairs.sum(gradient * policy), None, FIRST_ACCURACY)
        # The paper's methods start from λ = 0; only ours, with restarts, from the values.
        point = [team.to_blocks(mu), -values if self.method.restarts else 0 * values, y]
        spread = model.unit_return * model.pairs.max(gradient.abs())
        distances = [
            team.to_blocks(team.uniform),
            spread / 2,
            torch.full_like(y, WEIGHT_TRAVEL) / len(y),
        ]
        return torch.cat(point), torch.cat(distances)

    def step(self) -> bool:
        self.method.step(self.saddle, self.state)
        if self.state.iteration % (2 * PERIOD):
            return False
        self._require_bounded()
        return True

    def _require_bounded(self) -> None:
        point = self.state.point
        size = math.sqrt(self.saddle.total(point**2))
        if not size < math.inf:
            raise Diverged(f"The iterates are no longer finite. {self.method.advice}")

    def propose(self) -> Proposal:
        self._require_bounded()
        team, problem = self.team, self.problem
        z = better_point(self.saddle, self.state)[0] if self.method.restarts else self.state.average
        x, multiplier, y, _ = self.saddle.split(z)
        mu = team.to_pairs(x).clamp(min=team.least)
        evaluated = evaluate_policy(problem, problem.model.pairs.normalise(mu))
        prices = team.multipliers.prices(y)
        return Proposal(evaluated, prices, problem.tangent(mu), -multiplier, SWEEPS)

    def save(self) -> State:
        saved = self.state.save()
        for name in _VECTORS:
            x, multiplier, y, _ = self.saddle.split(saved.pop(name))
            saved |= {f"pair.{name}": self.team.to_pairs(x), f"state.{name}": multiplier, name: y}
        return saved

    def restore(self, state: State) -> None:
        saved = dict(state)
        for name in _VECTORS:
            x = self.team.to_blocks(saved.pop(f"pair.{name}"))
            saved[name] = torch.cat([x, saved.pop(f"state.{name}"), saved[name]])
        self.state = saddle.State.load(saved)
