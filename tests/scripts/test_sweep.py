from dataclasses import replace

import pytest
from click.testing import CliRunner

import teamrl
from scripts.sweeps import judging
from scripts.sweeps.cases import case
from scripts.sweeps.forms import FORMS
from scripts.sweeps.judging import Finding, Verdict, judge
from scripts.sweeps.main import failure, main

LINEAR = 1  # the seed of a case with the built-in linear utility


@pytest.mark.parametrize("seed", range(len(FORMS)))
def test_one_case_of_each_utility_is_optimal_at_the_oracles_value(seed):
    finding = judge(case(seed))
    assert finding.verdict == Verdict.OPTIMAL, str(finding)


def test_a_case_is_a_function_of_its_seed():
    first, other, again = (case(seed) for seed in (7, 8, 7))
    assert str(first) == str(again) != str(other)
    assert first.value(first.reference) == again.value(again.reference)


@pytest.mark.parametrize(
    ("field", "verdict"), [("upper_bound", Verdict.WRONG_BOUND), ("value", Verdict.WRONG_VALUE)]
)
def test_a_false_claim_is_caught(monkeypatch, field, verdict):
    drawn = case(LINEAR)
    result = teamrl.solve(drawn.mdp, **drawn.arguments())
    false = replace(result, **{field: result.value - 1e-5 * abs(result.value)})
    monkeypatch.setattr(teamrl, "solve", lambda *_, **__: false)
    assert judge(drawn).verdict == verdict


def test_an_oracle_whose_policy_does_not_earn_its_claim_has_failed(monkeypatch):
    monkeypatch.setattr(judging, "answers", lambda drawn, _: iter([(1e9, drawn.reference)]))
    assert judge(case(LINEAR)).verdict == Verdict.NO_ORACLE


@pytest.mark.parametrize(
    ("optimal", "other", "passes"),
    [
        (99, Verdict.NOT_OPTIMAL, True),
        (98, Verdict.NOT_OPTIMAL, False),
        (98, Verdict.ERROR, False),
        (999, Verdict.WRONG_BOUND, False),
        (999, Verdict.WRONG_VALUE, False),
        (1, Verdict.NO_ORACLE, True),
        (0, Verdict.NO_ORACLE, False),
    ],
)
def test_what_fails_a_sweep(optimal, other, passes):
    findings = [Finding("", "", verdict, "") for verdict in [other, *[Verdict.OPTIMAL] * optimal]]
    assert (failure(findings) is None) == passes


def test_the_command_picks_cases_and_counts_them():
    done = CliRunner().invoke(main, ["--seeds", "0:3,50", "--only", "smooth Linear"])
    assert done.exit_code == 0
    assert done.output.splitlines()[-1].split()[:3] == ["all", "1", "1"]
    assert CliRunner().invoke(main, ["--seeds", "1-3"]).exit_code == 2
