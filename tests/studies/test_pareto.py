import numpy as np
import pytest

import teamrl
from teamrl import InputError, Notice, TeamMDP, utilities, welfare
from teamrl.constraints import Budget
from teamrl.studies.pareto import corners, search
from tests import models
from tests.solvers import criteria_cases as cases
from tests.solvers import criteria_oracle

pytestmark = pytest.mark.filterwarnings("ignore:Under a horizon")


def sharing(seed, teams, states=6):
    return cases.shared(models.random(seed, states, low=-0.3), np.random.default_rng(seed), teams)


def assert_proven(front, mdp, utility=None, limits=(), draws=12):
    points, rng = front.points.numpy(), np.random.default_rng(0)
    size = np.abs(points).max()
    for weights in [*np.eye(mdp.n_teams), *rng.dirichlet(np.full(mdp.n_teams, 0.6), draws)]:
        best = criteria_oracle.optimum(mdp, utility, welfare.Utilitarian(weights), limits)
        assert -2e-6 * size <= best - (points @ weights).max() <= (front.error + 1e-7) * size
    for k in rng.choice(len(points), 4):
        earned = teamrl.evaluate(mdp, front.policies[k], utility).team_utilities
        np.testing.assert_allclose(earned, points[k], atol=1e-8 * size)


@pytest.mark.parametrize("teams", range(1, 7))
@pytest.mark.parametrize("tol", [3e-2, 1e-3])
def test_the_error_bounds_the_loss_at_random_weights(teams, tol):
    mdp = sharing(teams, teams)
    front = teamrl.pareto_front(mdp, tol=tol)
    assert (front.status, front.points.shape[1]) == ("optimal", teams)
    assert front.error <= tol
    assert_proven(front, mdp)


@pytest.mark.parametrize("criterion", cases.ALL)
def test_every_criterion(criterion):
    rng = np.random.default_rng(4)
    mdp = cases.shared(cases.model(rng, criterion), rng, 3)
    front = teamrl.pareto_front(mdp)
    assert front.error <= 1e-3
    assert_proven(front, mdp, draws=5)


@pytest.mark.parametrize("utility", [None, utilities.MeanVariance(0.5)])
def test_split_states_under_a_budget(utility):
    mdp = models.random(0, 9)
    limits = [Budget(np.random.default_rng(0).random((9, 3)), 4.5)]
    front = teamrl.pareto_front(mdp, utility, constraints=limits, tol=1e-2)
    assert front.error <= 1e-2
    assert_proven(front, mdp, utility, limits, draws=6)


def test_the_error_is_the_true_one_of_a_known_front():
    angles = np.linspace(0, np.pi / 2, 400)
    circle = np.array([np.cos(angles), np.sin(angles)])
    mdp = TeamMDP(np.ones((400, 1)), {"x": circle[:1], "y": circle[1:]}, discount=0)
    front = teamrl.pareto_front(mdp, tol=1e-2)
    weights = np.linspace([0, 1], [1, 0], 100_001)
    true = (corners.best(weights, circle.T) - corners.best(weights, front.points.numpy())).max()
    assert true <= front.error <= true + 2e-5
    assert len(front.points) < 12
    np.testing.assert_allclose(front.marks["max-min"].team_utilities, [0.5**0.5] * 2, rtol=1e-4)


def test_a_tie_for_one_team_is_broken_for_the_other():
    rewards = {"a": [[1, 1, 0, 0]], "b": [[0, 0.5, 1, 0.2]]}
    front = teamrl.pareto_front(TeamMDP(np.ones((4, 1)), rewards, discount=0))
    np.testing.assert_allclose(front.points, [[1, 0.5], [0, 1]], atol=1e-6)


def test_groups_with_nothing_to_trade_have_one_point():
    mdp = models.random(0, teams=1).by_start({"a": {0: 1}, "b": {1: 1}, "c": {2: 1}}, [1, 2, 7])
    front = teamrl.pareto_front(mdp)
    best = teamrl.solve(mdp, None, welfare.Utilitarian()).team_utilities
    np.testing.assert_allclose(front.points, best[None], rtol=1e-6)


def test_many_points_on_one_face():
    grid = np.indices((3,) * 5).reshape(5, -1)
    corner = grid[:, grid.sum(0) == 5]
    mdp = TeamMDP(np.ones((corner.shape[1], 1)), dict(enumerate(corner[:, None])), discount=0)
    assert_proven(front := teamrl.pareto_front(mdp, tol=1e-6), mdp)
    assert len(front.points) == 30  # the orders of 2, 2, 1, 0, 0


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e15])
def test_a_huge_penalty_does_not_hide_a_point(penalty):
    rewards = {"a": [[1, 0, 0.9, -penalty]], "b": [[0, 1, 0.9, -penalty]]}
    front = teamrl.pareto_front(TeamMDP(np.ones((4, 1)), rewards, discount=0))
    np.testing.assert_allclose(front.points, [[1, 0], [0.9, 0.9], [0, 1]], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_front_does_not_depend_on_a_teams_unit(unit):
    mdp = sharing(1, 3)
    units = np.array([unit, 1, 1])
    scaled = cases.restated(mdp, dict(enumerate(mdp.team_rewards * units[:, None, None])))
    whole = teamrl.pareto_front(mdp, tol=1e-6).points.numpy()
    points = teamrl.pareto_front(scaled).points.numpy() / units
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 2000)
    loss = corners.best(weights, whole) - corners.best(weights, points)
    assert loss.max() <= 1e-3 * np.abs(whole).max()


def test_rewards_of_0():
    front = teamrl.pareto_front(TeamMDP([[1]], {"a": [0], "b": [0]}, discount=0.5))
    assert (front.status, front.points.tolist()) == ("optimal", [[0, 0]])
    assert "Nash is not marked" in front.notices[0]


def test_a_search_that_is_cut_short_has_a_true_error(monkeypatch):
    mdp = sharing(0, 4, states=12)
    with pytest.warns(Notice, match="limit on points"):
        front = teamrl.pareto_front(mdp, max_points=5)
    assert (front.status, 1e-3 < front.error < 1) == ("iteration_limit", True)
    assert_proven(front, mdp)

    solve = search.Search._solve

    def interrupted(self, at):
        if self.solves > 40:
            raise KeyboardInterrupt
        solve(self, at)

    monkeypatch.setattr(search.Search, "_solve", interrupted)
    with pytest.warns(Notice, match="Interrupted"):
        front = teamrl.pareto_front(mdp)
    assert (front.status, 1e-3 < front.error < 1) == ("interrupted", True)
    assert_proven(front, mdp)


@pytest.mark.parametrize(
    ("teams", "options", "message"),
    [
        (7, {}, "up to 6 teams"),
        (2, {"tol": 0}, "tol must be"),
        (2, {"time_limit": 0}, "No point of the front"),
        (2, {"constraints": [Budget(np.ones(6), 1)]}, "There is no front. No policy meets"),
    ],
)
def test_refusals(teams, options, message):
    with pytest.raises(InputError, match=message):
        teamrl.pareto_front(sharing(0, teams), **options)
