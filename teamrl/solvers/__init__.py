"""The solvers of `teamrl.solve`, by name."""

from typing import Any

from teamrl.core.errors import unknown
from teamrl.solvers.base import Solver

NAMES = ("pmm", "egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l")


def named(solver: Any) -> Solver:
    """The solver for a name, or for one of `teamrl.saddle`'s solver objects."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver not in NAMES:
        raise unknown("solver", solver, NAMES)
    # Loaded on use, since the driver imports this package for `base`.
    if solver == "pmm":
        from teamrl.solvers.pmm import PMM

        return PMM()
    from teamrl.solvers.paper.stepper import team_solver

    return team_solver(solver)
