"""Whatever a step does to a kink's slope, it stays one that the bound can rest on."""

import pytest
import torch

from teamrl.utilities.kinks.slopes import Largest, Norm, Soft

COUNTS = torch.tensor([1, 3, 5])


def largest(x):
    return x.sort(descending=True).values.cumsum(-1)[:, range(3), COUNTS - 1]


KINKS = {
    "abs": ((7, 1), Norm, lambda x: x.abs()[:, 0]),
    "norm": ((7, 4), Norm, lambda x: x.norm(dim=-1)),
    "largest": ((7, 3, 6), lambda x: Largest(x, COUNTS), largest),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("seed", range(5))
def test_a_slope_stays_valid_and_its_slack_true_after_wild_steps(name, seed):
    shape, make, true = KINKS[name]
    generator = torch.Generator().manual_seed(seed)

    def draw():
        size = 10.0 ** torch.randint(-6, 4, (), generator=generator).item()
        return size * torch.randn(shape, generator=generator, dtype=torch.float64)

    kink = make(draw())
    for step in range(12):
        kink.aim(torch.full(shape[:-1], 10.0**-step, dtype=torch.float64))
        kink.move(x := draw(), length=1 / (1 + step % 3), ratio=(0.1, 1, 30)[step % 3])
        kink.place(x)
        kink.reweigh(torch.full(shape[:-1], 1.0 + step % 2, dtype=torch.float64))
        rounding = 1e-12 * x.abs().max().item()
        linear = (kink.slope * x).sum(-1)
        torch.testing.assert_close(linear + kink.slack, true(x), rtol=0, atol=rounding)
        for other in (draw(), x, kink.slope):
            assert ((kink.slope * other).sum(-1) <= true(other) + 1e-12 * other.abs().max()).all()


@pytest.mark.parametrize("size", [0.01, 1, 1e3, 1e9])
def test_a_soft_maximum_lies_above_its_tangent_less_its_slack(size):
    generator = torch.Generator().manual_seed(0)
    points = size * torch.randn(12, 7, 1, 6, generator=generator, dtype=torch.float64)
    kink = Soft(points[0], COUNTS[:1])
    for step, x in enumerate(points):
        kink.aim(torch.full((7, 1), size * 10.0**-step, dtype=torch.float64))
        kink.move(x, length=0.5, ratio=1)
        kink.place(x)
        # It touches where the slope is the true one.
        for other, touches in ((points, False), (kink.slope.log().clamp_min(-800), True)):
            below = x.logsumexp(-1) - kink.slack + (kink.slope * (other - x)).sum(-1)
            room = other.logsumexp(-1) - below
            assert room.min() >= -1e-12 * max(size, 1)
            assert not touches or room.max() <= 1e-12 * max(size, 1)


@pytest.mark.parametrize("name", KINKS)
def test_at_rest_the_slack_falls_with_the_width(name):
    shape, make, _ = KINKS[name]
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    kink = make(x)
    for width in (1e-2, 1e-5, 1e-8):
        kink.aim(torch.full(shape[:-1], width, dtype=torch.float64))
        kink.move(x, length=1, ratio=1)
        assert kink.slack.max() <= width * shape[-1] + 1e-15
