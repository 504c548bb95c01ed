"""Several ranks against one process."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import teamrl
from scripts.bench import families
from teamrl import constraints, distributed, envs, saddle, utilities, welfare
from teamrl.core.chain import Chain
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers import registry
from teamrl.solvers.objective import Objective
from teamrl.solvers.paper.team_saddle import TeamSaddle
from teamrl.solvers.team_problem import TeamProblem
from tests import models
from tests.cli.harness import linear_program

SIZES = [45, 12, 30, 8, 25]


def uneven():
    return envs.sbm(SIZES, 0.3, 0.02, seed=3, discount=0.6)


def binding(mdp):
    return mdp.n_states**2 * (1 - mdp.discount) / mdp.n_teams


def own_utility(mu, reward, team):
    """It goes by the states' indices in the whole model, and is linear for one team."""
    earned = (mu * reward).sum(1) * (1 + 0.3 * torch.cos(team.states.double()))
    return earned.sum() - (0 if team.name == 0 else 3 * earned.square().sum())


def stranded():
    """The start reaches part of two teams and a terminal state, and none of a third, large team."""
    rng = np.random.default_rng(1)
    teams = rng.permutation(np.repeat([0, 1, 2], [10, 10, 16]))
    lost = (teams == 2) | (rng.random(36) < 0.3)
    rows = rng.random((36, 2, 36)) * (rng.random((36, 2, 36)) < 0.3)
    rows[np.ix_(~lost, [0, 1], lost)] = 0
    start, end = np.flatnonzero(~lost)[:2]
    rows[:, :, end] += 0.05
    return teamrl.TeamMDP(
        rows / rows.sum(2, keepdims=True),
        rng.random((36, 2)) + 5 * lost[:, None],
        teams,
        discount=0.8,
        initial=np.arange(36) == start,
        terminal=[end],
    )


def case(name):
    mdp = uneven()
    small, table = models.masked(0, discount=0.7), np.random.default_rng(0).random((30, 7))
    positive = models.random(2, discount=0.7)
    limits = [constraints.Budget(table, 1.35), constraints.Floor(2, 0.3)]
    mixed = [utilities.Imitation(table / 30, 2), own_utility, utilities.Entropy(0.05)]
    return {
        "linear": (mdp, {}),
        "certain": (models.deterministic(0, 30, discount=0.6), {}),
        "binding": (mdp, {"utility": utilities.MeanVariance(binding(mdp)), "tol": 1e-5}),
        "own": (positive, {"utility": own_utility, "tol": 1e-5}),
        "mixed": (small, {"utility": mixed, "tol": 1e-3}),
        "imitation": (small, {"utility": mixed[0], "tol": 1e-3}),
        "limits": (small, {"constraints": limits, "welfare": welfare.Utilitarian(), "tol": 1e-4}),
        "nash": (positive, {"welfare": welfare.Nash(), "warm_start": np.arange(30) % 3}),
        "tiny": (families.forest(18, 3, start=0, discount=0.01), {"welfare": welfare.Nash()}),
        "leximin": (models.islands(0, 18, 3, 0.6)[0], {"welfare": welfare.Leximin(), "tol": 1e-4}),
        "stranded": (stranded(), {"welfare": welfare.Utilitarian()}),
        "stranded max-min": (stranded(), {}),
        "stranded curved": (
            stranded(),
            {"utility": utilities.MeanVariance(20), "welfare": welfare.Utilitarian(), "tol": 1e-4},
        ),
        "egmm": (
            models.random(2, discount=0.4),
            {"utility": own_utility, "solver": "egmm", "tol": 1e-2},
        ),
        "egmm limits": (
            models.random(2, discount=0.4),
            {
                "welfare": welfare.Gini(),
                "constraints": [constraints.Budget(table[:, :3], 0.6), constraints.Floor(2, 0.3)],
                "solver": "egmm",
                "tol": 1e-2,
            },
        ),
    }[name]


def solved(ranks, name):
    mdp, options = case(name)
    shard = distributed.split(mdp)
    result = teamrl.solve(shard, **options)
    whole = {key: shard.collect(getattr(result, key)).numpy() for key in ("policy", "occupancy")}
    small = {key: getattr(result, key).numpy() for key in ("team_utilities", "team_weights")}
    return replace(result, **whole, **small, shadow_prices=result.shadow_prices.numpy())


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[(name, count) for name in ("linear", "binding", "own") for count in (2, 3)],
        *[(name, 2) for name in ("mixed", "imitation", "limits", "nash", "leximin", "egmm")],
        *[(name, 3) for name in ("stranded", "stranded max-min", "certain")],
        ("stranded curved", 2),
        ("egmm limits", 2),
        ("tiny", 2),
    ],
)
def test_ranks_find_what_one_process_finds(launch, name, count):
    mdp, options = case(name)
    alone, tol = teamrl.solve(mdp, **options), options.get("tol", 1e-6)
    result, *others = launch(count).run(solved, name)
    assert (alone.status, result.status, result.ranks) == ("optimal", "optimal", count)
    for other in others:
        assert (other.value, other.upper_bound) == (result.value, result.upper_bound)
        assert (other.team_weights == result.team_weights).all()
    assert result.value == pytest.approx(alone.value, rel=2 * tol, abs=1e-9)
    assert result.upper_bound >= alone.value - 1e-12 - tol * ("constraints" in options)
    exact = teamrl.evaluate(mdp, result.policy, options.get("utility"))
    assert result.team_utilities == pytest.approx(exact.team_utilities.numpy(), rel=1e-9, abs=1e-12)
    assert result.occupancy == pytest.approx(exact.occupancy.numpy(), abs=1e-10)
    if "utility" not in options:
        most = mdp.n_teams + len(options.get("constraints", ()))
        assert (result.policy > 0).sum() <= mdp.n_states + most
    if name == "binding":
        assert result.value < 0.95 * teamrl.solve(mdp).value
    if name.endswith("limits"):
        assert result.shadow_prices[0] > 0
    if name == "tiny":
        assert result.value / alone.value == pytest.approx(1, rel=tol) and alone.value < 1e-10
        assert result.team_utilities / exact.team_utilities.numpy() == pytest.approx(1, rel=1e-10)
    if name == "stranded":
        assert result.value == pytest.approx(linear_program(mdp, mdp.rewards), rel=1e-6)
    if name == "stranded max-min":
        assert result.notices == alone.notices
        assert "cannot be reached" in result.notices[0]
    if name == "leximin":
        assert result.team_utilities == pytest.approx(alone.team_utilities.numpy(), rel=1e-3)


def egmm_steps(ranks):
    shard = distributed.split(uneven())
    result = teamrl.solve(shard, utilities.MeanVariance(30), solver="egmm", max_iterations=21)
    return result.team_utilities.tolist() + result.team_weights.tolist()


def test_egmm_takes_the_same_steps(launch):
    assert launch(3).run(egmm_steps)[0] == pytest.approx(egmm_steps(None), rel=1e-6)


def with_own_rows(ranks):
    mdp, options = case("limits")
    shard, (budget, _) = distributed.split(mdp), options["constraints"]
    own = budget.cost[shard.states]
    answers = []
    for table in (budget.cost, own):
        utility = [utilities.Imitation(table, 1), own_utility, None]
        limit = constraints.Budget(table, 1.35)
        result = teamrl.solve(shard, utility, constraints=[limit], max_iterations=1)
        policy = result.policy if table is own else shard.collect(result.policy)
        answers.append(teamrl.evaluate(shard, policy, utility[0]).team_utilities.tolist())
    return answers


def test_tables_may_have_only_the_ranks_own_rows(launch):
    for by_whole, by_own in launch(2).run(with_own_rows):
        assert by_whole == by_own


def faulty(ranks, fault):
    calls = []

    def last_team(mu, reward, team):
        earned = (mu * reward).sum()
        if team.name == 2:
            calls.append(1)
            if fault == "late" and len(calls) > 12:
                raise ValueError("tired")
            return {"convex": earned**2, "nan": (-1 - earned).log()}.get(fault, earned)
        return earned

    policy = np.full((30, 3), 1 / 3)
    policy[29] = 1
    options = {
        "shared": {"shared": lambda mu, reward: mu.sum()},
        "policy": {"warm_start": policy},
        "cost": {"constraints": [constraints.Budget(np.ones(31), 1)]},
        "settings": {"tol": 1e-3 / (1 + ranks.index)},
        "device": {"device": "nowhere" if ranks.index else "cpu"},
    }.get(fault, {"solver": fault} if "admm" in fault else {"utility": last_team})
    teamrl.solve(distributed.split(models.random(0, teams=1 if fault == "teams" else 3)), **options)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("late", "of team 2 raised ValueError"),
        ("convex", "of team 2 is not concave"),
        ("nan", "of team 2 returns NaN"),
        ("shared", "shared utility"),
        ("policy", "in state 29 sum to 3"),
        ("cost", "expected (S, A) = (30, 3)"),
        ("settings", "different arguments"),
        ("device", "'nowhere'"),
        ("teams", "3 ranks but only 1 team"),
        *[(name, "cannot run on several ranks") for name in registry.NAMES[2:]],
    ],
)
def test_every_rank_gives_the_same_refusal(launch, fault, words):
    assert words in launch(3).refusal(faulty, fault)


def disturbed(ranks, how):
    def disturb(record):
        if record.iteration == 2 and how == "error":
            raise KeyError("callback")
        if record.iteration == 2:
            os.kill(os.getpid(), how)

    shard = distributed.split(uneven())
    result = teamrl.solve(shard, tol=1e-12, callback=disturb if ranks.index == 1 else None)
    return result.status, result.iterations, result.value, shard.collect(result.policy).numpy()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_stops_all_with_the_best_policy(launch, number):
    for status, iterations, value, policy in launch(2).run(disturbed, number):
        assert (status, iterations) == ("interrupted", 2)
        assert value == pytest.approx(teamrl.evaluate(uneven(), policy).team_utilities.min().item())


def test_an_error_in_one_ranks_callback_reaches_the_others(launch):
    first, second = launch(2).attempt(disturbed, "error")
    assert (first.kind, second.kind) == ("RankError", "KeyError")
    assert first.message == "Rank 1 failed with KeyError: 'callback'"


def reductions(ranks):
    part = torch.tensor([np.nan if ranks.index == 1 else 0.0, ranks.index])
    large = torch.full((200, 200), ranks.index + 1.0, dtype=torch.float64)
    return ranks.peak(part).tolist(), ranks.total(large.T).unique().tolist()


def test_a_maximum_keeps_a_nan_and_large_sums_add_up(launch):
    for (first, second), sums in launch(3).run(reductions):
        assert np.isnan(first) and second == 2 and sums == [6]


def counted(ranks):
    shard = distributed.split(uneven())
    model, spent = TensorMDP(shard), []
    product = Chain(model, model.pairs.uniform())._product
    right = torch.linspace(0, 1, 5 * model.n_states, dtype=torch.float64).view(-1, 5)
    for steps in (2, 3):
        shard.ranks.traffic.clear()
        model.krylov.bicgstab(product, right, None, 1e-14, steps)
        spent.append(shard.ranks.traffic.copy())
    problem = TeamProblem(model)
    objective = Objective(welfare.MaxMin(), np.eye(5), problem.constraints)
    team, method = (
        TeamSaddle(problem, objective, by_team=False).saddle_problem(),
        saddle.EGMM(*[1e3] * 4, restarts=False),
    )
    state = method.init(team)
    shard.ranks.traffic.clear()
    method.step(team, state)
    return shard.states, spent[1] - spent[0], shard.ranks.traffic


def test_steps_cost_what_the_manual_says(launch):
    """The halos are counted here from the whole model."""
    mdp, answers = uneven(), launch(3).run(counted)
    links = sp.csr_array(sum(mdp.transitions[action::3] for action in range(3)))
    halos = [np.setdiff1d(links[states].indices, states) for states, *_ in answers]
    for (states, step, egmm), own in zip(answers, halos, strict=True):
        lent = sum(np.isin(halo, states).sum() for halo in halos)
        assert (step["exchanges"], step["reductions"]) == (2, 3)
        assert step["exchange_bytes"] == 2 * 8 * 5 * lent
        assert step["reduction_bytes"] == 64
        assert (egmm["exchanges"], egmm["reductions"]) == (4, 3)
        assert egmm["exchange_bytes"] == 2 * 8 * (lent + len(own))
