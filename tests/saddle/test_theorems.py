"""The paper's bounds with the corrected constants, and its misprints."""

import math

import numpy as np
import pytest
import torch
from numpy.linalg import norm

from teamrl import saddle
from teamrl.saddle import EGMM, SEGADMM, SSGADMM, Block, Box, ProxADMM, Quadratic
from tests.saddle.problems import CHEN, QuadraticSaddle, counterexample, run, tensor

RHO = 3.0


def measure(case, method, steps):
    """The left side of the theorems: the gap plus ρ times each violation."""
    point = case.problem.split(run(method, case.problem, steps).average)
    x, y = point.x.numpy(), point.y.numpy()
    return case.gap(x, y) + RHO * (norm(case.A @ x - case.a) + norm(case.B @ y - case.b))


@pytest.mark.parametrize("steps", [3, 30, 300])
def test_egmm_meets_twice_the_printed_bound(steps):
    case = QuadraticSaddle(sizes=(2, 2, 2), both=True, width=1.0)
    lipschitz, a, b = norm(case.hessian, 2), norm(case.A, 2), norm(case.B, 2)
    # From the centre of a box no point is further than half its diameter.
    bound = (lipschitz + a) * 6 + (lipschitz + b) * 3 + (a + b) * RHO**2
    assert measure(case, EGMM.from_theorem(case.problem, lipschitz), steps) <= bound / (2 * steps)


@pytest.mark.parametrize("steps", [3, 30, 300])
@pytest.mark.parametrize("linearised", [False, True])
def test_seg_admm_meets_its_bound(steps, linearised):
    case, penalty = QuadraticSaddle(width=1.0), 2.0
    along_y, blocks = norm(case.hessian[6:], 2), [norm(a, 2) for a in np.split(case.A, 2, 1)]
    sigma = norm(case.P, 2) + along_y + linearised * penalty * max(blocks) ** 2
    method = SEGADMM(penalty, sigma, along_y, restarts=False, linearised=linearised)
    bound = RHO**2 / penalty + penalty * blocks[1] ** 2 * 3 + sigma * 6 + along_y * 3
    assert measure(case, method, steps) <= bound / (2 * steps)


@pytest.mark.parametrize("steps", [3, 30, 300])
def test_ssg_admm_meets_its_bound(steps):
    case, penalty, diameter = QuadraticSaddle(width=1.0), 2.0, math.sqrt(12)
    longest, sigma = norm(abs(case.hessian[6:]).sum(1)), norm(case.P, 2)
    method = SSGADMM(penalty, sigma, math.sqrt(steps) * longest / diameter, restarts=False)
    bound = RHO**2 / penalty + sigma * 6 + penalty * norm(case.A[:, 3:], 2) ** 2 * 3
    assert measure(case, method, steps) <= bound / (2 * steps) + longest * diameter / steps**0.5


def test_egmm_follows_the_compact_forms_sign():
    y = [Block(Box(-1, 1), [[1]])]
    problem = saddle.Problem([Block(Box(0, 0))], y, b=0.3)
    point = problem.split(run(EGMM.plain(2, 2, 2, 2), problem, 200).point)
    assert (float(point.y), float(point.y_multiplier)) == pytest.approx((0.3, 0), abs=1e-6)


def test_egmms_printed_step_is_too_long():
    problem = saddle.minimisation(
        [Block(Box(-1, 1), start=0.5)], objective=lambda x: x[0] @ x[0] / 2
    )
    assert float(run(EGMM.plain(0.5), problem, 100).average) == pytest.approx(-1, abs=0.01)
    assert float(run(EGMM.from_theorem(problem, 1), problem, 100).average) == 0


def kinked():
    return saddle.Problem(
        [Block(Box(0, 0))],
        [Block(Box(-1, 1), start=0.5)],
        lambda x, y: torch.minimum(y[0], -3 * y[0]).sum(),
    )


def test_ssg_admms_step_must_shrink():
    def gap(method, steps):
        y = float(run(method, kinked(), steps).average[-1])
        return -min(y, -3 * y)

    assert gap(SSGADMM(1, 1, 1, restarts=False), 400) > 0.2
    for steps in (100, 400):
        bound = 3 * 2 / math.sqrt(steps)
        assert gap(SSGADMM(1, 1, restarts=False, horizon=steps), steps) <= bound
        assert gap(SSGADMM(1, 1, restarts=False), steps) <= bound


def test_the_slack_reaches_a_set_far_from_the_origin():
    block = Block(Box(10, 11), [[-1]])
    problem = saddle.minimisation([block], 0, lambda x: -x[0].sum(), cone="nonnegative")
    assert problem.x.cone.radius == 11
    solution = saddle.solve(problem)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-11))


def test_the_two_block_lemma_holds_with_a_plus():
    case, penalty = QuadraticSaddle(width=1.0), 2.0
    problem, h, rng = case.problem, norm(case.P, 2), np.random.default_rng(0)
    method = SSGADMM(penalty, h, 5, restarts=False, tolerance=1e-12)
    x, state = np.linalg.lstsq(case.A, case.a)[0], method.init(problem)
    assert abs(x).max() <= 1
    for _ in range(20):
        old = problem.split(state.point)
        method.step(problem, state)
        new, multiplier = problem.split(state.point), rng.normal(size=2)

        def potential(point, multiplier=multiplier):
            offset = point.x.numpy() - x
            dual = norm(multiplier - point.x_multiplier.numpy()) ** 2 / penalty
            return (
                dual + penalty * norm(case.A[:, 3:] @ offset[3:]) ** 2 + h * offset @ offset
            ) / 2

        left = problem.value(new.x, old.y) - problem.value(tensor(x), old.y)
        left -= multiplier @ (case.A @ new.x.numpy() - case.a)
        assert left <= potential(old) - potential(new) + 1e-9


def test_on_three_blocks_admms_last_iterate_fails_and_egmms_converges():
    problem, plain = counterexample(), ProxADMM(1, 0, restarts=False)
    state, sizes = run(plain, problem, 1500), []
    for _ in range(200):
        plain.step(problem, state)
        sizes.append(float(state.point[:3].norm()))
    assert min(sizes) > 1
    assert state.average[:3].norm() < 0.2
    # Above ‖A‖ = 4.18: at exactly ‖A‖ the average converges, but the last iterate circles.
    assert run(EGMM.plain(4.5, None, 4.5), problem, 2000).point.norm() < 1e-3
    assert run(EGMM(), problem, 400).point.norm() < 1e-6


def test_with_no_box_to_stop_it_plain_admm_grows_at_the_known_rate():
    problem, plain = counterexample(1e100), ProxADMM(1, 0, restarts=False)
    early, late = (float(run(plain, problem, steps).point.norm()) for steps in (200, 1200))
    assert (late / early) ** (1 / 1000) == pytest.approx(1.0278, abs=1e-3)
    solution = saddle.solve(problem, plain)
    assert solution.status == "diverged"
    assert "perturbation" in solution.message


@pytest.mark.parametrize("family", [SSGADMM, SEGADMM])
def test_the_perturbed_form_meets_its_corollarys_rate(family):
    problem, widths = counterexample(), norm(CHEN, axis=0) ** 2
    for steps in (16, 128, 1024):
        epsilon = 100 / math.sqrt(steps)
        method = family(proximal=0, perturbation=epsilon, restarts=False)
        state = run(method, problem, steps)
        penalty = epsilon / (3 * 2 * widths.max())
        assert float(method.settings(problem, state).penalty) == pytest.approx(penalty)
        # The appendix's lemma, summed from x⁰ = (1, 1, 1) to the solution 0, plus the perturbation.
        start = norm(CHEN[:, 1:].sum(1)) ** 2 + widths[2]
        rho = 100
        bound = (rho**2 / penalty + penalty * start) / (2 * steps) + epsilon
        assert rho * norm(CHEN @ state.average[:3].numpy()) <= bound <= 3000 / math.sqrt(steps)


def test_partial_strong_convexity_gives_a_rate_of_one_over_t():
    problem = counterexample(term=Quadratic(6.0))
    method = SEGADMM(proximal=0, strong_convexity=[6, 6], restarts=False)
    for steps in (10, 100, 1000):
        state, penalty = run(method, problem, steps), 6 / (3 * 2 * 9)
        assert float(method.settings(problem, state).penalty) == pytest.approx(penalty)
        x = state.average[:3].numpy()
        start = norm(CHEN[:, 1:].sum(1)) ** 2 + 9
        bound = (RHO**2 / penalty + penalty * start) / (2 * steps)
        assert 3 * x @ x + RHO * norm(CHEN @ x) <= bound
