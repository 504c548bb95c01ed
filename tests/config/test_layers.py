import itertools
from pathlib import Path

import pytest

from teamrl import InputError
from teamrl.config import layers
from teamrl.config.words import Word
from tests.cli.harness import write


def load(text=None, *sets, **flags):
    path = write("project/run.yaml", text) if text else None
    return layers.load(path, {key: Word(value) for key, value in flags.items()}, sets)


@pytest.mark.parametrize(
    ("text", "flags", "name", "parameters"),
    [
        (None, {}, "mean-variance", {"beta": 0.2}),
        (None, {"seed": "3"}, "mean-variance", {"beta": 0.2}),
        (None, {"env": "sbm"}, "linear", {}),
        (None, {"env": "grid", "beta": "1e2"}, "mean-variance", {"beta": 100}),
        (None, {"env": "grid", "utility": "MeanVariance"}, "mean-variance", {"beta": 0.2}),
        ("utility: linear", {"beta": "3"}, "mean-variance", {"beta": 3}),
        ("env: grid\nbeta: 4", {}, "mean-variance", {"beta": 4}),
        ("beta: 4", {"utility": "mean_variance"}, "mean-variance", {"beta": 4}),
        ("utility: {name: entropy, weight: 1}", {"utility": "linear"}, "linear", {}),
    ],
)
def test_which_utility_is_meant(text, flags, name, parameters):
    (utility,) = load(text, **flags).utility
    assert (utility.name, utility.parameters) == (name, parameters)


def test_set_beats_a_flag_beats_the_config_beats_the_environment_file():
    write("project/envs/e.yaml", "name: grid\nrows: 3\ndiscount: 0.1")
    config = "env: envs/e.yaml\ndiscount: 0.2"
    assert load("env: envs/e.yaml").env.discount == 0.1
    assert load(config).env.discount == 0.2
    assert load(config, discount="0.3").env.discount == 0.3
    env = load(config, "env.discount=0.4", "env.cols=5", discount="0.3").env
    assert (env.name, env.discount, env.parameters) == ("grid", 0.4, {"rows": 3, "cols": 5})


def test_another_environment_drops_only_the_options_of_the_first():
    env = load("env: {name: grid, rows: 3, discount: 0.5}", env="karate").env
    assert (env.name, env.discount, env.parameters) == ("karate", 0.5, {})


def test_a_path_starts_from_where_it_was_written():
    write("project/envs/e.yaml", "name: table.csv\nteams: teams.csv\nrewards: r.csv")
    config = load("env: envs/e.yaml\nutility: mine.py:f\nout: out", initial="start.csv")
    project = Path.cwd() / "project"
    assert config.env.name == str(project / "envs" / "table.csv")
    assert config.env.teams == str(project / "envs" / "teams.csv")
    assert config.env.rewards == str(project / "envs" / "r.csv")
    assert config.env.initial == str(Path.cwd() / "start.csv")
    assert (config.code(), config.out) == ([f"{project / 'mine.py'}:f"], str(project / "out"))


def test_an_environment_file_serves_as_a_config():
    assert load("name: karate\ndirected: no").env.directed is False


def test_set_reaches_into_lists_and_leaves_aliases_alone():
    text = "constraints: [&one {floor: {team: a, at_least: 1}}, *one]"
    config = load(text, "constraints.1.floor.at_least=2")
    assert [entry.floor.at_least for entry in config.constraints] == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("env: grid\ntoll: 1", "run.yaml, line 2: Unknown key 'toll'. Did you mean 'tol'"),
        ("constraints:\n- floor:\n    team: a\n    atleast: 1", "line 4: .*mean 'at_least'"),
        ("constraints:\n- floor: {team: a}", "line 2: constraints.0.floor.at_least is missing"),
        ("constraints: [{}]", "write each constraint as"),
        ("\nwelfare: lexmin", "line 2: Unknown welfare 'lexmin'. Did you mean 'leximin'"),
        ("env: karat", "Did you mean 'karate'"),
        ("tol: small", "line 1: tol should be a valid number, not 'small'"),
        ("tol: 0", "greater than 0"),
        ("tol: nan", "finite"),
        ("discount: 0,9", "decimal point"),
        ("max_iterations: 2.5", "whole number"),
        ("utility: mine.py", "mine.py:my_utility"),
        ("env: {name: grid, seed: 1}\nseed: 2", "line 2: seed is also set under env"),
        ("time-limit: 1\ntime_limit: 2", "repeated"),
        ("format_version: 2", "Upgrade"),
        ("name: run.yaml", "circle"),
    ],
)
def test_mistakes_are_named_with_their_place(text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_any_shape_of_value_in_any_place_gives_a_config_or_a_message():
    keys = [*layers._KEYS, "env.name", "utility.name", "utility.team", "constraints.budget.cost"]
    values = ["", "''", "x", "-1", "[]", "[[]]", "[x, 1]", "{}", "{a: []}", "{name: []}", "[~]"]
    refused = 0
    for key, value in itertools.product(keys, values):
        try:
            load(None, f"{key}={value}")
        except InputError:
            refused += 1
    assert refused > len(keys) * len(values) / 2
