"""What a result's fairness means for someone who runs the policy."""

import math

from teamrl.core.programs.long_run import LongRun
from teamrl.core.programs.recurrence import NEAR
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.evaluation import EvaluatedPolicy

RARE = 1e-9  # a class that fewer runs settle in does not count
SINGULAR = {"steps": "step", "units of time": "unit of time"}
SLOW = 1e6  # steps; a longer wait deserves a word on how to shorten it
SPELT_OUT = 1e9  # a longer wait has too many zeros to read, and gets an exponent


def of_policy(model: TensorMDP, best: EvaluatedPolicy) -> tuple[str, list[str]]:
    """A line for the summary, and any notices."""
    criterion = model.criterion
    unit = "units of time" if criterion.timed else "steps"
    if isinstance(model, LongRun):
        return _of_long_run(model, best, unit)
    if criterion.horizon is not None:
        discounted = f", discounted by {criterion.discount:g} for each" * (criterion.discount < 1)
        return f"Returns are expected totals over {_many(criterion.horizon, unit)}{discounted}.", []
    if criterion.episodic:
        steps = float(best.visits.sum())
        return f"Returns are expected totals of an episode, of {steps:,.4g} steps on average.", []
    return (
        f"Returns are expected totals of a run that stops at random, after "
        f"{_many(1 / (1 - criterion.discount), unit)} on average. A horizon fixes the length."
    ), []


def _many(count: float, units: str) -> str:
    number = f"{count:,.0f}" if count >= 1000 else f"{count:.4g}"
    return f"{number} {SINGULAR[units] if count == 1 else units}"


def of_a_stall(model: TensorMDP, upper: float) -> str:
    """What the criterion may have to do with a gap that does not close."""
    if isinstance(model, LongRun) and model.has_doors:
        return (
            "One cause may be that the bound covers policies that change with time, such as one "
            "that tosses a coin once, to stay in a set of states or to leave it for good. No "
            "stationary policy that reaches it was found. Give a horizon, or a way back."
        )
    if model.criterion.episodic and upper == math.inf:
        return (
            "No bound was found: at discount 1 some cycle may earn without limit. Give a horizon, "
            "a discount below 1, or a budget."
        )
    return ""


def _of_long_run(model: LongRun, best: EvaluatedPolicy, unit: str) -> tuple[str, list[str]]:
    line = (
        f"Returns are long-run rewards {'per unit of time' if model.criterion.timed else 'a step'}"
    )
    run = model.recurrence(best.policy, best.visits)
    classes = int((run.shares > RARE).sum())
    if model.mdp.grouped and classes == model.n_teams > 1:
        return f"{line}, for every member of each group.", []
    if classes > 1:
        return f"{line}, on average over runs.", [
            f"Runs may differ: each settles for ever in one of {classes:,} sets of states, so the "
            "teams get these amounts only on average over many runs."
        ]
    if not math.isfinite(time := model.time_to_settle(run)):
        return f"{line}, in every single run.", []
    wait = f"{max(float(f'{time:.2g}'), 1):,.0f}" if time < SPELT_OUT else f"{time:.1e}"
    line += f". A single run comes within {NEAR:.0%} of them after about {wait} {unit}."
    advice = (
        f"A single run is fair only after about {wait} {unit}, since the policy seldom crosses "
        "between regions. A looser tolerance (--tol) shortens that. For fairness over many "
        "separate shifts, give a horizon."
    )
    return line, [advice] * (time > SLOW)
