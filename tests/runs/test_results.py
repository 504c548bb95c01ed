"""A `Result` in Python does what the command line does."""

import csv
import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import teamrl
from teamrl import InputError, Notice, TeamMDP, envs, load_run, saddle, solve, utilities, welfare
from teamrl.constraints import Budget, Floor
from tests import models, oracle
from tests.cli import harness
from tests.cli.harness import ROOT

TOWN = ROOT / "examples" / "patrol" / "shift.yaml"


def club():
    return envs.karate(dynamics="route")


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def problems():
    mdp, rng = models.masked(0), np.random.default_rng(0)
    table, names = rng.random(mdp.available.shape) * mdp.available, mdp.team_names
    yield mdp, {"utility": utilities.Imitation(table / 10, 0.5), "welfare": "gini"}
    yield mdp, {"utility": utilities.Capped(rng.random(mdp.n_states) / 5), "welfare": "leximin"}
    yield mdp, {"utility": {names[0]: utilities.Entropy(0.1)}, "welfare": welfare.MaxMin("size")}
    limit = 0.95 * float((solve(mdp).occupancy.numpy() * table).sum())
    yield mdp, {"constraints": [Budget(table, limit, "fuel"), Floor(names[0], -5)]}
    yield club(), {"welfare": welfare.Utilitarian({"Officer": 3, "Mr. Hi": 1})}
    yield club(), {"welfare": welfare.AlphaFair(2), "constraints": [Budget(np.arange(34), 150)]}
    yield envs.karate(), {"solver": saddle.EGMM(restarts=False), "tol": 1e-2}
    yield envs.karate(), {"solver": "egmm", "plain": True, "max_iterations": 30}
    stop = TeamMDP([[1, 0], [0, 1], [0, 1], [0, 1]], [[1, 0], [0, 0]], discount=0.9, terminal=[1])
    yield stop, {"constraints": [Budget([[2, 0], [1, 1]], 12)]}
    yield envs.load(TOWN), {"welfare": "nash"}
    groups = envs.load(ROOT / "configs" / "ward.yaml")
    yield groups, {"constraints": [Budget([[0, 3], [0, 1], [0, 0], [0, 0]], 1.5)]}


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("case", range(11))
def test_a_saved_result_opens_and_its_config_repeats_it(case):
    mdp, arguments = list(problems())[case]
    result = solve(mdp, **arguments)
    assert result.save("run") == Path("run")
    run = load_run("run")
    assert run.table == pytest.approx(result.policy.numpy(), abs=1e-15)
    harness.teamrl("train", "run/config.yaml", "--out", "again")
    again = load_run("again").result
    assert again["value"] == pytest.approx(result.value, rel=1e-6)
    assert again["fingerprint"] == run.result["fingerprint"]
    assert {f.name for f in Path("run").iterdir()} == {f.name for f in Path("again").iterdir()}
    assert (
        result.status != "optimal"
        or "complete" in harness.teamrl("train", "--out", "run", "--resume").out
    )


@pytest.mark.usefixtures("no_pictures")
def test_a_users_function_is_saved_and_pickled_by_name():
    result = solve(club(), lambda mu, reward: (mu * reward).sum().clamp(max=3))
    result.save("run")
    assert load_run("run").result["value"] == pytest.approx(3)
    assert "file.py:" in harness.teamrl("train", "run/config.yaml", "--out", "other").err
    assert "python:<lambda>" in harness.teamrl("evaluate", "run", "--episodes", "0").err
    copy = pickle.loads(pickle.dumps(result))
    assert copy.probabilities(0) == result.probabilities(0)
    with pytest.raises(InputError, match="overwrite"):
        copy.save("run")
    copy.save("run", overwrite=True)
    assert str(copy.price_of_fairness()) == str(result.price_of_fairness())


def test_a_result_is_still_plain_data():
    result = solve(mdp := club(), lambda mu, reward: (mu * reward).sum())
    fields = dataclasses.asdict(result)
    assert json.loads(json.dumps(fields, default=lambda x: x.tolist()))["value"] == result.value
    assert solve(mdp, warm_start=teamrl.Result(**fields)).status == "optimal"
    del vars(result)["welfare_weights"]  # as in a pickle of the first release
    assert "optimal" in str(pickle.loads(pickle.dumps(result)))


@pytest.mark.usefixtures("no_pictures")
def test_the_visits_are_the_policys_and_a_users_file_stays():
    result = solve(mdp := models.masked(1))
    visits = rows(result.save("run") / "visits.csv")
    mu = oracle.occupancy(mdp, result.policy.numpy())[~mdp.terminal]
    assert [float(row["visits"]) for row in visits] == pytest.approx(mu.sum(1), abs=1e-8)
    earned = sum(float(row["reward"]) for row in visits)
    assert earned == pytest.approx(float(result.team_utilities.sum()))
    Path("run/visits.csv").write_text("mine")
    with pytest.warns(Notice, match="not teamrl's"):
        result.save("run", overwrite=True)
    assert Path("run/visits.csv").read_text() == "mine"


@pytest.mark.usefixtures("no_pictures")
def test_predict_draws_by_the_policy():
    result = solve(mdp := envs.load(TOWN), utilities.Entropy(1))
    table, run = result.policy.numpy(), load_run(result.save("run"), seed=0)
    np.random.seed(0)
    for policy in (result, run):
        actions, nothing = policy.predict(np.zeros(20_000, int), step=7)
        shares = np.bincount(actions, minlength=mdp.n_actions) / 20_000
        assert nothing is None and shares == pytest.approx(table[7, 0], abs=0.015)
        assert policy.predict(torch.tensor(3), True, 9) == (table[9, 3].argmax(), None)
        likeliest = policy.predict([1, 2], True, [5, 6])[0]
        assert likeliest.tolist() == table[[5, 6], [1, 2]].argmax(1).tolist()
        with pytest.warns(Notice, match="step 0"):
            assert policy.predict(2, True)[0] == table[0, 2].argmax()
        for state in ("Market", -1, 21, 0.5, [0, None], float("nan")):
            with pytest.raises(InputError, match="index"):
                policy.predict(state, step=0)
        assert policy.probabilities("to Ferry", 0) == policy.probabilities("Ferry", 0)
    assert run(np.array([0, 1]), 0).shape == (2,)


@pytest.mark.usefixtures("no_pictures")
def test_results_and_runs_are_policies():
    result = solve(mdp := envs.karate())
    for policy in (result, load_run(result.save("run"))):
        assert teamrl.evaluate(mdp, policy, "linear").team_utilities.min() == pytest.approx(
            result.value
        )
        assert solve(mdp, warm_start=policy, max_iterations=1).value >= result.value - 1e-9
    other = TeamMDP(np.eye(2), [1, 2], discount=0.5, state_names=["b", "a"])
    with pytest.warns(Notice, match="by their positions"):
        teamrl.evaluate(other, solve(TeamMDP(np.eye(2), [1, 2], discount=0.5)))


def test_the_price_of_fairness_has_a_closed_form():
    # One step: an action pays team a 3, or team b 1. Max-min takes them 1 to 3.
    mdp = TeamMDP(np.ones((2, 1)), {"a": [[3, 0]], "b": [[0, 1]]}, horizon=1)
    price = solve(mdp).price_of_fairness()
    assert (float(price), price.total) == pytest.approx((0.5, 3), rel=1e-5)
    assert "Price" not in harness.teamrl("train", "--env", "karate", "--welfare", "sum").out


def test_the_report_has_only_panels_that_say_something():
    def titles(*arguments, **options):
        figure = solve(*arguments, **options).report()
        return [axes.get_title().split()[:2] for axes in figure.axes]

    teams, policy = ["Each", "team's"], ["The", "policy,"]
    assert [title in titles(club()) for title in (teams, policy)] == [True, True]
    assert titles(TeamMDP(np.ones((2, 1)), [[1, 2]], discount=0.5)) == [policy]
    assert ["Convergence:", "egmm"] in titles(envs.karate(), solver="egmm", max_iterations=200)
    assert len(titles(club())) == 3


def test_a_notebook_shows_names_as_text():
    html = solve(TeamMDP(np.eye(2), [1, 2], ["<b>", "$x$"], discount=0.5))._repr_html_()
    assert "<table>" in html and "&lt;b&gt;" in html and "$x$" not in html


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("solver", ["egmm", "ssg-admm-l"])
def test_plain_is_the_papers_method_and_says_so(solver):
    flags = ("--env", "karate", "--solver", solver, "--max-iterations", "120")
    stated = (
        saddle.EGMM.plain() if solver == "egmm" else saddle.SSGADMM(linearised=True, restarts=False)
    )
    assert "with restarts and scaling" in harness.teamrl("train", *flags).out
    assert (
        "with no restarts or scaling"
        in harness.teamrl("train", *flags, "--plain", "--out", "p").out
    )
    record = load_run("p").result
    assert (record["restarts"], record["scaling"]) == (False, False)
    assert record["gap"] == pytest.approx(
        solve(envs.karate(), solver=stated, max_iterations=120).gap
    )
    assert "solver changed" in harness.teamrl("train", *flags, "--out", "p", "--resume").err
    assert "paper's solvers" in harness.teamrl("train", "--plain").err


def test_a_start_by_name_and_the_slip_are_flags():
    shown = harness.teamrl("inspect", TOWN, "--initial", "Depot", "--slip", "0.25").out
    assert "in 'Depot'" in shown and "probability 0.25" in shown
    assert "Did you mean 'Depot'" in harness.teamrl("inspect", TOWN, "--initial", "Depo").err
    assert "--set env.rows=" in harness.teamrl("train", "--rows", "3").err
    assert "whole number" in harness.teamrl("train", "--horizon", "7.5").err
    assert envs.load(TOWN, horizon=5, initial="Depot").horizon == 5
