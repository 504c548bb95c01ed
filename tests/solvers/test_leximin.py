"""Leximin's levels against linear programs that share no code with the solver."""

from dataclasses import replace

import numpy as np
import pytest

import teamrl
from scripts.bench import families
from teamrl import envs
from teamrl.constraints import Budget, Floor
from teamrl.core.status import Status
from teamrl.solvers.driver import Driver
from teamrl.solvers.pmm import pivoting
from teamrl.utilities import Entropy, MeanVariance
from teamrl.welfare import Leximin
from tests import models, oracle
from tests.solvers.test_driver import Memory

TOL = 1e-6


def roads(seed, nodes=300, teams=10, discount=0.9):
    layout = "lattice" if seed % 2 else "delaunay"
    return families.roads(nodes, teams, layout=layout, start=0, discount=discount, seed=seed)


def departments(seed, unit):
    """Well linked teams of very different sizes: nearly every team is a level of its own."""
    return envs.sbm(
        [unit * size for size in (1, 2, 3, 5, 8, 13, 21, 34)], 0.3, 0.04, seed=seed, discount=0.9
    )


def objective(mdp, seed, weighted, limited):
    """Weights, and a budget and a floor that the uniform policy only just meets."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(1, 5, mdp.n_teams).tolist() if weighted else None
    cost = rng.random(mdp.rewards.shape)
    mu = oracle.occupancy(mdp, mdp.available / mdp.available.sum(1, keepdims=True))
    earned = oracle.team_values(mdp, mu)
    best = int(earned.argmax())
    limits = [
        Budget(cost, 1.01 * (mu * cost).sum()),
        Floor(mdp.team_names[best], 0.9 * earned[best]),
    ]
    return weights, limits if limited else []


def assert_levels_hold(mdp, result, weights=None, limits=()):
    assert result.status == "optimal"
    names = list(mdp.team_names)
    assert sorted(team for level in result.levels for team in level.teams) == names
    earned = oracle.team_values(mdp, oracle.occupancy(mdp, result.policy))
    least_scale = 1e-6 * np.abs(mdp.rewards).max() / (1 - mdp.discount)
    ratios = earned / np.array(weights or 1.0)
    for level in result.levels:
        optimum, _, error = oracle.highs_level(mdp, level.floors, weights, limits)
        scale = max(abs(optimum), least_scale)
        assert optimum <= level.upper_bound + error + 1e-9 * scale
        assert abs(level.value - optimum) <= TOL * scale + error
        left = [i for i, name in enumerate(names) if name not in level.floors]
        assert ratios[left].min() >= level.value - 1e-10 * scale
        for team, floor in level.floors.items():
            assert earned[names.index(team)] >= floor - TOL * max(abs(floor), least_scale)


@pytest.mark.parametrize("discount", [0.7, 0.8, 0.92, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_roads_with_one_start(seed, discount):
    mdp = roads(seed, discount=discount)
    weights, limits = objective(mdp, seed, weighted=seed >= 2, limited=seed in (1, 2))
    result = teamrl.solve(mdp, None, Leximin(weights), constraints=limits)
    assert_levels_hold(mdp, result, weights, limits)
    assert result.iterations <= 40 * len(result.levels)


def test_many_districts_most_of_them_far_from_the_start():
    mdp = roads(1, 900, 30, 0.85)
    result = teamrl.solve(mdp, None, Leximin())
    assert result.status == "optimal" and len(result.levels) >= 10
    assert result.iterations <= 40 * len(result.levels)
    earned = oracle.team_values(mdp, oracle.occupancy(mdp, result.policy))
    for level in result.levels:
        assert earned[level.teams].min() >= level.value * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_well_linked_teams_take_one_step_of_pivots_a_level(seed, monkeypatch):
    monkeypatch.setattr(pivoting, "PIVOT_WORK", 0)  # as on a model too large for HiGHS to be quick
    mdp = departments(seed, 1)
    weights, limits = objective(mdp, seed, weighted=seed >= 2, limited=seed in (1, 2))
    result = teamrl.solve(mdp, None, Leximin(weights), constraints=limits)
    assert_levels_hold(mdp, result, weights, limits)
    later = [row.iteration for row in result.history if row.stage.startswith("level")]
    assert len(result.levels) >= 5
    assert later == list(range(later[0], later[0] + len(result.levels) - 1))


def test_interior_steps_take_over_when_the_pivots_run_out(monkeypatch):
    def few_pivots(problem, solver):
        return pivoting.PivotsFirst(problem, solver, pivots=3)

    monkeypatch.setattr(pivoting, "for_later_levels", few_pivots)
    mdp, store = roads(1, 150, 6), Memory()
    result = teamrl.solve(mdp, None, Leximin(), checkpoints=store)
    assert_levels_hold(mdp, result)
    assert_levels_hold(mdp, teamrl.solve(mdp, None, Leximin(), checkpoints=Memory(store.saved[-3])))


@pytest.mark.parametrize(("looser", "status"), [(2, "optimal"), (1000, "iteration_limit")])
def test_a_level_that_stalls_counts_only_if_its_gap_is_within_the_tolerance(
    looser, status, monkeypatch
):
    stage = Driver.stage

    def stalling(driver, name, objective, tol, **more):
        end = stage(driver, name, objective, tol / 100, **more)
        if name != "level 2":
            return end
        upper = end.upper * (1 + looser * tol)
        return replace(end, status=Status.ITERATION_LIMIT, message="Stalled.", upper=upper)

    monkeypatch.setattr(Driver, "stage", stalling)
    result = teamrl.solve(models.islands(0)[0], None, Leximin())
    assert result.status == status
    assert (max(level.gap for level in result.levels) <= TOL) == (status == "optimal")


def test_a_run_resumes_between_levels_of_pivots():
    mdp, store = departments(0, 5), Memory()
    whole = teamrl.solve(mdp, None, Leximin())
    part = teamrl.solve(
        mdp, None, Leximin(), max_iterations=whole.iterations - 3, checkpoints=store
    )
    assert part.status == "iteration_limit"
    resumed = teamrl.solve(mdp, None, Leximin(), checkpoints=Memory(store.saved[-1]))
    assert (resumed.status, resumed.iterations) == ("optimal", whole.iterations)
    np.testing.assert_allclose(resumed.team_utilities, whole.team_utilities, rtol=TOL)


@pytest.mark.parametrize("seed", range(8))
def test_the_utilities_are_those_of_an_independent_leximin(seed):
    """On models so small that the floors' room moves a later level little."""
    base = models.random(seed)
    rewards = base.rewards * np.array([1, 0.2, 3])[base.teams, None]
    mdp = teamrl.TeamMDP(base.transitions, rewards, base.teams, discount=0.5, initial=base.initial)
    weights, limits = objective(mdp, seed, weighted=seed % 2, limited=seed >= 4)
    result = teamrl.solve(mdp, None, Leximin(weights), constraints=limits, tol=1e-8)
    assert result.status == "optimal"
    np.testing.assert_allclose(
        result.team_utilities.numpy() / np.array(weights or 1.0),
        oracle.highs_leximin(mdp, weights, limits),
        rtol=1e-4,
    )


@pytest.mark.parametrize("utility", [MeanVariance(0.05), Entropy(0.01)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_curved_utilities_on_roads(seed, utility):
    mdp = roads(seed, 60, 4, 0.8)
    weights, limits = objective(mdp, seed, weighted=seed > 0, limited=seed == 2)
    welfare, limits = Leximin(weights), limits[:1]
    result = teamrl.solve(mdp, utility, welfare, constraints=limits)
    assert result.status == "optimal"
    for level in result.levels:
        optimum = oracle.clarabel(mdp, utility, welfare, limits, floors=level.floors)
        assert level.value == pytest.approx(optimum, rel=1e-5)
