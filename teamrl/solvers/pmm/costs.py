"""What each kind of step would cost on a model, judged from its structure and never from a clock.

The unit is one operation of the sparse factorisation, about a nanosecond. The estimates are rough,
mostly to a factor of ten, and the costs that they choose between differ by far more.
"""

import math

import numpy as np

from teamrl.core.chain import product_work
from teamrl.core.linalg.normal import count_terms
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.team_problem import TeamProblem

UNIT = 1e-9  # seconds
FIRST_STEP = 4  # later steps in the time of the first one, and of evaluating its policy
DENSE_SPEED = 15  # LAPACK's operations in one unit
TERM_WORK, PAIR_WORK = 4, 200  # in a step on the factor, for each term of the matrix and each pair
PRODUCT_WORK = 2  # for each entry of a product with the chain
CURVED_WORK = 5  # the curvature's row in each state doubles the separators
CURVED_DENSE_WORK = 2.5  # those rows are eliminated by one more dense product
BRANCHING = 2.2  # entries of the flow for each pair: the state itself and one other, and a few more

ALWAYS_DENSE = 150  # rows; a sparse factor would take longer to set up than this takes to use
UNSEARCHED = 600  # states; up to here even a full factor costs little more than the search
FILLING = 0.25  # terms for each entry of such a matrix, from which on its factor is full
MOST_DENSE = 10_000  # rows, which fill about 2 GB
MOST_TERMS = 4e7  # of the normal matrix, which fill about 2 GB
MOST_WORK = 2e11  # of one factorisation

NARROW_PRODUCTS, WIDE_PRODUCTS = (
    50,
    30,
)  # in a matrix-free step: with one column, and one an outcome

# A step on the factor comes first if it costs at most this many matrix-free steps on a fast chain.
FAST_CHAIN, SLOW_CHAIN, CERTAIN_MOVES = 2.5, 20, 150
SCATTERED = 8  # next states of a pair, from which on a model is taken to have no small separator
SHORT_HORIZON = 30  # steps; within it any chain with chance in its moves counts as fast
ONCE_CURVED = 10  # the same once proximal steps have given up


def factor_first(problem: TeamProblem) -> bool:
    """Whether to begin on a factorisation.

    Proximal steps are far cheaper where the chain mixes fast. On the long way from one start, and
    above all where moves are certain, a small change of the weights reroutes whole regions, and
    they stall.
    """
    model = problem.model
    if model.ranks.count > 1:
        return False
    if not _branches(model):
        # From everywhere, the regions that are rerouted are no wider than the horizon.
        reach = model.reach if model.initial.min() > 0 else math.inf
        return _within(problem, min(reach, CERTAIN_MOVES))
    return _within(problem, FAST_CHAIN if _starts_mixed(model) else SLOW_CHAIN)


def factor_next(problem: TeamProblem) -> bool:
    """Whether the interior steps that follow proximal ones should be on a factorisation."""
    if problem.model.ranks.count > 1:
        return False
    steps = ONCE_CURVED if _branches(problem.model) else CERTAIN_MOVES
    return factor_first(problem) or _within(problem, steps)


def factored_step(problem: TeamProblem) -> float:
    """Of one interior step on a factorisation; infinite if there can be none."""
    model = problem.model
    if model.ranks.count > 1 or _terms(problem) > MOST_TERMS:
        return math.inf
    rows = model.n_states + problem.n_outcomes
    dense = _dense_work(rows) * (1 if problem.linear else CURVED_DENSE_WORK)
    work = dense if factorises_densely(problem, rows) else _sparse_work(problem)
    return work + _assembly(problem) if work <= MOST_WORK else math.inf


def first_step_seconds(problem: TeamProblem) -> float:
    """With the ordering. A short one counts as 0: the estimate may be ten times too high."""
    seconds = FIRST_STEP * UNIT * factored_step(problem)
    return seconds if seconds > 1 else 0.0


def factorises_densely(problem: TeamProblem, rows: int) -> bool:
    states = problem.model.n_states
    if states <= UNSEARCHED:
        return rows <= ALWAYS_DENSE or _terms(problem) > FILLING * states**2
    return _dense_work(rows) < _sparse_work(problem)


def _within(problem: TeamProblem, steps: float) -> bool:
    """Whether a step on the factor costs at most this many matrix-free steps on a fast chain."""
    model = problem.model
    if model.device.type != "cpu":
        return False
    scattered = model.host_transitions.nnz > SCATTERED * model.n_pairs
    if scattered and _starts_mixed(model) and model.n_states > UNSEARCHED:
        return False  # the search would be time lost
    products = NARROW_PRODUCTS * product_work(model, 1)
    products += WIDE_PRODUCTS * product_work(model, problem.n_outcomes + 1)
    budget = steps * PRODUCT_WORK * products
    return _assembly(problem) <= budget and factored_step(problem) <= budget


def _starts_mixed(model: TensorMDP) -> bool:
    """Whether visits have no long way to go: they start everywhere, or the horizon is short."""
    return model.reach <= SHORT_HORIZON or bool(model.initial.min() > 0)


def _assembly(problem: TeamProblem) -> float:
    return TERM_WORK * _terms(problem) + PAIR_WORK * problem.model.n_pairs


def _terms(problem: TeamProblem) -> float:
    """A pair has its own state and its team, and if curved two more rows."""
    lengths = np.diff(problem.model.host_transitions.indptr)
    terms = count_terms(lengths + (2 if problem.linear else 4))
    # Teams that share the states have full rows, which a dense product serves.
    return terms + (0 if problem.in_slope else problem.model.n_teams * float(lengths.sum()))


def _branches(model: TensorMDP) -> bool:
    """Whether an action can lead to two other states, which the normal matrix then links."""
    limit = BRANCHING * model.n_pairs
    if model.structure is not model.host_transitions:
        return model.structure.nnz > limit
    return model.host_transitions.nnz > limit or model.host_flow.nnz > limit


def _sparse_work(problem: TeamProblem) -> float:
    model = problem.model
    if model.n_states <= UNSEARCHED:
        return _dense_work(model.n_states)
    branches = _branches(model)
    return model.levels.work(branches) * (1 if branches or problem.linear else CURVED_WORK)


def _dense_work(rows: int) -> float:
    return rows**3 / 3 / DENSE_SPEED if rows <= MOST_DENSE else math.inf
