"""The solvers of `teamrl.solve`, by name."""

from typing import Any

from teamrl.core.errors import unknown
from teamrl.saddle.driver import find_method
from teamrl.solvers.base import Solver
from teamrl.solvers.paper.stepper import PaperSolver
from teamrl.solvers.pmm.switching import PMM

NAMES = ("pmm", "egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l")


def named(solver: Any) -> Solver:
    """The solver for a name, or for one of `teamrl.saddle`'s solver objects."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver not in NAMES:
        raise unknown("solver", solver, NAMES)
    return PMM() if solver == "pmm" else PaperSolver(find_method(solver))
