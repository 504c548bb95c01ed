"""Solve one case, and hold the answer to the oracle's and to its own policy."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import islice

import numpy as np

import teamrl
from tests import oracle

from .cases import Case
from .program import answers

TOL = 1e-6
ORACLE = 1e-7  # relative: how near to its optimum the oracle's own policy must come
ROUNDING = 1e-9  # relative: how far two exact evaluations may differ
FEASIBLE = 1e-9  # the relative violation allowed to the oracle's policy
NEAR_ZERO = 1e-2  # of the reference's earnings: a smaller optimum is judged relative to this


class Verdict(StrEnum):
    OPTIMAL = "optimal"
    NOT_OPTIMAL = "not optimal"
    WRONG_BOUND = "bound excludes the optimum"
    WRONG_VALUE = "value not borne out"
    ERROR = "errors"
    NO_ORACLE = "oracle failed"


@dataclass(frozen=True)
class Finding:
    case: str
    utility: str
    verdict: Verdict
    detail: str
    iterations: int = 0

    def __str__(self) -> str:
        return f"{self.case}: {self.verdict}; {self.detail}"


def _scale(case: Case, value: float) -> float:
    return max(abs(value), NEAR_ZERO * np.abs(case.reference * case.mdp.rewards).sum())


def optimum(case: Case) -> float | None:
    """What the oracle's policy earns by the torch formulas, if that bears out the oracle's claim.

    This checks the oracle's accuracy, and also that the twin is the same function.
    """
    for claimed, mu in answers(case, {}):
        earned = case.value(mu)
        if abs(claimed - earned) <= ORACLE * _scale(case, claimed) and (
            case.violation(mu) <= FEASIBLE
        ):
            return earned
    return None


def _levelled(case: Case, mu: np.ndarray, floors: dict[int, float]) -> tuple[float, float]:
    """The least utility of the teams with no floor, and the worst relative miss of a floor."""
    utilities, shared = case.outcomes(mu)
    weights = case.divisors
    reached = utilities / weights + shared
    levels = {i: floor / weights[i] for i, floor in floors.items()}
    missed = max(((x - reached[i]) / _scale(case, x) for i, x in levels.items()), default=0)
    return np.delete(reached, list(floors)).min(), missed


def _unearned(case: Case, result: teamrl.Result) -> str | None:
    """What the result claims for its policy that a fresh evaluation does not find."""
    policy = result.policy.numpy()
    if policy.min() < 0 or policy[~case.mdp.available].any() or not np.allclose(policy.sum(1), 1):
        return "the policy is not a distribution over the available actions"
    if result.value == -math.inf:
        return None
    mu = oracle.occupancy(case.mdp, policy)
    if not abs((value := case.value(mu)) - result.value) <= ROUNDING * _scale(case, result.value):
        return f"the policy earns {value:.12g}, not {result.value:.12g}"
    if (violation := case.violation(mu)) > TOL + ROUNDING:
        return f"the policy misses a constraint by {violation:.2g}"
    for number, level in enumerate(result.levels if result.status == "optimal" else [], 1):
        (least, missed), scale = _levelled(case, mu, level.floors), _scale(case, level.value)
        if least < level.value - ROUNDING * scale or missed > TOL:
            return f"level {number} is at {least:.12g}, not {level.value:.12g}, or misses a floor"
    return None


def _excluded(case: Case, result: teamrl.Result, best: float) -> str | None:
    """The evidence, if a policy of the oracle's beats a bound."""
    slack = ORACLE if case.constraints else ROUNDING
    if best > result.upper_bound + slack * _scale(case, best):
        return f"a policy earns {best:.12g}, above the bound {result.upper_bound:.12g}"
    for number, level in enumerate(result.levels[1:], 2):
        # A later level is very sensitive to its floors, so only a policy that meets them counts.
        raised = {team: x + ROUNDING * _scale(case, x) for team, x in level.floors.items()}
        for _, mu in islice(answers(case, raised), 1):
            least, missed = _levelled(case, mu, level.floors)
            feasible = missed <= 0 and case.violation(mu) <= 0
            if feasible and least > level.upper_bound + ROUNDING * _scale(case, least):
                return f"at level {number} a policy earns {least:.12g}, above the bound"
    return None


def judge(case: Case) -> Finding:
    found = Finding(str(case), f"{case.group} {case.form.name}", Verdict.ERROR, "")
    try:
        result = teamrl.solve(case.mdp, tol=TOL, **case.arguments())
    except Exception as error:
        return replace(found, detail=f"{type(error).__name__}: {error}"[:200])
    detail = f"{result.status}, gap {result.gap:.1e}, {result.iterations} iterations"
    verdict, evidence = _verdict(case, result)
    detail += f"; {evidence}" if evidence else ""
    return replace(found, verdict=verdict, detail=detail, iterations=result.iterations)


def _verdict(case: Case, result: teamrl.Result) -> tuple[Verdict, str]:
    if evidence := _unearned(case, result):
        return Verdict.WRONG_VALUE, evidence
    best = optimum(case)
    # The reference policy is feasible, so it can refute a bound where the oracle fails.
    known = case.value(case.reference) if best is None else best
    if evidence := _excluded(case, result, known):
        return Verdict.WRONG_BOUND, evidence
    if result.status != "optimal":
        return Verdict.NOT_OPTIMAL, f"value {result.value:.9g}, optimum {best or math.nan:.9g}"
    if best is None:
        return Verdict.NO_ORACLE, ""
    # A policy may gain a little by using the tolerance on a constraint.
    if result.value > best + (2 * ORACLE + TOL * (result.violation > 0)) * _scale(case, best):
        return Verdict.NO_ORACLE, f"its {best:.12g} is below the policy's {result.value:.12g}"
    return Verdict.OPTIMAL, ""
