"""A run's last fit as a `Learnt`: what can be claimed of its policy, and on which assumptions."""

import math
from typing import NamedTuple

import numpy as np
import torch

from teamrl.core.programs.choice import on_device
from teamrl.core.status import Status
from teamrl.learning import bounds
from teamrl.learning.checking import Check
from teamrl.learning.confidence import Confidence
from teamrl.learning.experience import END
from teamrl.learning.fitting import Fit
from teamrl.learning.learner import Learner
from teamrl.learning.learnt import Learnt
from teamrl.learning.task import Task
from teamrl.solvers.team_problem import TeamProblem

MATTERS = 1e-3  # a smaller discounted share of the returns that was cut off needs no notice
_GIVE_RANGE = (
    "Give return_range=(low, high) (--return-range LOW,HIGH): limits that each team's return "
    "keeps, from any step onward and under any policy."
)


class Claims(NamedTuple):
    lower: float
    upper: float
    assumptions: list[str]


def verdict(
    learner: Learner, fit: Fit, check: Check | None, status: str, source: list[str]
) -> Learnt:
    """`source` are the assumptions that come with the experience, as a log's do."""
    task, tally = learner.task, fit.tally
    confidence = Confidence(tally, task)
    exact = task.deterministic and confidence.start_is_known and fit.as_asked
    exact = exact and fit.result.status != Status.INFEASIBLE
    exact = exact and tally.steps_to_untried() >= (task.criterion.horizon or math.inf)
    if exact and check is not None:
        exact = check.experience.starts.keys() == learner.experience.starts.keys()
    if exact:
        utilities, value = fit.result.team_utilities, fit.result.value
        claims = Claims(value, fit.result.upper_bound, [_deterministic(confidence)])
    else:
        estimates = (
            np.full(fit.model.n_teams, np.nan) if check is None else _estimates(fit, check, task)
        )
        utilities, claims = torch.from_numpy(estimates), _claims(fit, check, task, confidence)
        value = bounds.welfare_of(fit, estimates) if fit.as_asked else -math.inf
        value = math.nan if check is None else value
    learner.note(fit, claims.lower, claims.upper)
    return Learnt(
        model=fit.model,
        result=fit.result,
        value=value,
        team_utilities=utilities,
        lower_bound=claims.lower,
        upper_bound=claims.upper,
        confidence=task.confidence,
        assumptions=source + claims.assumptions + _of_the_model(fit, learner),
        notices=_notices(learner, fit, None if exact else check),
        check_episodes=0 if check is None else len(check.tail),
        exact=bool(exact),
        status=status,
        history=list(learner.history),
        experience=learner.experience,
        problem=repr(task),
        seed=learner.seed,
    )


def _estimates(fit: Fit, check: Check, task: Task) -> np.ndarray:
    """A curved utility is of the mean occupancy, on the states that the fit has."""
    if task.linear:
        return check.returns.mean(0)
    model, size = fit.model, len(fit.tally.allowed)
    seen = check.occupancy[:size] * model.available[:size]
    occupancy = np.pad(seen, ((0, model.n_states - size), (0, 0)))
    if model.terminal.any() and not model.criterion.episodic:  # a run that has ended stays there
        whole = float(fit.result.occupancy.sum())
        occupancy[-1, 0] = max(whole * (1 - check.tail.mean()) - check.occupancy.sum(), 0)
    counted = on_device(model).counted
    return TeamProblem(counted, fit.utility).outcomes(counted.flatten(occupancy))


def _claims(fit: Fit, check: Check | None, task: Task, confidence: Confidence) -> Claims:
    if reason := _no_claim(fit, task):
        return Claims(-math.inf, math.inf, [f"Neither bound can be claimed: {reason}"])
    names, limits = fit.tally.team_names, confidence.limits
    said = [f"From any step onward, a team's return lies in {task.returns.in_words(names)}."]
    upper = bounds.upper(fit, confidence, tuned=True)
    lower = (
        bounds.lower_by_model(fit, confidence)
        if check is None
        else bounds.lower_by_play(fit, check, task)
    )
    which = "Both bounds need" if check is None else "The upper bound needs"
    markov = f"{which} an observation to show all that bears on what follows it: no hidden state."
    said.append(_deterministic(confidence) if task.deterministic else markov)
    if check is not None:
        said.append("The lower bound needs only that episodes are independent and alike.")
        if check.experience.teams()[1] != names:
            reason = "the check met a new team, which the estimates leave out. Take more steps."
            return Claims(-math.inf, math.inf, [f"Neither bound can be claimed: {reason}"])
        if task.deterministic and confidence.start_is_known and len(check.experience.starts) > 1:
            upper = math.inf
            said.append(
                "No upper bound can be claimed: the check met a new start. Take more steps."
            )
    if lower > upper and not task.constraints:
        upper = math.inf
        said.append(
            "No upper bound can be claimed: the policy beat it, so there is probably hidden state, "
            "such as a clock. Put that into the observation."
        )
    if lower == -math.inf and fit.objective.welfare.positive and limits.low.min() > -math.inf:
        said.append(
            "No lower bound can be claimed: a team's return may be negative. Give more check "
            "episodes, or a higher low in return_range."
        )
    for side, bound, ends in (("lower", lower, limits.low), ("upper", upper, limits.high)):
        if math.isinf(bound) and np.isinf(ends).any():
            said.append(f"No {side} bound can be claimed: that side of return_range is infinite.")
    if task.budgets:
        negative = any((cost < 0).any() for cost in fit.costs)
        said.append(
            "A cost is negative, so the upper bound takes no account of the budgets."
            if negative
            else "No cost is negative, at observations never seen either."
        )
    return Claims(lower, upper, said)


def _no_claim(fit: Fit, task: Task) -> str:
    tally = fit.tally
    if task.void:
        return task.void
    if not task.linear:
        return "they are known for linear utilities only. Use one, with a floor or a budget."
    more = ", or take more steps." if tally.untried.any() or not task.deterministic else "."
    if not fit.as_asked:
        return f"the fitted model does not suit the objective. Choose another welfare{more}"
    if fit.result.status == Status.INFEASIBLE:
        return f"no policy meets the constraints on the fitted model. Loosen them{more}"
    if task.returns.given:
        return ""
    if task.deterministic and (starts := np.count_nonzero(tally.starts)) > 1:
        return (
            f"episodes start at random, in {starts:,} observations so far, and another start may "
            f"be worth any amount. {_GIVE_RANGE}"
        )
    untried = "some actions are still untried, and " * task.deterministic
    alike = not task.deterministic and len(tally.pair) == int(np.count_nonzero(tally.visits))
    return (
        f"{untried}an outcome that was never seen may be worth any amount. {_GIVE_RANGE}"
        + " Or, if an action always has the same outcome, as it has had so far, say "
        "deterministic=True (--deterministic)." * alike
    )


def _deterministic(confidence: Confidence) -> str:
    start = ", and every episode starts as those seen did" * confidence.start_is_known
    return f"As deterministic=True says, an action always has the outcome that it had once{start}."


def _of_the_model(fit: Fit, learner: Learner) -> list[str]:
    task, tally, said = learner.task, fit.tally, []
    limit = learner.time_limit
    if limit and limit != task.criterion.horizon and task.criterion.discount**limit > MATTERS:
        said.append(
            f"Play goes on past step {limit:,}, where the simulator truncates it. To count only "
            f"those steps, give horizon={limit}."
        )
    if tally.teams is not None and task.teams is not None:
        said.append(f"There are no teams but the {len(tally.team_names)} that were met.")
    if not tally.allowed.all():
        said.append("Every policy keeps to the action masks.")
    return said


def _notices(learner: Learner, fit: Fit, check: Check | None) -> list[str]:
    task, result, notices = learner.task, fit.result, []
    if not fit.as_asked:
        notices.append(
            f"This is the max-min policy, since {task.welfare!r} could not be solved on the fitted "
            "model." + " It needs a positive utility for every team." * task.welfare.positive
        )
    if result.status != Status.OPTIMAL:
        notices.append(f"On the fitted model alone: {result.message}")
    notices += [f"On the fitted model: {notice}" for notice in result.notices]
    ended = fit.tally.next == END
    if learner.length and np.isin(fit.tally.pair[ended], fit.tally.pair[~ended]).any():
        notices.append(
            f"Every episode that reached step {learner.length:,} ended there. If that is a clock "
            "that the observations do not show, the fit and the upper bound are wrong: start "
            f"afresh with horizon={learner.length}."
        )
    if not task.returns.fits(fit.tally.team_names):
        notices.append(
            "return_range does not have a pair for each team met, so its widest is used."
        )
    if check is None:
        return notices
    if check.tail.mean() > MATTERS:
        notices.append(
            f"{np.count_nonzero(check.tail):,} check episode(s) were cut off. The estimates leave "
            "out the rest of them, and the lower bound charges the worst for it."
        )
    if task.constraints:
        spent = "".join(
            f" Budget {budget.name or k + 1} came to {(cost * check.occupancy).sum():.4g}."
            for k, (budget, cost) in enumerate(
                zip(task.budgets, learner.costs_on(check), strict=True)
            )
        )
        notices.append(
            "The constraints were set on the fitted model, and the policy may miss them in the "
            f"simulator. The upper bound is for the policies that meet them.{spent}"
        )
    return notices
