"""`compare` and `beta_frontier`, from Python and the command line."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from teamrl import InputError, Notice, TeamMDP, beta_frontier, compare, envs, utilities, welfare
from teamrl.constraints import Floor
from tests import models, oracle
from tests.cli.harness import teamrl

# One step: an action pays team a 3, or team b 1.
CHOICE = TeamMDP(np.ones((2, 1)), {"a": [[3, 0]], "b": [[0, 1]]}, horizon=1)


def test_three_welfares_have_their_closed_forms(tmp_path):
    comparison = compare(CHOICE)
    found = np.array([result.team_utilities.tolist() for result in comparison.values()])
    assert list(comparison) == ["utilitarian", "nash", "max-min"]
    assert found == pytest.approx(np.array([[3, 0], [1.5, 0.5], [0.75, 0.75]]), abs=3e-3)
    assert comparison[2] is comparison["max-min"] and "worst-off" in comparison._repr_html_()
    with (comparison.save(tmp_path) / "compare.csv").open() as file:
        saved = [float(row["utility of b"]) for row in csv.DictReader(file)]
    assert saved == found[:, 1].tolist()


def test_constraints_serve_every_solve_and_groups_count_by_their_shares():
    once = (Floor("b", 0.9) for _ in range(1))
    assert all(r.team_utilities[1] > 0.899 for r in compare(CHOICE, constraints=once).values())
    groups = TeamMDP(np.eye(2), [1, 3], horizon=1).by_start({"a": [1, 0], "b": [0, 1]}, [9, 1])
    assert re.search("mean member +1.20000", str(compare(groups, welfares=["max-min"])))


def test_labels_tell_welfares_apart():
    listed = [welfare.AlphaFair(2), welfare.MaxMin([1, 2]), welfare.MaxMin([2, 1]), "sum"]
    labels = ["alpha-fair 2", "weighted max-min", "weighted max-min #2", "sum"]
    assert list(compare(CHOICE, welfares=listed)) == labels


def test_a_welfare_that_cannot_be_solved_loses_no_other():
    idle = TeamMDP(np.eye(2), [1, 0], ["a", "b"], discount=0.5)
    with pytest.warns(Notice, match="nash is left out"):
        assert list(compare(idle)) == ["utilitarian", "max-min"]
    with pytest.raises(InputError, match="positive"):
        compare(idle, welfares=["nash"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"welfares": ["nash"], "solvers": ["pmm"]}, "not both"),
        ({"welfares": []}, "empty"),
        ({"welfares": ["max-min", "nsh"]}, "nash"),
        ({"solvers": ["pmm", "egmm"]}, "egmm"),
        ({"plain": True}, "paper's solvers"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        compare(CHOICE, **arguments)


def test_the_papers_methods_bracket_the_optimum_and_the_legend_says_how_they_ran():
    comparison = compare(
        mdp := models.masked(0), solvers=["paper", "pmm"], plain=True, max_iterations=120
    )
    best = oracle.highs_max_min(mdp)
    assert all(r.value - 1e-7 <= best <= r.upper_bound + 1e-7 for r in comparison.values())
    legend = [text.get_text() for text in comparison.plot().legends[0].get_texts()]
    assert sum("with no restarts or scaling" in text for text in legend) == 5 and "pmm" in legend


def test_the_command(tmp_path):
    flags = ("compare", "--env", "karate", "--out", tmp_path)
    assert teamrl(*flags, "--solver", "egmm,pmm", "--max-iterations", "80").status == 0
    assert "egmm with restarts and scaling" in Path(tmp_path / "compare.csv").read_text()
    assert "exists" in teamrl(*flags).err
    assert teamrl(*flags, "--overwrite", "--max-iterations", "1").status == 3
    repeated = teamrl(*flags, "--overwrite", "--welfare", "gini", "--welfare", "nash,sum").out
    assert repeated.split()[:4] == ["team", "gini", "nash", "sum"]
    assert "not to both" in teamrl(*flags, "--welfare", "a,b", "--solver", "paper").err


def test_the_frontier_agrees_with_cvxpy(tmp_path):
    frontier = beta_frontier(mdp := envs.karate(), [100, 0], "max-min", tol=1e-7)
    assert frontier.betas == [0, 100]
    for beta, result in zip(frontier.betas, frontier, strict=True):
        assert result.value == pytest.approx(
            oracle.clarabel(mdp, utilities.MeanVariance(beta)), 1e-6
        )
    assert (frontier.save(tmp_path) / "frontier.png").exists()
    with pytest.raises(InputError, match="at least 0"):
        beta_frontier(mdp, [-1])
