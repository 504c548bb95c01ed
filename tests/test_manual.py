"""The README and the manual: their examples run as printed, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from teamrl.cli import main
from tests.solvers import criteria_oracle
from tests.test_docstrings import PUBLIC

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```\n(?=(\n```text)?)', re.S | re.M)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def is_printed(line, printed):
    """Digits past the tolerance, the gap and the effort differ from machine to machine."""
    line = re.sub(r"^gap .*| \(.* s\)$", "", line)
    words, numbers = NUMBER.sub("", line).split(), list(map(float, NUMBER.findall(line)))
    for other in (re.sub(r" \(.* s\)$", "", each) for each in ["", *printed.splitlines()]):
        found = list(map(float, NUMBER.findall(other)))
        if NUMBER.sub("", other).split() == words and found == pytest.approx(numbers, 5e-3, 1e-4):
            return True
    return False


def follow(page, capsys):
    """Returns the names that its Python leaves."""
    names, printed = {"__name__": "__main__"}, None
    for language, title, text, shows in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                command, *arguments = shlex.split(line, comments=True)
                assert (command, main(arguments)) == ("teamrl", 0), line
        elif language == "text" and printed is not None:
            assert [line for line in text.splitlines() if not is_printed(line, printed)] == []
        out = capsys.readouterr().out
        printed = out if shows and language in ("python", "sh") else None
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [p for p in PAGES if p.stem != "tutorial"], ids=lambda p: p.stem)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("teamrl.runs.reports.report.draw", lambda path, *_: Path(path).touch())
    for folder in ("envs", "configs", "examples"):
        shutil.copytree(ROOT / folder, folder)
    follow(page, capsys)


def test_the_tutorial_needs_no_checkout_and_is_true(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = follow(ROOT / "docs" / "tutorial.md", capsys)
    town, policy = names["town"], names["policy"]
    assert {"Lighthouse,Harbour,0,0", "Farm,Hills,0,0"} < {
        *Path("shift/visits.csv").read_text().splitlines()
    }
    exact = (criteria_oracle.occupancy(town, policy.table) * town.rewards).sum(1)
    for junctions in town.team_states():
        assert exact[junctions].clip(max=12).sum() == pytest.approx(names["plan"].value, rel=1e-5)
    assert np.abs(names["earned"] - exact).max() < 1.5


def test_a_wrong_output_is_noticed():
    assert is_printed("a  1.00001 (3 s)", "b 2\na 1.0 (7 s)")
    assert not any(is_printed(line, "a 1.0") for line in ("a 1.1", "b 1.0", "a 1.0 2"))


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    homes = {f"{thing.__module__}.{thing.__name__}" for thing in PUBLIC.values()}
    assert homes - set(re.findall(r"::: (\S+)", pages)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"
