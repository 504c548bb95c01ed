import threading
import time

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

import teamrl
from scripts.bench import families
from teamrl.core import threads
from teamrl.core.clock import Clock, OutOfTime
from teamrl.core.ranks import Ranks
from teamrl.solvers import driver
from tests import models, oracle

MDP = models.block(0, 400)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def settings():
    return torch.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()]


@pytest.mark.usefixtures("three_threads")
def test_a_small_solve_takes_one_thread_and_gives_the_settings_back():
    before, seen = settings(), set()
    teamrl.solve(MDP, callback=lambda _: seen.add(torch.get_num_threads()))
    assert seen == {1} and settings() == before
    with pytest.raises(ZeroDivisionError):
        teamrl.solve(MDP, callback=lambda _: 1 / 0)
    assert settings() == before


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize(("idle", "used"), [(1, 1), (2, 2), (16, 3)])
def test_a_large_solve_takes_the_idle_cores_up_to_the_callers_count(monkeypatch, idle, used):
    monkeypatch.setattr(threads._LOAD, "free_cores", lambda: idle)
    with threads.free_cores(threads.LEAST_SHARED):
        assert torch.get_num_threads() == used


@pytest.mark.usefixtures("three_threads")
def test_solves_that_overlap_leave_every_thread_its_count():
    before, begun, ended, after = settings(), threading.Event(), threading.Event(), []

    def second():
        teamrl.solve(MDP, callback=lambda _: (begun.set(), ended.wait(60)))
        after.append(torch.get_num_threads())

    def begin_second(record):
        if record.iteration == 1:
            other.start()
            begun.wait(60)

    other = threading.Thread(target=second)
    teamrl.solve(MDP, callback=begin_second)
    ended.set()
    other.join()
    assert after == [3] and settings() == before


def test_the_clock_refuses_work_that_would_end_too_late():
    clock = Clock(Ranks(), torch.device("cpu"))
    with clock.limit(3600):
        clock.tick(ahead=60)
        with pytest.raises(OutOfTime):
            clock.tick(ahead=7200)
    clock.tick(ahead=7200)


@pytest.mark.parametrize("make", [lambda: families.roads(800, 4), lambda: MDP])
def test_a_step_that_is_given_up_leaves_a_policy_with_true_bounds(monkeypatch, make):
    mdp, real, calls = make(), time.perf_counter, iter(range(10**9))
    optimum, steps = oracle.highs_max_min(mdp), set()
    # Each look at the time costs an hour, so the limit falls at a set place on any machine.
    monkeypatch.setattr(time, "perf_counter", lambda: real() + 3600 * next(calls))
    for hours in (1, 10, 25, 40):
        result = teamrl.solve(mdp, time_limit=3600 * hours)
        earned = oracle.team_values(mdp, oracle.occupancy(mdp, result.policy))
        np.testing.assert_allclose(result.team_utilities, earned, rtol=1e-9)
        assert result.status == "time_limit" and result.value <= optimum <= result.upper_bound
        assert (result.message == driver.NO_STEP) == (result.iterations == 0)
        steps.add(result.iterations)
    assert 0 in steps and len(steps) > 1
