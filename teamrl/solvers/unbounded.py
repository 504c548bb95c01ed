"""At discount 1: a cycle that a policy can repeat at will, to raise the welfare without limit."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from teamrl.core.errors import UnboundedError, and_more
from teamrl.core.linalg.sparse import host
from teamrl.core.programs.episodes import Episodes
from teamrl.solvers.driver import Driver
from teamrl.solvers.objective import Objective
from teamrl.solvers.team_problem import TeamProblem

TURNS = (1e5, 1e10, 1e15)  # round a cycle. A logarithm gains as much from the second to the third.
SLOWING = 0.5  # a welfare that then gains less than this share of its first gain has a limit
EARNS = 1e-9  # of the largest slope on a cycle: a smaller gain is the linear program's error
ENTERED = 1e-4  # visits, or room as a share of the outcomes' size, beyond what tolerances allow
CUTS = 20  # tangents, to find the direction in which a welfare such as Gini grows


def refuse(driver: Driver, objective: Objective) -> None:
    """Raise if the objective is unbounded. The driver's policy must be feasible."""
    problem, model = driver.problem, driver.problem.model
    if not isinstance(model, Episodes) or not model.cycling.any():
        return
    slopes = _slopes(problem, model)
    gains, limits = (
        sp.csr_array(rows) @ slopes for rows in (objective.rows, objective.constraints.rows)
    )
    shared = objective.base @ slopes
    if gains.max() <= 0 and shared.max() <= 0:
        return
    outcomes = driver.exact_outcomes(objective)
    first = objective.first_prices(outcomes).shares[None]
    for cycle in _candidates(model, objective, first, gains, shared, limits):
        if _can_enter(driver, objective, outcomes, cycle) and _grows(driver, objective, cycle):
            raise UnboundedError(
                "At discount 1 the welfare is unbounded: a policy can repeat "
                f"{_named(model, cycle)} as often as it likes before it ends, and gains each time. "
                "Give a horizon, a discount below 1, the long-run average, or a budget on that."
            )


def _candidates(
    model: Episodes,
    objective: Objective,
    first: np.ndarray,
    gains: sp.csr_array,
    shared: np.ndarray,
    limits: sp.csr_array,
) -> Iterator[np.ndarray]:
    """Cycles along which the welfare's tangents rise, beginning with the `first`."""
    if objective.welfare.positive:  # it grows with all the utilities, or with one if none falls
        for rows in (gains.toarray(), first @ gains):
            if (cycle := _best_cycle(model, rows + shared, sp.vstack([limits, gains]))) is not None:
                yield cycle
        return
    cuts = first if objective.facets is None else objective.facets
    for _ in range(CUTS if objective.facets is None else 1):
        if (cycle := _best_cycle(model, cuts @ gains + shared, limits)) is None:
            return
        yield cycle
        cuts = np.vstack([cuts, objective.tangent(gains @ cycle[model.cycling] * TURNS[0])[0]])


def _can_enter(
    driver: Driver, objective: Objective, outcomes: np.ndarray, cycle: np.ndarray
) -> bool:
    """Whether a feasible policy surely can: the one in hand does, or has room for a detour."""
    problem, limits = driver.problem, objective.constraints
    room = limits.rows @ outcomes - limits.bounds
    visits = host(problem.model.pairs.spread(driver.best.visits))[cycle > 0]
    return bool((room > ENTERED * problem.scale).all() or visits.min() > ENTERED)


def _named(model: Episodes, cycle: np.ndarray) -> str:
    mdp, pairs = model.mdp, model.pair_index[cycle > 0].tolist()
    places = (divmod(pair, mdp.n_actions) for pair in pairs[:8])
    names = [f"{mdp.action_label(s, a)!r} in state {mdp.state_names[s]!r}" for s, a in places]
    return f"action {and_more(names, len(pairs))}"


def _slopes(problem: TeamProblem, model: Episodes) -> sp.csr_array:
    """Each outcome's gradient on the cycling pairs, far out on all of them."""
    tangent = problem.rounded.tangent(model.tensor(1 + TURNS[0] * model.cycling))
    teams = model.teams.host_to_pairs(np.arange(model.n_teams))
    own = sp.csr_array(
        (host(tangent.slope), (teams, np.arange(model.n_pairs))), (model.n_teams, model.n_pairs)
    )
    others = sp.csr_array(host(tangent.extra).T)
    slopes = sp.csr_array(sp.vstack([own[: problem.in_slope], others]))[:, model.cycling]
    slopes.data = np.nan_to_num(slopes.data, posinf=0, neginf=0)
    return slopes


def _best_cycle(model: Episodes, gains: np.ndarray, limits: sp.csr_array) -> np.ndarray | None:
    """The circulation of one visit with the most of its least gain, if that is above 0."""
    if not (gains > 0).any(1).all():
        return None
    count, unit = gains.shape[1], gains.max()
    above = sp.vstack(
        [
            sp.csr_array(gains / unit),
            limits / (abs(limits).max() or 1) if limits.shape[0] else limits,
        ]
    )
    level = np.append(np.ones(len(gains)), np.zeros(limits.shape[0]))
    balance = sp.vstack([model.host_flow[model.cycling].T, np.ones((1, count))])
    solved = linprog(
        np.append(np.zeros(count), -1),
        sp.hstack([-above, level[:, None]]),
        np.zeros(len(level)),
        sp.hstack([balance, sp.csr_array((balance.shape[0], 1))]),
        np.append(np.zeros(model.n_states), 1),
        [(0, None)] * count + [(None, None)],
    )
    if solved.status != 0 or not solved.x[-1] > EARNS:
        return None
    cycle = np.zeros(model.n_pairs)
    cycle[model.cycling] = np.where(solved.x[:-1] > EARNS / count, solved.x[:-1], 0)
    return cycle


def _grows(driver: Driver, objective: Objective, cycle: np.ndarray) -> bool:
    problem, model, limits = driver.problem, driver.problem.model, objective.constraints
    mu = driver.best.occupancy(model)
    outcomes = [problem.outcomes(mu + turns * model.tensor(cycle)) for turns in TURNS]
    near, far, farthest = map(objective.value, outcomes)
    # The linear program has held linear outcomes to the constraints, within its error.
    allowed = (
        problem.linear
        or (limits.shortfall(outcomes[-1]) <= EARNS * TURNS[-1] * problem.scale).all()
    )
    return bool(allowed and far > near and farthest - far > SLOWING * (far - near))
