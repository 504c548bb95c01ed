"""The manual's examples, run as they are printed."""

import re
import shlex
import shutil

import pytest

from teamrl.config import schema
from teamrl.solvers import registry
from tests.cli.harness import ROOT, teamrl, train, write
from tests.solvers import criteria_oracle

pytestmark = pytest.mark.usefixtures("no_pictures")


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_commands(block):
    for line in block.replace("\\\n", "").splitlines():
        outcome = teamrl(*shlex.split(line, comments=True)[1:])
        assert outcome.status == 0, (line, outcome.err)


@pytest.fixture(autouse=True)
def checkout(in_an_empty_folder):
    for name in ("envs", "configs", "examples/patrol"):
        shutil.copytree(ROOT / name, name)


def test_the_patrol():
    for block in blocks("patrol.md", "sh"):
        run_commands(block)
    exec(blocks("patrol.md", "python")[0], names := {})
    value = names["policy"].result["value"]
    assert f"a utility of {value:.3f}," in (ROOT / "docs/patrol.md").read_text(encoding="utf-8")
    mdp = names["mdp"]
    assert (mdp.horizon, mdp.durations.max()) == (60, 6)
    exact = (criteria_oracle.occupancy(mdp, names["policy"].table) * mdp.rewards).sum(1)
    for junctions in mdp.team_states():
        assert exact[junctions].sum() - exact[junctions].var() == pytest.approx(value, rel=1e-6)
        driven = names["earned"][:, junctions]
        error = driven.sum(1).std() / len(driven) ** 0.5
        assert error < 0.6
        assert driven.sum(1).mean() - driven.mean(0).var() == pytest.approx(value, abs=3 * error)


def test_the_commands_of_train():
    for block in blocks("cli.md", "sh")[:2]:
        run_commands(block)


def test_what_inspect_prints():
    command, _, printed = blocks("cli.md", "console")[0].partition("\n")
    assert teamrl(*shlex.split(command)[2:]).out == printed


def test_using_a_policy():
    train("envs/clinic.yaml", "--out", "results/runs/clinic")
    exec(blocks("runs.md", "python")[0], names := {})
    assert names["hills"].states == ["pass", "summit"]


def test_the_configs():
    write("roads.csv", "source,target\na,b\nb,c\nc,d\nd,a")
    write("districts.csv", "state,team\na,north\nb,north\nc,south\nd,south")
    write("fuel.csv", "state,cost\na,1")
    write("mine.py", blocks("configs.md", "python")[0])
    whole, environment, utilities = blocks("configs.md", "yaml")
    assert train(write("whole.yaml", whole))["value"] == pytest.approx(10, rel=1e-5)
    assert len(train(write("grid.yaml", environment))["team_utilities"]) == 4
    network = ("--env", "roads.csv", "--teams", "districts.csv", "--dynamics", "route")
    assert train(write("teams.yaml", utilities), *network)["value"] == pytest.approx(3, rel=1e-6)


def test_the_help_names_every_utility_welfare_and_solver():
    shown = re.sub(r"-\n\s*", "-", teamrl("train", "--help").out)
    words = set(re.findall(r"[\w-]+", shown))
    assert {*schema.UTILITIES, *schema.WELFARES, *registry.NAMES} <= words


def test_the_patients(capsys):
    exec(blocks("sharing.md", "python")[0], {})
    assert capsys.readouterr().out.startswith(blocks("sharing.md", "text")[0])
    for block in blocks("sharing.md", "sh"):
        run_commands(block)


def test_the_criteria(capsys):
    exec(block := blocks("criteria.md", "python")[0], {})
    printed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert printed == re.findall(r"0\.\d{4}", block)


def test_learning():
    exec(blocks("learning.md", "python")[0], names := {})
    assert names["learnt"].lower_bound < 3.61249951 < names["learnt"].upper_bound
    run_commands(blocks("learning.md", "sh")[0])
