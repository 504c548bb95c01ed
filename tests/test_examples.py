"""The examples and the Python of the manual run as they are printed."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

from teamrl.cli import main

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples" / "objectives").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_reaches_optimal(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"status +optimal", capsys.readouterr().out)


def test_the_page_on_objectives_quotes_its_examples():
    sources = "".join(path.read_text() for path in EXAMPLES)
    quoted = blocks("docs/objectives.md", "python")
    assert len(quoted) == len(EXAMPLES)
    assert all(block in sources for block in quoted)


@pytest.mark.parametrize("command", blocks("docs/objectives.md", "sh")[0].splitlines())
def test_the_commands_of_that_page(command, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert main([*shlex.split(command)[1:], "--quiet", "--out", str(tmp_path / "run")]) == 0
    assert json.loads((tmp_path / "run" / "result.json").read_text())["status"] == "optimal"


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_first_lines_of_python(page, capsys):
    exec(blocks(page, "python")[0], {})
    assert re.search(r"status +optimal", capsys.readouterr().out)


def test_every_link_of_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()
        ):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"
