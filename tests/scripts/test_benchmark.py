import importlib.util
import json
import os
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import chain
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner

from scripts.bench import (
    busy,
    cities,
    comparisons,
    families,
    horizons,
    ladder,
    learning,
    main,
    peers,
    race,
    ranks,
    records,
    scale,
    tables,
    versus,
    workers,
)
from scripts.bench.instances import CAPPED, Instance, beta_value, program_of
from scripts.bench.program import Program, weights_of
from scripts.bench.records import Run
from scripts.bench.section import Options
from teamrl import solve, utilities
from tests import models, oracle
from tests.solvers import criteria_oracle

BLOCK = versus.BLOCKS[0]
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


@pytest.mark.parametrize("peer", peers.GENERAL, ids=lambda peer: peer.name)
def test_each_peer_finds_the_optimum_of_capped_demand(peer):
    if not peer.installed:
        pytest.skip(f"{peer.name} is not installed")
    mdp = families.roads(60, 3, discount=0.9)
    program = program_of(mdp, CAPPED)
    if "ortools" in peer.packages:
        [value] = workers.isolated(ladder.polish, peer, program, 60.0)
    else:
        [value] = ladder.polish(peer, program, 60.0)

    def in_cvxpy(mu, reward):
        return cp.sum(cp.minimum(cp.sum(cp.multiply(mu, reward), 1), program.cap))

    assert value == pytest.approx(oracle.clarabel(mdp, SimpleNamespace(in_cvxpy=in_cvxpy)), 1e-6)
    assert value < 0.99 * oracle.highs_max_min(mdp)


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


@pytest.mark.parametrize("status", ["capped", "failed", "inaccurate"])
def test_the_search_gives_up_on_a_slow_peer(status):
    assert len(searched(lambda _: Run(status=status, seconds=9, error=1e-3), 1e-4, 5.0)) == 1


LAUNCHERS = [workers.isolated, partial(workers.forked, ())]


@pytest.mark.parametrize("launch", LAUNCHERS)
def test_a_job_that_misses_its_deadline_is_killed(launch):
    job = launch(chain, ["before", workers.Deadline(0.05)], map(time.sleep, [600]))
    assert next(job) == "before"
    with pytest.raises(TimeoutError):
        next(job)


@pytest.mark.parametrize("launch", LAUNCHERS)
def test_an_error_in_a_job_reaches_the_caller(launch):
    with pytest.raises(workers.JobError, match="invalid literal"):
        list(launch(int, "x"))


def test_a_forked_job_has_a_process_of_its_own_without_the_callers_libraries():
    probe = (map, eval, ["__import__('os').getpid()", "'torch' in __import__('sys').modules"])
    (first, loaded), (second, _) = (workers.forked((), *probe) for _ in range(2))
    assert "torch" in sys.modules and not loaded
    assert len({first, second, os.getpid()}) == 3


@pytest.mark.parametrize("instance", versus.JOURNEYS, ids=lambda instance: instance.name)
def test_the_program_of_each_criterion_has_its_optimum(instance):
    mdp = replace(instance, states=30, teams=3, horizon=instance.horizon and 6).build(0)
    beta = instance.betas[-1]
    program, utility = program_of(mdp, beta), utilities.MeanVariance(beta_value(beta, mdp))
    optimum = criteria_oracle.optimum(mdp, utility)
    [value] = ladder.polish(peers.CLARABEL, program, 60.0)
    assert value == pytest.approx(optimum, rel=1e-6)
    assert program.error(weights_of(mdp, solve(mdp, utility)), optimum) < 1.1e-6
    assert program.error(np.ones(len(program.node)), optimum) > 1e-2


def test_long_run_rates_that_do_not_balance_are_inaccurate():
    program = program_of(Instance("small", "long run", 30, 3).build(0), "0")
    weights = np.random.default_rng(0).random(len(program.node))
    assert program.error(weights, program.value(weights)) > 0.1


def test_horizons_give_the_memory_of_each_added_step():
    peaks = {"horizon-60": 400, "horizon-120": 550}
    runs = [Run(instance=name, peak_mb=peak, seconds=1) for name, peak in peaks.items()]
    assert horizons.SECTION.render(runs).endswith("| 550 | 2.5 |")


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
    runs += [
        row("Clarabel", 6.0, 1),
        row("PDLP", 6.0, status="capped"),
        row("HiGHS", 0.1, status="inaccurate"),
    ]
    runs.append(row("SCS", 0.1, counted=False))
    expected = "| block model, 240 states | 0 | 2.00 | SCS, Clarabel | 6.00 | 3.0× |"
    assert expected in versus.TARGETS.render(runs)


def test_a_peer_stopped_before_the_winner_finished_makes_the_ratio_a_bound():
    runs = [row("teamrl", 1.0), row("SCS", 5.0, status="capped"), row("Clarabel", 15.0)]
    assert "> 5.0 | > 5.0× |" in versus.TARGETS.render(runs)


@pytest.mark.parametrize(
    ("own", "peer", "cells"),
    [
        (row("teamrl", 2.0), row("SCS", 1.0), "2.00 | SCS | 1.00 | 0.50×"),
        (row("teamrl", 1.0), row("SCS", 3.0, status="capped"), "none finished | > 3.0 | > 3.0×"),
        (row("teamrl", 2.0), row("SCS", 1.0, status="capped"), "none finished | > 1.0 | > 0.50×"),
        (
            row("teamrl", 1.0, status="time_limit", gap=0.1),
            row("SCS", 3.0),
            "1.00 (**1 of 1 not certified**, gap up to 1e-01) | SCS | 3.00 | < 3.0×",
        ),
        (row("teamrl", 1.0), row("SCS", 0.0, status="failed"), "none finished | failed | –"),
    ],
)
def test_losses_and_unfinished_runs_show(own, peer, cells):
    assert versus.TARGETS.render([own, peer]).endswith(f"| {cells} |")


def test_every_solver_has_one_column_with_its_best_variant():
    runs = [row("teamrl", 1.0), row("teamrl", 1.0, 1), row("QOCO", 1.0, status="failed")]
    runs += [row("PIQP", 2.0), row("PIQP dual", 3.0), row("PIQP", 0.1, 1, status="failed")]
    runs += [row("SCS", 9.0, status="capped"), row("SCS QDLDL", 4.0)]
    header, _, cells = comparisons.every_peer(tables.duels([BLOCK], runs)).splitlines()[:3]
    assert header.endswith("| teamrl | PIQP | QOCO | SCS |")
    assert cells.endswith("| 1.00 | 2.00 (1 of 2 failed) | failed | 4.00 |")


@pytest.mark.parametrize(
    ("own", "clarabel", "mean"),
    [
        ("reached", "reached", "4.0×"),
        ("reached", "capped", "> 4.0×"),
        ("stalled", "reached", "< 4.0×"),
        ("stalled", "capped", "–"),
        ("reached", "failed", "–"),
    ],
)
def test_the_mean_against_clarabel_is_of_its_faster_variant(own, clarabel, mean):
    times = {"teamrl": 1.0, "PIQP": 0.5, "Clarabel": 3.0, "Clarabel QDLDL": 2.0}
    runs = [row(solver, seconds, instance="maze") for solver, seconds in times.items()]
    runs.append(row("teamrl", 1.0, instance="lake", status=own))
    runs.append(row("Clarabel", 8.0, instance="lake", status=clarabel))
    runs += [row("teamrl", 1.0), row("Clarabel", 100.0)]
    text = comparisons.against_clarabel(tables.duels([BLOCK, *versus.TEXTBOOK], runs))
    assert text.endswith(f"| **geometric mean of 2** |  |  |  | {mean} |")


def test_a_model_that_outlasts_one_peer_shortens_all_caps_but_the_yardsticks():
    standings, piqp = race.Standings("Clarabel"), peers.INTERIOR[0]
    assert standings.cap(piqp, 20.0) == 20
    standings.outlasted = True
    assert (standings.cap(piqp, 20.0), standings.cap(peers.CLARABEL, 20.0)) == (5, 20)


def test_only_its_own_variants_cap_a_yardstick():
    piqp, _, qdldl, qoco, *_ = peers.INTERIOR
    standings = race.Standings("Clarabel")
    standings.finishers.append((1.0, piqp, 1e-6))
    assert (standings.best(qoco), standings.best(qdldl)) == (1.0, np.inf)
    standings.finishers += [(9.0, peers.CLARABEL, 1e-6), (5.0, qdldl, 1e-7), (2.0, qoco, 1e-6)]
    assert standings.contenders() == [(piqp, 1e-6), (qdldl, 1e-7)]


@pytest.mark.parametrize(
    ("times", "expected"), [([0.09, 0.002, 0.003, 0.001, 0.004], 0.003), ([2.0], 2.0)]
)
def test_a_short_run_is_a_median_of_repeats(times, expected):
    runs = (Run(seconds=seconds) for seconds in times)
    assert records.steadied(next(runs), runs.__next__).seconds == expected


@pytest.mark.parametrize("gave_up", [True, False])
def test_a_peer_that_is_never_accurate_has_failed(gave_up):
    program = Program.of(models.masked(0), 0.0)
    answer = peers.Answer(np.ones(len(program.state)), 0.0, 1, gave_up)
    peer = peers.Peer("broken", (), lambda *_: lambda *_: answer, 1e-6)
    steps = ladder.climb(peer, program, program, ladder.Terms(1e9, 10.0, 10.0, 1e-6))
    runs = [step for step in steps if isinstance(step, Run)]
    assert race.count(runs).status == "failed"
    assert (len(runs) == 1) == gave_up


def test_scale_gives_its_ratios_and_the_largest_memory():
    runs = [row("teamrl", 1.0, instance=scale.BASE.name)]
    runs.append(row("teamrl", 20.0, instance=scale.LARGE.name))
    runs.append(row("CSR product", 0.1, instance=scale.LARGE.name))
    runs += [row("teamrl", 1.0, instance=scale.CROWDED.name, peak_mb=mb) for mb in (2500.0, 9.0)]
    runs.append(row("teamrl", 2.0, instance=scale.PATIENT.name, status="stalled"))
    runs += [row("teamrl", s, instance=i.name) for s, i in [(2.0, scale.FEW), (3.0, scale.MANY)]]
    text = scale.SECTION.render(runs)
    for cells in ["P | 200×", "24,000 | 20.0×", "| 2,500 |", "0.9 | **not cert", "roads | 1.50×"]:
        assert cells in text


def test_busy_processes_last_as_long_as_the_solve():
    with busy.spinning(1) as [process]:
        assert process.poll() is None
    assert process.poll() is not None
    times = {busy.ALONE: 1.0, busy.BESIDE: 2.5}
    runs = [row("teamrl", s, instance="busy-block", setting=name) for name, s in times.items()]
    assert busy.SECTION.render(runs).endswith("| 1.00 | 2.50 | 2.50× |")


def test_cities_are_found_by_their_usual_names(tmp_path):
    (tmp_path / "C").mkdir()
    pairs = {
        "A": ("A_net.tntp", "A_node.tntp"),
        "B": ("B_network_2016_01.tntp", "B_nodes_2016_01.tntp"),
        "Old_town": ("C/Old_town_Net.tntp", "C/old_town_node.tntp"),
    }
    for name in [*chain(*pairs.values()), "A_trips.tntp", "D_net.tntp", "B_nodes_2020.tntp"]:
        (tmp_path / name).touch()
    assert cities.find(tmp_path) == {
        city: (tmp_path / links, tmp_path / nodes) for city, (links, nodes) in pairs.items()
    }


def test_a_city_is_a_patrol_with_seeded_demand(tmp_path):
    links = [f"{i + 1} {(i + way) % 30 + 1} 1 1 1 ;" for i in range(30) for way in (1, -1)]
    header = "<NUMBER OF NODES> 30\n<END OF METADATA>\n~ init term capacity length time ;\n"
    (tmp_path / "Ring_net.tntp").write_text(header + "\n".join(links))
    nodes = [f"{i + 1} {i} {i % 7} ;" for i in range(30)]
    (tmp_path / "Ring_node.tntp").write_text("\n".join(["node X Y ;", *nodes]))
    [(section, city)] = main.select("cities", versus.cities_in(tmp_path))
    assert (section, city.name) == (versus.CITIES, "Ring-10-0.99")
    first, again, other = (city.build(seed) for seed in (0, 0, 1))
    assert (first.n_states, first.n_teams, first.discount) == (30, 10, 0.99)
    assert first.transitions[0, 0] == pytest.approx(0.1)
    assert (first.rewards == again.rewards).all() and (first.rewards != other.rewards).all()


def test_cities_are_rendered_without_their_files():
    where = {"section": "cities", "instance": "New-Town-100-0.999", "states": 12_000, "teams": 100}
    runs = [row("teamrl", 1.0, **where), row("Clarabel", 3.0, **where)]
    page = main.page(main.PAGE.read_text(encoding="utf-8"), runs, MACHINE)
    cells = "| New-Town, 12,000 nodes, 100 districts, discount 0.999 | 0 | 1.00 |"
    assert f"{cells} Clarabel | 3.00 | 3.0× |" in page
    assert f"{cells} 3.00 | 3.0× |" in page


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
    assert "| SCS | 1.50 | 3.0× |" in page
    assert main.page(page, runs, MACHINE) == page
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    assert main.PAGE.read_bytes() == before


def test_a_page_without_the_markers_is_refused():
    with pytest.raises(ValueError, match="<!-- scale -->"):
        tables.fill("# Benchmark", "scale", "text")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--only", "scale,nope"], "'nope'"),
        (["--render"], "There is no"),
        (["--only", "cities"], "need --cities"),
    ],
)
def test_bad_options_are_named(tmp_path, words, message):
    done = CliRunner().invoke(main.main, [*words, "--out", str(tmp_path)])
    assert done.exit_code == 2
    assert message in done.output


def test_a_folder_without_cities_is_refused(tmp_path):
    done = CliRunner().invoke(main.main, ["--cities", str(tmp_path), "--out", str(tmp_path)])
    assert done.exit_code == 2
    assert "has no pair of files" in done.output


def test_the_ranks_section_imports_modules_that_exist():
    assert all(importlib.util.find_spec(f"teamrl.{name}") for name in ranks._IMPORTS)


def test_the_ranks_section_gives_time_and_memory_apart():
    measured = [("1 rank", 40, 50, 3000), ("2 ranks", 25, 40, 1900)]
    runs = [
        Run(setting=f"{who}, {span}", seconds=seconds, peak_mb=peak, states=10**6, teams=4)
        for who, solve, command, peak in measured
        for span, seconds in (("solve", solve), ("command", command))
    ]
    solve, command, memory = ranks.SECTION.render(runs).splitlines()[2:]
    assert "1.60×" in solve
    assert "1.25×" in command
    assert memory.endswith("| 63% |")


def test_learning_is_judged_by_the_true_table():
    case = learning.CASES["learn-tree"]
    runs = list(learning.SECTION.measure(Instance("learn-tree", "game", 0), Options(quick=True)))
    shares = {run.solver: 1 - run.error for run in runs}
    assert shares["Q-learning"] < shares["teamrl"] <= 1 + 1e-6
    assert case.game in learning.SECTION.render(runs)
