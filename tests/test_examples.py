"""The examples run as they are printed."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples" / "objectives").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_an_example_reaches_optimal(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"status +optimal", capsys.readouterr().out)
