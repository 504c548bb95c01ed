"""The kind of step follows from a model's structure."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import teamrl
from scripts.bench import families
from teamrl import envs
from teamrl.constraints import Budget
from teamrl.core.linalg import fill
from teamrl.utilities import MeanVariance
from teamrl.welfare import Gini
from tests import models, oracle
from tests.solvers.test_driver import Memory, kinds_of_step


def first_kind(mdp):
    store = Memory()
    teamrl.solve(mdp, max_iterations=1, checkpoints=store)
    return kinds_of_step(store)[-1]


def levels(graph):
    return fill.search(sp.csr_array(nx.to_scipy_sparse_array(graph, dtype=float)))


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: families.roads(3000, 12), "factored"),
        (lambda: families.hubs(3000, 15, 6), "factored"),
        (lambda: families.tandem(45), "factored"),
        (lambda: models.block(0, 2400), "proximal"),
        (lambda: models.random(0, 1500, links=12), "proximal"),
        (lambda: envs.from_graph(nx.grid_graph([22] * 3), 4, dynamics="route"), "proximal"),
    ],
    ids=["roads", "hubs", "queues", "blocks", "scattered", "cube"],
)
def test_the_factor_comes_first_only_where_it_is_cheap(make, kind):
    assert first_kind(make()) == kind


def test_the_search_tells_a_plane_from_a_solid():
    assert levels(nx.grid_2d_graph(40, 40)).planar
    assert levels(nx.triangular_lattice_graph(40, 60)).planar
    assert not levels(nx.grid_graph([12] * 3)).planar


def test_the_width_is_that_of_a_separator():
    assert levels(nx.path_graph(500)).width == levels(nx.balanced_tree(2, 9)).width == 1
    assert 20 <= levels(nx.grid_2d_graph(20, 100)).width <= 22
    assert levels(nx.wheel_graph(500)).width <= 3


def test_a_budget_that_every_policy_just_meets():
    moves = np.tile([0.0, 0, 1], (3, 1))
    mdp = teamrl.TeamMDP(moves, [0.4, 0.76, 0.46], range(3), discount=0.5, initial=[1, 0, 0])
    result = teamrl.solve(mdp, constraints=[Budget(np.ones(3), 2.0)])
    assert (result.status, result.value) == ("optimal", 0)


def test_gini_at_the_binding_beta():
    mdp = families.roads(600, 6, seed=1)
    utility = MeanVariance(oracle.binding_beta(mdp))
    result = teamrl.solve(mdp, utility, Gini())
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.clarabel(mdp, utility, Gini()), rel=1.2e-6)
