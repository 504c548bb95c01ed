"""Why a run ended."""

from enum import StrEnum


class Status(StrEnum):
    """Compares equal to its string. Only `optimal` is a proof that the tolerance is met.

    Example:
        >>> Status.OPTIMAL == "optimal"
        True
    """

    OPTIMAL = "optimal"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
