"""What --resume does with a result that is there already, whole or damaged."""

import dataclasses
import math
import os
import shutil
from pathlib import Path

import pytest

from teamrl import envs, load_run, solve
from teamrl.cli import training
from teamrl.core.status import Status
from teamrl.runs import records
from teamrl.solvers.driver import Driver
from tests.cli.harness import ROOT, contents, teamrl, train
from tests.runs.deaths import visible

pytestmark = pytest.mark.usefixtures("no_pictures")

BUDGET = ROOT / "configs" / "clinic-budget.yaml"
KARATE = ("--env", "karate", "--beta", 30, "--out", "r")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "flags",
    [(BUDGET,), ("--env", "karate", "--set", "welfare={name: leximin, weights: [1, 2]}")],
)
def test_after_ctrl_c_in_the_report_resume_only_draws(flags, monkeypatch):
    drawn = []
    with monkeypatch.context() as patch:
        patch.setattr(training, "report", lambda *args, **_: drawn.append(args[2]) or interrupt())
        record = train(*flags, "--out", "r", status=130)
        before = contents("r")
        monkeypatch.setattr(training, "solve", None)
        assert train("--out", "r", "--resume", status=130) == record
    assert (record["status"], contents("r")) == ("optimal", before)
    first, again = drawn
    assert (str(again), again.history) == (str(first), first.history)
    assert again.occupancy.numpy() == pytest.approx(first.occupancy.numpy(), abs=1e-9)
    monkeypatch.setattr(training, "solve", None)
    assert train("--out", "r", "--resume") == record
    assert visible("r").keys() ^ {path.name for path in before} == {"report.png", "checkpoint.npz"}


@pytest.mark.parametrize("how", ["--resume", "--overwrite"])
def test_an_interrupted_run_does_not_replace_a_better_answer_to_its_problem(how, monkeypatch):
    better = train(*KARATE, "--max-iterations", 4, status=3)
    os.remove("r/checkpoint.npz")
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "_checkpoint_due", interrupt)
        outcome = teamrl("train", *KARATE, how)
    assert (outcome.status, "keeps its earlier result" in outcome.err) == (130, True)
    assert load_run("r").result == better
    assert train("--out", "r", "--resume")["status"] == "optimal"


def test_resuming_a_stopped_overwrite_does_not_replace_a_better_answer(monkeypatch):
    best = train(*KARATE)
    with monkeypatch.context() as patch:
        patch.setattr(Driver, "_checkpoint_due", interrupt)
        teamrl("train", *KARATE, "--overwrite")
    outcome = teamrl("train", "--out", "r", "--resume", "--max-iterations", 1)
    assert load_run("r").result == best
    assert "keeps its earlier result" in outcome.err and "Saved in" not in outcome.out


def test_overwrite_with_a_limit_gives_the_result_that_it_asks_for():
    train(*KARATE)
    assert train(*KARATE, "--overwrite", "--max-iterations", 1, status=3) == load_run("r").result
    assert load_run("r").result["iterations"] == 1


@pytest.mark.parametrize(
    ("earlier", "value", "upper", "worse"),
    [
        ((1, 3), 0.9, 2, True),
        ((1, 3), 1, 4, True),
        ((1, 3), 1.1, 4, False),
        ((1, 3), 1, 3, False),
        ((1, 3), -math.inf, 3, True),
        ((None, None), -math.inf, 3, False),
    ],
)
def test_the_policy_counts_first_and_then_the_bound(earlier, value, upper, worse):
    changes = {"status": Status.TIME_LIMIT, "value": value, "upper_bound": upper}
    result = dataclasses.replace(solve(envs.grid(2)), **changes)
    record = {"status": "interrupted", "levels": [], "value": earlier[0], "upper_bound": earlier[1]}
    assert records.is_worse(result, record, 1e-6) == worse


@pytest.mark.parametrize("state", ["finished", "undrawn", "stopped"])
def test_a_file_that_is_cut_short_or_missing_is_repaired_or_refused(state, monkeypatch):
    monkeypatch.setattr("teamrl.runs.reports.baseline.plain_optimum", lambda *_: None)
    with monkeypatch.context() as patch:
        if state == "undrawn":
            patch.setattr(training, "report", lambda *_, **__: interrupt())
        limit = ("--max-iterations", 1) if state == "stopped" else ()
        teamrl("train", BUDGET, "--out", "whole", *limit)
    names = visible("whole").keys() - {"report.png", "visits.csv", "checkpoint.npz"}
    assert len(names) == 6
    for name in sorted(names):
        content = Path("whole", name).read_bytes()
        # At a row's end; in config.yaml, before the constraints.
        row = (
            content.find(b"constraints:") if name == "config.yaml" else content.find(b"\n", 60) + 1
        )
        for cut, how in [(None, (BUDGET,)), (row, (BUDGET,)), (len(content) // 2, ())]:
            shutil.rmtree("r", ignore_errors=True)
            path = Path(shutil.copytree("whole", "r"), name)
            path.unlink() if cut is None else path.write_bytes(content[:cut])
            before = contents("r")
            outcome = teamrl("train", *how, "--out", "r", "--resume")
            is_source = not how and name in ("config.yaml", "model.npz", "saved-cost-1.csv")
            if state == "finished" or is_source:
                assert (outcome.status, contents("r")) == (2, before), (name, cut)
            else:
                assert outcome.status == 0, (name, cut, outcome.err)
                assert "is complete" in teamrl("train", "--out", "r", "--resume").out
                assert load_run("r").result["status"] == "optimal"


def test_a_policy_that_lost_only_its_last_digits_is_refused():
    train("--env", "karate", "--set", "utility={name: entropy, weight: 1}", "--out", "r")
    text = Path("r/policy.csv").read_text()
    Path("r/policy.csv").write_text(text[: text.rindex(".") + 7])
    outcome = teamrl("train", "--out", "r", "--resume")
    assert (outcome.status, "policy.csv" in outcome.err) == (2, True)
