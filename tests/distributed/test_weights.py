"""Weights by size, where each rank knows only its own teams' sizes."""

import pytest

import teamrl
from teamrl import distributed
from teamrl.welfare import MaxMin
from tests.distributed.test_solve import SIZES, uneven


def by_size(ranks):
    result = teamrl.solve(distributed.split(uneven()), welfare=MaxMin("size"))
    return str(result.status), result.value, result.welfare_weights


def test_sizes_are_those_of_the_whole_model(launch):
    alone = teamrl.solve(uneven(), welfare=MaxMin(SIZES))
    for status, value, weights in launch(2).run(by_size):
        assert (status, weights) == ("optimal", SIZES)
        assert value == pytest.approx(alone.value, rel=2e-6)
