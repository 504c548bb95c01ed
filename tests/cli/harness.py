"""The command line, run in this process, and small inputs for it."""

import csv
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linprog

from teamrl.cli import main

ROOT = Path(__file__).parents[2]
CLINIC = ROOT / "envs" / "clinic.yaml"

PENALISED = """
def penalised(mu, reward, beta):
    earned = (mu * reward).sum(1)
    return earned.sum() - beta * earned.var(unbiased=False)
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def teamrl(*args):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        status = main([str(arg) for arg in args])
    return Outcome(status, out.getvalue(), err.getvalue())


def train(*args, status=0):
    """The result.json of `teamrl train`, which must exit with `status`."""
    outcome = teamrl("train", *args, "--json", "--quiet")
    assert outcome.status == status, outcome.err
    return json.loads(outcome.out)


def refusal(*args):
    outcome = teamrl(*args)
    assert outcome.status == 2, outcome
    assert "Traceback" not in outcome.err
    return outcome.err


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def linear_program(mdp, objective, at_most=()):
    """HiGHS's maximum of ⟨objective, μ⟩, under each (cost, limit) of `at_most`."""
    flow = np.repeat(np.eye(mdp.n_states), mdp.n_actions, 0) - mdp.discount * mdp.transitions
    solved = linprog(
        -objective.ravel(),
        [cost.ravel() for cost, _ in at_most] or None,
        [limit for _, limit in at_most] or None,
        flow.T,
        mdp.initial,
        [(0, None if usable else 0) for usable in mdp.available.ravel()],
    )
    assert solved.status == 0
    return -solved.fun


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("teamrl.runs.reports.report.draw", lambda path, *_: path.write_bytes(b""))
