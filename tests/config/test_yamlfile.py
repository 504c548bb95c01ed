import random
from pathlib import Path

import pytest

from teamrl import InputError
from teamrl.config import layers, yamlfile
from teamrl.config.words import typed
from tests.cli.harness import ROOT, write

CONFIG = """\
env: {name: grid, rows: 4}
tol: 1e-4
max_iterations: 1e3
constraints:
  - floor: {team: Zürich, at_least: 0.5}
"""


def read(text):
    return yamlfile.read(write("c.yaml", text))


def test_numbers_are_numbers_and_names_are_names():
    text = "a: [1e-4, 1E3, 10_000, -.5, no, NO, on, 007, 1:30, 2024-01-02, 0x1F, '12', true, ~]"
    names = ["no", "NO", "on", "007", "1:30", "2024-01-02", "0x1F", "12"]
    assert typed(read(text))["a"] == [1e-4, 1000.0, 10_000, -0.5, *names, True, None]


@pytest.mark.parametrize("name", ["no", "1.10", "007", "1e3", "true", "2024-01-02"])
def test_a_team_keeps_its_spelling_through_a_saved_config(name):
    config = layers.load(write("c.yaml", f"constraints: [floor: {{team: {name}, at_least: 1}}]"))
    assert config.constraints[0].floor.team == name
    assert layers.load(write("again.yaml", yamlfile.dump(config.settings()))) == config


def test_what_is_dumped_is_read_back():
    values = ["1e-4", 1e-4, 1e22, "no", "null", "", " a", "a: b", "#", "é\n", 3, False, None, "1_0"]
    assert typed(read(yamlfile.dump({"a": values}))) == {"a": values}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_windows_files_read_like_clean_ones(encoding):
    Path("windows.yaml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    config = layers.load(Path("windows.yaml"))
    assert config == layers.load(write("clean.yaml", CONFIG))
    assert (config.tol, config.max_iterations) == (1e-4, 1000)


def test_a_code_page_is_refused_with_its_line():
    Path("c.yaml").write_bytes(CONFIG.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 5.*UTF-8"):
        yamlfile.read(Path("c.yaml"))


def test_aliases_and_merges_work():
    merged = typed(read("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}"))
    assert merged["b"] == {"x": 1, "y": 3}


def laughs(levels, width):
    lines = [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * width)}]" for k in range(1, levels)]
    return "\n".join(["a0: &a0 [x]", *lines])


REFUSED = {
    r"line 3: the key 'tol' is repeated \(first in c.yaml, line 1": "tol: 1\nenv: sbm\ntol: 2",
    "the key 'a' is repeated": "env: {a: 1, 'a': 2}",
    "tag .* is not allowed": "env: !!python/object/apply:os.getcwd []",
    "line 2: not valid YAML.*tabs": "env:\n\tname: sbm",
    "no-break spaces": "env:\n  name:\xa0grid\n  rows: 3",
    "second document": "a: 1\n---\na: 2",
    "no anchor": "a: &a [*a]",
    "a key must be a name": "[a]: 1",
    "is empty": "# nothing",
    "give it with --env": "state,action\n0,1",
    "line 1: nested more than 32": "a: " + "[" * 100 + "]" * 100,
    "nest": "a: " + "[" * 10_000,
    "1,000,000 values": f"a: &a {'x' * 10**5}\nb: [{'*a, ' * 400}]",
    "line 3.: nested more than 32": laughs(40, 1),
    "aliases expanded": laughs(12, 9),
    "larger than 4 MiB": "#" * (yamlfile.MAX_BYTES + 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


def test_mangled_configs_give_a_config_or_a_message():
    rng, outcomes = random.Random(0), set()
    text = (ROOT / "configs" / "clinic-budget.yaml").read_text().replace("..", str(ROOT))
    pieces = [*"[]{}:,-&*!|>'\"#\n\t\0 ?%~", "\xff", ": ", "- ", "null", "1e999", "<<: ", "[]"]
    for _ in range(600):
        mangled = rng.choice([text, CONFIG])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(mangled))
            mangled = mangled[:at] + rng.choice(pieces) + mangled[at + rng.choice([0, 1, 8]) :]
        try:
            layers.load(write("c.yaml", mangled))
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
