"""`teamrl evaluate`: a saved policy's exact utilities, beside simulated returns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from teamrl.config import build, code, layers
from teamrl.config.schema import Config, UtilityChoice
from teamrl.config.words import Word
from teamrl.core.errors import Notice
from teamrl.core.model import TeamMDP
from teamrl.core.ranks import Ranks
from teamrl.core.terminal import table
from teamrl.runs import files, records, saved, settling, simulate
from teamrl.solvers.policies import evaluate

FORMAT_VERSION = 1


def assess(
    path: Path, utility: str | None, episodes: int, seed: int, ranks: Ranks
) -> dict[str, Any]:
    if ranks.count == 1:
        policy, config = saved.open_run(path)
        mdp, kind = policy.mdp, simulate.Rollouts
    else:
        from teamrl.runs.distributed import folder, rollouts

        (mdp, policy, config), kind = folder.open_run(path), rollouts.SharedRollouts
    choices = _utilities(config, utility)
    with code.blame(choice.name for choice in choices or [] if choice.is_code):
        with ranks.agreed():
            made = build.utility(choices, policy.mdp, code.Loader()) if choices else None
        exact = evaluate(mdp, policy.table, made)
    earnings = mdp.membership.earnings(exact.occupancy.cpu().numpy())
    rewards = np.sum(ranks.everyone([own.sum() for own in earnings]), 0)

    def by_team(values: Any) -> dict[str, Any]:
        return dict(zip(map(str, mdp.team_names), values.tolist(), strict=True))

    record = {
        "format_version": FORMAT_VERSION,
        "status": policy.result["status"],
        "criterion": records.of_criterion(mdp.criterion),
        "team_utilities": by_team(exact.team_utilities) if choices else None,
        "trained_utilities": policy.result["team_utilities"],
        "team_rewards": by_team(rewards),
        "monte_carlo": None,
    }
    if episodes:
        long_run: float = simulate.LONG_RUN
        if mdp.average and mdp.durations is not None:
            long_run *= _usual_duration(mdp, exact.occupancy.cpu().numpy())
        returns = simulate.returns(mdp, policy.table, episodes, seed, kind, long_run)
        record["monte_carlo"] = {
            "episodes": episodes,
            "steps": returns.steps,
            "cut_off": returns.cut_off,
            "seed": seed,
            "confidence": simulate.CONFIDENCE,
            "mean": by_team(returns.mean),
            "low": by_team(returns.mean - returns.half_width),
            "high": by_team(returns.mean + returns.half_width),
        }
        if mdp.average:
            fair_after = settling.time_to_settle(mdp, policy.table)
            record["monte_carlo"] |= {"time": long_run, "fair_after": fair_after}
    return record


def _usual_duration(mdp: TeamMDP, occupancy: np.ndarray) -> float:
    """The mean of a move in the long run, or of any action if every run comes to an end."""
    assert mdp.durations is not None
    moves = occupancy * ~mdp.terminal[:, None]
    return float(np.average(mdp.durations, weights=moves if moves.sum() > 0 else mdp.available))


def _utilities(config: Config, named: str | None) -> list[UtilityChoice] | None:
    """The utilities to evaluate, or None if that would run code that the user did not name."""
    if named is None:
        choices, unnamed = config.utility, [entry for entry in config.utility if entry.is_code]
    else:
        asked = layers.load(None, {"utility": Word(named, "--utility")}).utility[0]
        # The run's own utility keeps its parameters, though its file may have moved.
        same = [Path(entry.name).name == Path(asked.name).name for entry in config.utility]
        if not any(same):
            return [asked]
        pairs = list(zip(config.utility, same, strict=True))
        choices = [e.model_copy(update={"name": asked.name}) if hit else e for e, hit in pairs]
        unnamed = [entry for entry, hit in pairs if entry.is_code and not hit]
    if not unnamed:
        return choices
    warnings.warn(
        f"This run's utility is {unnamed[0].name}, which is run only if you name its file with "
        "--utility. Without it, only the teams' rewards are recomputed.",
        Notice,
        stacklevel=2,
    )
    return None


def as_json(record: dict[str, Any]) -> str:
    return files.to_json(record)


def as_text(record: dict[str, Any]) -> str:
    columns = {"utility": record["team_utilities"], "exact reward": record["team_rewards"]}
    cells = {
        heading: [f"{value:#.9g}" for value in values.values()]
        for heading, values in columns.items()
        if values
    }
    teams, footer = list(record["team_rewards"]), ""
    if played := record["monte_carlo"]:
        cells["simulated"] = [f"{played['mean'][team]:#.5g}" for team in teams]
        cells[f"{played['confidence']:.0%} interval"] = [
            f"{played['low'][team]:#.5g} to {played['high'][team]:#.5g}" for team in teams
        ]
        footer = "\n\n" + "\n".join(_about_simulation(played, record["criterion"]))
    rows = [("team", *cells), *zip(teams, *cells.values(), strict=True)]
    return "\n".join(table(rows)) + footer


def _about_simulation(played: dict[str, Any], criterion: dict[str, Any]) -> list[str]:
    """What was simulated, and any reason to doubt the intervals."""
    count, steps = f"{played['episodes']:,}", f"{played['steps']:,}"
    kind, doubts = "discounted" if criterion["discount"] < 1 else "total", []
    what = f"{kind} reward of {count} episodes of at most {steps} steps"
    if criterion["horizon"] is not None:
        what = f"{kind} reward of {count} episodes, over the horizon of {steps} steps"
    elif criterion["average"]:
        unit, units = ("unit of time", "units") if criterion["durations"] else ("step", "steps")
        time, fair_after = played["time"], played["fair_after"]
        what = (
            f"reward per {unit} of {count} runs, each over {_rough(time / 2)} {units} after a "
            f"warm-up of at least {_rough(time / 4)}"
        )
        if fair_after is None:
            doubts.append(
                "Single runs may never come near these amounts. The intervals hold only if the "
                "runs had settled by the end of the warm-up."
            )
        elif fair_after > time / 2:
            doubts.append(
                f"These runs are shorter than the {_rough(fair_after, 2)} {units} that a single "
                "run takes to become fair. They show what runs of their length get, and cannot "
                "confirm the exact reward."
            )
    if played["cut_off"]:
        doubts.append(
            f"{played['cut_off']:,} episode(s) were cut off after {steps} moves, and the intervals "
            "leave out the rest of them."
        )
    return [f"Simulated: the mean {what}.", *(doubts or ["It estimates the exact reward."])]


def _rough(time: float, digits: int = 4) -> str:
    return f"{float(f'{time:.{digits}g}'):,.9g}"
