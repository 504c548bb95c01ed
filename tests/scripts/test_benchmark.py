import json
import time
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from click.testing import CliRunner

from scripts.bench import ladder, main, peers, race, ranks, records, scale, tables, targets, workers
from scripts.bench.instances import Instance, beta_value
from scripts.bench.program import Program
from scripts.bench.records import Run
from scripts.bench.section import Options
from teamrl import utilities
from tests import models, oracle

BLOCK = next(iter(targets.GOALS))
MACHINE = {"quick": False, "cores": 2, "processor": "x", "memory_gb": 8, "system": "Linux"}
MACHINE |= {"thread_limit": None, "versions": {"torch": "2"}}


@pytest.mark.parametrize("discount", [0.9, 0.999])
def test_the_judge_agrees_with_dense_algebra(discount):
    mdp = models.masked(0, discount=discount)
    weights = np.random.default_rng(0).random(mdp.available.shape) * mdp.available
    mu = oracle.occupancy(mdp, weights / weights.sum(1, keepdims=True))
    value = Program.of(mdp, 3.0).value(weights[mdp.available])
    assert value == pytest.approx(oracle.team_values(mdp, mu, 3.0).min(), rel=1e-10)


@pytest.mark.parametrize(
    ("peer", "beta"),
    [
        pytest.param(peer, beta, id=f"{peer.name}-{beta}")
        for peer in peers.ALL
        for beta in ["0", "binding"][: 1 + peer.curved]
    ],
)
def test_each_peer_finds_the_optimum(peer, beta):
    if not peer.installed:
        pytest.skip(f"{peer.name} is not installed")
    mdp = models.random(1, teams=1 if peer is peers.QUANTECON else 3, actions=5, masks=True)
    program = Program.of(mdp, beta_value(beta, mdp))
    if "ortools" in peer.packages:  # it clashes with the highspy that CVXPY loads
        [value] = workers.isolated(ladder.polish, peer, program, 60.0)
    else:
        [value] = ladder.polish(peer, program, 60.0)
    optimum = oracle.clarabel(mdp, utilities.MeanVariance(program.beta))
    assert value == pytest.approx(optimum, rel=1e-6)


def searched(outcome, start, hopeless=100.0):
    search, tried = ladder.Search(peers.CLARABEL.tolerances, start, hopeless), []
    while (tolerance := search.next()) is not None:
        tried.append(replace(outcome(tolerance), tolerance=tolerance))
        search.note(tried[-1])
    return tried


@pytest.mark.parametrize("start", [1e-1, 1e-4, 1e-10])
@pytest.mark.parametrize("needed", range(1, 11))
@pytest.mark.parametrize("error", [2e-6, 1.0])
def test_the_search_finds_the_loosest_accurate_tolerance(start, needed, error):
    def outcome(tolerance):
        return Run() if tolerance < 2 * 10.0**-needed else Run(status="inaccurate", error=error)

    assert max(run.tolerance for run in searched(outcome, start) if run.reached) == 10.0**-needed


@pytest.mark.parametrize("status", ["capped", "inaccurate"])
def test_the_search_gives_up_on_a_slow_peer(status):
    assert len(searched(lambda _: Run(status=status, seconds=9, error=1e-3), 1e-4, 5.0)) == 1


def test_a_job_that_misses_its_deadline_is_killed():
    job = workers.isolated(chain, ["before", workers.Deadline(0.05)], map(time.sleep, [600]))
    assert next(job) == "before"
    with pytest.raises(TimeoutError):
        next(job)


def test_an_error_in_a_job_reaches_the_caller():
    with pytest.raises(workers.JobError, match="invalid literal"):
        list(workers.isolated(int, "x"))


def test_a_race_judges_both_sides(monkeypatch):
    monkeypatch.setattr(peers, "GENERAL", [peers.CLARABEL])
    runs = list(race.race(Instance("small", "line", 40), "binding", Options(seeds=1), 60.0))
    own, peer = records.pick(runs)
    assert (own.solver, peer.solver) == ("teamrl", "Clarabel")
    assert all(run.reached and run.error <= 1e-6 and run.peak_mb > 0 for run in (own, peer))


def row(solver, seconds, seed=0, **fields):
    where = {"section": "targets", "instance": BLOCK.name, "beta": "0", "states": 240, "teams": 4}
    return Run(solver=solver, seconds=seconds, seed=seed, **where | fields)


def test_the_ratio_is_of_medians_with_the_fastest_accurate_peer_on_each_seed():
    runs = [row("teamrl", seconds, seed) for seed, seconds in enumerate([1.0, 2.0, 9.0])]
    runs += [row("SCS", seconds, seed) for seed, seconds in enumerate([4.0, 8.0, 7.0])]
    runs += [row("Clarabel", 6.0, 1), row("PDLP", 0.1, status="capped")]
    runs.append(row("SCS", 0.1, counted=False))
    expected = "| block model, 240 states | 0 | 2.00 | SCS, Clarabel | 6.00 | 3.0× | 1× | met |"
    assert expected in targets.TARGETS.render(runs)


@pytest.mark.parametrize(
    ("own", "peer", "ratio", "verdict"),
    [
        (row("teamrl", 2.0), row("SCS", 1.0), "0.50×", "**missed: slower**"),
        (row("teamrl", 1.0), row("SCS", 3.0, status="capped"), "> 3.0×", "met"),
        (row("teamrl", 2.0), row("SCS", 1.0, status="capped"), "> 0.50×", "undecided"),
        (row("teamrl", 1.0, status="time_limit"), row("SCS", 3.0), "< 3.0×", "**missed: not cert"),
        (row("teamrl", 1.0), row("SCS", 0.0, status="failed"), "–", "–"),
    ],
)
def test_losses_and_unfinished_runs_show(own, peer, ratio, verdict):
    assert f"| {ratio} | 1× | {verdict}" in targets.TARGETS.render([own, peer])


def test_scale_limits_are_judged():
    runs = [row("teamrl", 1.0, instance=scale.BASE.name)]
    runs.append(row("teamrl", 20.0, instance=scale.LARGE.name))
    runs.append(row("CSR product", 0.1, instance=scale.LARGE.name))
    runs.append(row("teamrl", 1.0, instance=scale.CROWDED.name, peak_mb=2500.0))
    text = scale.SECTION.render(runs)
    for cells in ["200× | 400× | met", "20.0× | 15× | **missed**", "2.50 GB | 2 GB | **missed**"]:
        assert cells in text


def test_new_runs_replace_only_their_instance():
    old = [row("teamrl", 1.0), row("SCS", 2.0), row("teamrl", 3.0, instance="email")]
    new = [row("teamrl", 4.0)]
    assert main.merge(old, new, keep_peers=False) == [old[2], *new]
    assert main.merge(old, new, keep_peers=True) == [*old[1:], *new]


def test_render_makes_the_page_and_the_plot_from_the_data(tmp_path):
    runs = [row("teamrl", 0.5, gap=1e-7, iterations=6), row("SCS", 1.5, counted=True)]
    records.write(tmp_path / "benchmark.csv", runs)
    assert records.read(tmp_path / "benchmark.csv") == runs
    (tmp_path / "benchmark.json").write_text(json.dumps(MACHINE))
    before = main.PAGE.read_bytes()
    assert CliRunner().invoke(main.main, ["--render", "--out", str(tmp_path)]).exit_code == 0
    page = (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    assert "| 3.0× | 1× | met |" in page
    assert main.page(page, runs, MACHINE) == page
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    assert main.PAGE.read_bytes() == before


def test_a_page_without_the_markers_is_refused():
    with pytest.raises(ValueError, match="<!-- scale -->"):
        tables.fill("# Benchmark", "scale", "text")


@pytest.mark.parametrize(
    ("words", "message"), [(["--only", "scale,nope"], "'nope'"), (["--render"], "There is no")]
)
def test_bad_options_are_named(tmp_path, words, message):
    done = CliRunner().invoke(main.main, [*words, "--out", str(tmp_path)])
    assert done.exit_code == 2
    assert message in done.output


def test_the_ranks_section_judges_time_and_memory_apart():
    measured = [("1 rank", 40, 50, 3000), ("2 ranks", 25, 40, 1900)]
    runs = [
        Run(setting=f"{who}, {span}", seconds=seconds, peak_mb=peak, states=10**6, teams=4)
        for who, solve, command, peak in measured
        for span, seconds in (("solve", solve), ("command", command))
    ]
    solve, command, memory = ranks.SECTION.render(runs).splitlines()[2:]
    assert "1.60×" in solve and solve.endswith("| met |")
    assert "1.25×" in command and "missed" in command
    assert "63%" in memory and "missed" in memory
