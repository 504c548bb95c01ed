"""The solvers of `teamrl.solve`, by name."""

from dataclasses import replace
from typing import Any

from teamrl.core.errors import InputError, unknown
from teamrl.core.model import TeamMDP
from teamrl.saddle import EGMM, ProxADMM
from teamrl.saddle.driver import find_method
from teamrl.solvers.base import Solver
from teamrl.solvers.paper.stepper import PaperSolver
from teamrl.solvers.pmm.switching import PMM

PAPER = ("egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l")
NAMES = ("pmm", *PAPER)


def named(solver: Any) -> Solver:
    """The solver for a name, or for one of `teamrl.saddle`'s solver objects."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver not in NAMES:
        raise unknown("solver", solver, NAMES)
    return PMM() if solver == "pmm" else PaperSolver(find_method(solver))


def accepted(solver: Any, mdp: TeamMDP, welfare: Any, constraints: Any) -> Solver:
    """As `named`, if it can serve this problem."""
    method = named(solver)
    method.accept(welfare, constraints)
    if isinstance(method, PaperSolver):
        require_plain(method.name, mdp)
    return method


def require_plain(name: str, mdp: TeamMDP) -> None:
    """The paper's methods serve only the paper's criterion."""
    untimed = " and no durations (--set env.durations=null)" * mdp.criterion.timed
    advice = f"Use the solver pmm. Or give a discount below 1 alone (--discount){untimed}."
    mdp.criterion.require_plain(f"The solver {name}", advice)


def plain(solver: Any) -> Any:
    """One of the paper's methods as it states it, but for its misprints."""
    method = getattr(named(solver), "method", None)
    if isinstance(method, EGMM):
        return replace(method, restarts=False, scaling=False, adaptive=False)
    if isinstance(method, ProxADMM):
        return replace(method, restarts=False)
    raise InputError(f"plain (--plain) is for the paper's solvers: {', '.join(PAPER)}.")
