"""Teams that share the states, and groups by their start."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import teamrl
from teamrl import InputError, TeamMDP, utilities, welfare
from teamrl.constraints import Budget, Floor
from tests import models, oracle
from tests.solvers import criteria_cases as cases
from tests.solvers import criteria_oracle

pytestmark = pytest.mark.filterwarnings("ignore::teamrl.Notice")


class SoftMin(welfare.Welfare):
    smooth = True

    def __call__(self, u):
        return -(-u).logsumexp(0)

    def in_cvxpy(self, u):
        return -cp.log_sum_exp(-u)


WELFARES = [welfare.MaxMin(), welfare.Utilitarian([1, 2, 3]), welfare.Gini(), welfare.Nash()]
WELFARES += [welfare.AlphaFair(2), SoftMin()]


def three(seed, kind=models.random, **size):
    return cases.shared(kind(seed, **size), np.random.default_rng(seed), 3)


@pytest.mark.parametrize("criterion", cases.ALL)
@pytest.mark.parametrize("seed", range(7))
def test_every_criterion_and_utility_agrees_with_cvxpy(criterion, seed):
    result, best = cases.check(*cases.problem(seed, criterion, sharing=True))
    assert result.status == ("infeasible" if best == -np.inf else "optimal")


@pytest.mark.parametrize("kind", WELFARES, ids=lambda kind: type(kind).__name__)
@pytest.mark.parametrize("model", [models.random, models.line, models.block, models.deterministic])
def test_every_welfare_agrees_with_cvxpy(kind, model):
    result, best = cases.check(three(1, model), {"welfare": kind})
    assert result.status == "optimal"
    assert result.value == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("kind", [welfare.Leximin(), *WELFARES], ids=lambda k: type(k).__name__)
def test_a_split_model_restated_as_a_dict_has_the_same_answer(kind):
    split = models.random(3)
    own = {i: split.rewards * (split.teams == i)[:, None] for i in range(3)}
    cost = np.random.default_rng(0).random(split.rewards.shape)
    limits = [Budget(cost, 4.5), Floor(0, 1.0)]
    one, other = (
        teamrl.solve(m, None, kind, constraints=limits) for m in (split, cases.restated(split, own))
    )
    assert one.status == other.status == "optimal"
    assert other.value == pytest.approx(one.value, rel=2e-6)
    assert [level.teams for level in other.levels] == [level.teams for level in one.levels]


def test_leximin_raises_the_teams_above_the_worst():
    rewards = {"low": [[1, 1, 1]], "a": [[0, 8, 0]], "b": [[0, 0, 8]]}
    result = teamrl.solve(TeamMDP(np.ones((3, 1)), rewards, discount=0), None, welfare.Leximin())
    assert result.team_names == ["a", "b", "low"]
    np.testing.assert_allclose(result.team_utilities, [4, 4, 1], rtol=1e-5)


@pytest.mark.parametrize("solver", ["egmm", "ssg-admm", "ssg-admm-l", "seg-admm", "seg-admm-l"])
def test_the_papers_methods(solver):
    mdp, utility = three(2, states=8), utilities.MeanVariance(0.3)
    result = teamrl.solve(mdp, utility, solver=solver, tol=1e-3)
    assert result.status == "optimal"
    assert result.value == pytest.approx(criteria_oracle.optimum(mdp, utility), rel=1e-3)


def test_a_function_sees_the_whole_occupancy_and_its_own_reward():
    mdp, seen = three(0), {}

    def look(mu, reward, team):
        seen[team.name] = mu.shape, reward.clone(), team.states
        return (mu * reward).sum()

    teamrl.solve(mdp, look)
    for name, rewards in zip(mdp.team_names, mdp.team_rewards, strict=True):
        assert seen[name][0] == (30, 3)
        np.testing.assert_array_equal(seen[name][1], rewards)
        assert seen[name][2].tolist() == list(range(30))


def test_a_function_that_is_not_concave_is_refused_by_team():
    with pytest.raises(InputError, match="team 't1' is not concave"):
        teamrl.solve(three(0), {"t1": lambda mu, reward: (mu * reward).sum().square()})


def test_nash_with_a_tiny_team():
    line = models.line(0, states=40, discount=0.5).replace(initial=np.eye(40)[0])
    split = teamrl.solve(line, None, welfare.Nash())
    own = {i: line.rewards * (line.teams == i)[:, None] for i in range(4)}
    result = teamrl.solve(cases.restated(line, own), None, welfare.Nash())
    assert result.status == "optimal"
    assert result.team_utilities.min() < 1e-9
    assert result.value == pytest.approx(split.value, rel=2e-6, abs=0)


def test_a_cycle_that_pays_every_team_is_unbounded():
    moves, options = [[1, 0], [0, 1], [0, 1], [0, 1]], {"discount": 1, "terminal": [1]}
    pays = [[1, 0], [0, 0]]
    with pytest.raises(InputError, match="unbounded"):
        teamrl.solve(TeamMDP(moves, {"a": pays, "b": pays}, **options))
    result = teamrl.solve(TeamMDP(moves, {"a": pays, "b": [[0, 1], [0, 0]]}, **options))
    assert result.value == pytest.approx(1, rel=1e-6)


def test_a_team_with_no_reward_holds_the_max_min_down():
    base = models.random(0)
    result = teamrl.solve(cases.restated(base, {"idle": np.zeros(30), "busy": base.rewards}))
    assert (result.status, result.value) == ("optimal", 0)
    assert "Team 'idle' can earn nothing but 0 and holds the max-min at 0" in result.notices[0]


def test_minus_infinity_for_one_team_forbids_the_action_to_all():
    mdp = TeamMDP(np.ones((2, 1)), {"a": [[1, -np.inf]], "b": [[1, 5]]}, discount=0)
    assert mdp.available.tolist() == [[True, False]]
    assert mdp.team_rewards.tolist() == [[[1, 0]], [[1, 0]]]


@pytest.mark.parametrize(
    ("rewards", "teams", "message"),
    [
        ({"a": [[1, 2]], "b": [[1, 2, 3]]}, None, r"team 'b' have shape \(1, 3\)"),
        ({"a": [1], "": [1]}, None, "A team has no name"),
        ({"a": [1], None: [1]}, None, "A team has no name"),
        ({}, None, "an entry for each team"),
        ({1: [1], "1": [1]}, None, "two different things"),
        ({"a": [1], "b": [np.nan]}, None, "for team 'b' is nan"),
        ({"a": [1]}, ["a"], "Leave out teams"),
    ],
)
def test_a_bad_dict_of_rewards(rewards, teams, message):
    with pytest.raises(InputError, match=message):
        TeamMDP(np.ones((2, 1)), rewards, teams, discount=0.5)


def test_what_cannot_apply_is_refused_by_name(tmp_path):
    mdp = three(0)
    for call, message in [
        (lambda: teamrl.envs.aec_env(mdp), "take turns"),
        (lambda: teamrl.envs.save_shards(mdp, tmp_path / "m.shards"), "share the states"),
        (mdp.flow_blocks, "share the states"),
        (lambda: mdp.replace(teams=np.zeros(30)), "Leave out teams"),
        (lambda: mdp.by_start({"a": mdp.initial}), "one reward"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("criterion", cases.ALL)
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6])
def test_groups_agree_with_a_program_for_each_member(criterion, seed):
    base, arguments = cases.problem(seed, criterion)
    base, utility = base.replace(teams=np.zeros(base.n_states, int)), arguments["utility"]
    rng, live = np.random.default_rng(seed), np.flatnonzero(~base.terminal)
    starts = {name: np.eye(base.n_states)[rng.choice(live)] for name in ("x", "y")}
    cost, shares = rng.random(base.rewards.shape) * ~base.terminal[:, None], [0.9, 0.1]
    members = [base.replace(initial=start) for start in starts.values()]
    even = base.available / base.available.sum(1, keepdims=True)
    limit = shares @ np.array([(criteria_oracle.occupancy(m, even) * cost).sum() for m in members])

    least, spent, rules = cp.Variable(), 0, []
    for member, share in zip(members, shares, strict=True):
        mu, own = criteria_oracle._polytope(member)
        earned = cp.sum(cp.multiply(mu[live], base.rewards[live]), 1)
        value = oracle._utility(utility, mu[live], earned, base.rewards[live], live, rules, 1)
        rules += [*own, least <= value]
        spent += share * cp.sum(cp.multiply(mu, cost))
    problem = cp.Problem(cp.Maximize(least), [*rules, spent <= limit])
    assert any(oracle.solutions(problem, highs=problem.is_lp()))

    grouped = base.by_start(starts, {"y": 1, "x": 9})
    if isinstance(utility, cases.Caps):
        utility = utilities.Capped(np.full(base.n_states, utility.demand))
    result = teamrl.solve(grouped, utility, constraints=[Budget(cost, limit)])
    assert result.status == "optimal"
    assert result.value == pytest.approx(problem.value, rel=3e-6)


def test_a_group_gets_a_members_return():
    base = models.random(0, teams=1)
    starts = {"b": np.eye(30)[3], "a": {0: 0.5, 1: 0.5}}
    grouped = base.by_start(starts, [1, 3])
    assert grouped.team_names == ["a", "b"]
    assert grouped.state_names[31] == ("b", 1)
    np.testing.assert_allclose(grouped.shares, [0.75, 0.25])
    result = teamrl.solve(grouped, None, welfare.Utilitarian())
    alone = [base.replace(initial=x) for x in (np.eye(30)[:2].mean(0), starts["b"])]
    best = torch.tensor([oracle.highs_max_min(member) for member in alone])
    np.testing.assert_allclose(result.team_utilities, best, rtol=1e-6)


def test_a_series_goes_by_its_labels():
    base = TeamMDP(np.eye(2), [1, 2], discount=0.5, state_names=["x", "y"])
    shares = pd.Series(["old"] * 3 + ["young"]).value_counts()
    grouped = base.by_start(
        {"young": pd.Series({"y": 1, "x": 0}), "old": pd.Series([1, 0])}, shares
    )
    assert grouped.initial.tolist() == [0.75, 0, 0, 0.25]


@pytest.mark.parametrize(
    ("starts", "shares", "message"),
    [
        ({"a": [0.5, 0.4, 0]}, None, "group 'a': The initial probabilities sum to 0.9"),
        ({"a": {"nowhere": 1}}, None, "group 'a': Unknown state 'nowhere'"),
        ({"a": [0, 0, 1]}, None, "starts only in terminal"),
        ({"a": None}, None, "a probability for each state"),
        ([[1, 0, 0]], None, "a dict with an entry for each group"),
        ({"a": [1, 0, 0], "b": [0, 1, 0]}, {"a": 1}, "leaves out group 'b'"),
        ({"a": [1, 0, 0], "b": [0, 1, 0]}, [1, 0], "group 'b' must be above 0"),
        ({"a": [1, 0, 0], "b": [0, 1, 0]}, [1, 1e-9], "too small"),
        ({"a": [1, 0, 0]}, [1, 1], "for 1 groups"),
    ],
)
def test_bad_groups(starts, shares, message):
    with pytest.raises(InputError, match=message):
        TeamMDP(np.eye(3), [1, 2, 0], discount=0.5, terminal=[2]).by_start(starts, shares)
