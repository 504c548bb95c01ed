import numpy as np
import pytest

from scripts.bench import families, versus
from scripts.bench.program import Program
from tests import oracle

INSTANCES = {instance.kind: instance for instance in (*versus.TEXTBOOK, *versus.OTHER_SHAPES)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", INSTANCES)
def test_a_family_needs_no_repair_and_follows_its_seed(kind):
    def numbers(seed):
        mdp = INSTANCES[kind].shrunk().build(seed)
        return [*mdp.transitions.data, *mdp.transitions.indices, *mdp.rewards.flat]

    assert numbers(0) == numbers(0) != numbers(1)


@pytest.mark.parametrize("kind", ["tandem", "inventory", "lake", "maze", "taxi", "bandits"])
def test_sizes_that_are_worked_out_come_to_those_asked_for(kind):
    mdp = INSTANCES[kind].build(0)
    assert (mdp.n_states, mdp.n_teams) == (INSTANCES[kind].states, INSTANCES[kind].teams)


@pytest.mark.parametrize("kind", INSTANCES)
def test_the_judge_agrees_with_dense_algebra(kind):
    mdp = INSTANCES[kind].shrunk().build(0)
    weights = np.random.default_rng(0).random(mdp.available.shape) * mdp.available
    mu = oracle.occupancy(mdp, weights / weights.sum(1, keepdims=True))
    value = Program.of(mdp, 0.0).value(weights[mdp.available])
    assert value == pytest.approx(oracle.team_values(mdp, mu, 0.0).min(), rel=1e-10)


def test_the_judge_keeps_the_digits_of_a_team_that_is_hardly_visited():
    mdp = families.forest(600, 2, start=0)
    waits = np.tile([1.0, 0.0], (600, 1))
    waits[[1, 300]] = 0.5
    growth = 0.96 * 0.9
    # The later team earns only at age 300 and, far less, at the last age.
    visits = oracle.occupancy(mdp, waits)[0].sum() * growth**300 / 2
    assert Program.of(mdp, 0.0).value(waits.ravel()) == pytest.approx(visits / 2, rel=1e-10, abs=0)


def test_the_number_of_districts_leaves_the_roads_alone():
    few, many = (families.roads(500, teams) for teams in (5, 50))
    assert (few.n_teams, many.n_teams) == (5, 50)
    assert (few.transitions != many.transitions).nnz == 0
    assert (few.rewards == many.rewards).all()
