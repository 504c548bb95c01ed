import numpy as np
import pytest

from teamrl.core.criterion import Criterion
from tests import models, oracle


@pytest.mark.parametrize("discount", [0, 0.5, 0.99])
def test_the_quantities_are_those_of_the_series(discount):
    criterion, weights = Criterion(discount), discount ** np.arange(5000)
    mdp = models.random(0, discount=discount)
    assert criterion.total_visits == pytest.approx(oracle.occupancy(mdp, np.eye(3)[[0] * 30]).sum())
    assert criterion.unit_return == pytest.approx(weights.sum())
    assert criterion.return_after(7, 3.0) == pytest.approx(3 * weights[7:].sum())
    assert criterion.steps_until(1e-3) == np.flatnonzero(weights <= 1e-3)[0]
