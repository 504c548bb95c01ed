"""Utilities, welfares and constraints, as configs state them."""

import numpy as np
import pytest

from teamrl import envs, load_run, solve, utilities, welfare
from teamrl.config import build, layers
from tests.cli.harness import CLINIC, PENALISED, ROOT, linear_program, refusal, train, write

pytestmark = pytest.mark.usefixtures("no_pictures")

OWN = """
from dataclasses import dataclass
from teamrl.welfare import Welfare

def crowding(mu, reward, weight):
    return -weight * (mu**2).sum()

@dataclass
class Total(Welfare):
    scale: float

    def __call__(self, utilities):
        return self.scale * utilities.sum()
"""


def clinic():
    return build.model(layers.load(CLINIC).env)


def test_a_function_with_parameters_gives_the_built_in_answer():
    write("project/mine.py", PENALISED)
    config = write("project/c.yaml", "env: karate\nutility: {name: mine.py:penalised, beta: 1e1}")
    built_in = train("--env", "karate", "--beta", 10)["value"]
    assert built_in < 0.99 * train("--env", "karate")["value"]
    assert train(config)["value"] == pytest.approx(built_in, rel=2e-6)
    by_flags = train("--env", "karate", "--utility", "project/mine.py:penalised", "--beta", 10)
    assert by_flags["value"] == pytest.approx(built_in, rel=2e-6)


def test_a_function_may_use_its_team_a_neighbouring_module_and_a_switch():
    write("project/clinic_worth.py", "WORTH = {'hills': 2, 'valley': 1}")
    write(
        "project/mine.py",
        "from clinic_worth import WORTH\n"
        "def f(mu, reward, team, negate=False):\n"
        "    return (mu * reward).sum() * WORTH[team.name] * (-1 if negate else 1)",
    )
    own = ("--utility", "project/mine.py:f", "--set", "utility.negate=no")
    mdp = clinic()
    best = linear_program(mdp, mdp.rewards * np.where(mdp.teams == 0, 2, 1)[:, None])
    record = train(CLINIC, *own, "--welfare", "utilitarian")
    assert record["value"] == pytest.approx(best, rel=1e-6)
    weighted = train(CLINIC, "--set", "welfare={name: utilitarian, weights: {hills: 2}}")
    assert weighted["value"] == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def f(mu, reward:\n", "u.py, line 1: not valid Python"),
        ("\nimport no_such_module", "u.py, line 2: ModuleNotFoundError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("def ff(mu, reward): ...", "Did you mean 'ff'"),
        ("def f(mu, reward, scale): ...", "needs the parameter scale"),
        ("def f(mu, reward):\n    return mu.total()", "u.py, line 2: AttributeError"),
        ("def f(mu, reward):\n    return (mu**2).sum()", "concave"),
    ],
)
def test_a_faulty_function_is_bad_input(source, cause):
    write("u.py", source)
    assert cause in refusal("train", "--env", "figure1", "--utility", "u.py:f")


@pytest.mark.parametrize(
    ("text", "objective"),
    [
        ("welfare: leximin", {"welfare": welfare.Leximin()}),
        ("welfare: {name: shared.py:Total, scale: 2}", {"welfare": welfare.Utilitarian([2, 2])}),
        ("welfare: Nash", {"welfare": welfare.Nash()}),
        ("welfare: {name: gini, weights: [3, 1]}", {"welfare": welfare.Gini([3, 1])}),
        ("welfare: {name: alpha-fair, alpha: 2}", {"welfare": welfare.AlphaFair(2)}),
        ("utility: {name: entropy, weight: 1e-1}", {"utility": utilities.Entropy(0.1)}),
        (
            "utility: [linear, {name: mean-variance, beta: 9}]",
            {"utility": [utilities.Linear(), utilities.MeanVariance(9)]},
        ),
        (
            "utility: [{team: Officer, beta: 9}, linear]",
            {"utility": [utilities.Linear(), utilities.MeanVariance(9)]},
        ),
        (
            "shared: {name: shared.py:crowding, weight: 2}",
            {"shared": lambda mu, reward: -2 * (mu**2).sum()},
        ),
    ],
)
def test_a_config_states_what_python_states(text, objective):
    write("shared.py", OWN)
    record = train(write("c.yaml", f"env: karate\n{text}"))
    assert record["value"] == pytest.approx(solve(envs.karate(), **objective).value, rel=2e-6)


def test_a_budget_and_a_floor_match_the_linear_program():
    mdp = clinic()
    fuel = np.zeros(mdp.rewards.shape)
    for line in (ROOT / "envs/clinic-fuel.csv").read_text().split()[1:]:
        state, action, cost = line.split(",")
        fuel[mdp.state_names.index(state), mdp.action_names.index(action)] = float(cost)
    hills = mdp.rewards * (mdp.teams == 0)[:, None]
    record = train(ROOT / "configs/clinic-budget.yaml")
    best = linear_program(mdp, mdp.rewards, [(fuel, 1.55), (-hills, -30)])
    assert record["value"] == pytest.approx(best, rel=1e-5)
    more_fuel = linear_program(mdp, mdp.rewards, [(fuel, 1.551), (-hills, -30)])
    assert record["shadow_prices"][1] == pytest.approx((more_fuel - best) / 0.001, rel=1e-2)
    assert min(record["shadow_prices"]) > 0


def test_impossible_constraints_exit_with_3_and_a_null_value():
    floor = "constraints=[floor: {team: hills, at_least: 1e3}]"
    record = train(CLINIC, "--set", floor, status=3)
    assert (record["status"], record["value"]) == ("infeasible", None)
    assert "Did you mean 'hills'" in refusal("train", CLINIC, "--set", floor.replace("ll", "l"))


def test_a_team_is_found_however_its_accents_are_stored():
    write("teams.csv", "state,team\ntown,Zürich\nmill,Zürich\npass,no\nsummit,no")
    floors = (
        "constraints=[floor: {team: Zu\u0308rich, at_least: 150}, floor: {team: no, at_least: 1}]"
    )
    record = train(CLINIC, "--teams", "teams.csv", "--set", floors)
    assert record["team_utilities"]["Zürich"] == pytest.approx(150, rel=1e-5)


def test_imitation_follows_a_target_table():
    target = write("target.csv", "state,action,occupancy\nsummit,treat,18\npass,climb,2")
    train(
        CLINIC, "--set", f"utility={{name: imitation, weight: 9, target: {target}}}", "--out", "r"
    )
    target.unlink()
    table = np.zeros((4, 4))
    table[3, 0], table[2, 2] = 18, 2
    best = solve(clinic(), utilities.Imitation(table, 9)).value
    assert load_run("r").result["value"] == pytest.approx(best, rel=2e-6)
    assert train("r/config.yaml")["fingerprint"] == load_run("r").result["fingerprint"]
