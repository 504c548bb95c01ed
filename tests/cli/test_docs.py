"""What the manual says of its examples. tests/test_manual.py runs them all."""

import re
import shlex
import shutil

import pytest

from teamrl.config import schema
from teamrl.solvers import registry
from tests.cli.harness import ROOT, teamrl, train, write

pytestmark = pytest.mark.usefixtures("no_pictures")


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}(?: .*?)?\n(.*?)```", text, re.DOTALL)


@pytest.fixture(autouse=True)
def checkout(in_an_empty_folder):
    for name in ("envs", "configs", "examples/patrol"):
        shutil.copytree(ROOT / name, name)


def test_what_inspect_prints():
    command, _, printed = blocks("cli.md", "console")[0].partition("\n")
    assert teamrl(*shlex.split(command)[2:]).out == printed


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


def test_the_criteria(capsys):
    exec(block := blocks("criteria.md", "python")[0], {})
    printed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert printed == re.findall(r"0\.\d{4}", block)
