"""Transition tables, and logs of experience as steps, counts or trajectories."""

import re
from dataclasses import replace

import numpy as np

from teamrl.core.model import TeamMDP
from teamrl.envs.formats.model_file import ModelFile
from teamrl.envs.formats.tabular import (
    episodes,
    model,
    rewards,
    suspects,
    team_rewards,
    titles,
    wildcards,
)
from teamrl.envs.text import delimited, roles
from teamrl.envs.text.cells import TRUE, Columns, read_columns, word
from teamrl.envs.text.delimited import Table, title_key, title_words
from teamrl.envs.text.roles import Choices

_NAMES = [["state", "next_state"], ["action"]]
_CODES = (*titles.FLAGS, "episode", "step", "outcome")
_MOVE = {"state", "action", "next_state"}
_SEQUENCE = {"episode", "step", *titles.FLAGS}  # any of these shows that rows follow each other
_SEVERAL = "rewards"  # stands for all the teams' columns while the header is looked for


def recognise(source: ModelFile) -> bool:
    """By titles that an edge list would not have."""
    if source.team_rewards or any(source.columns.named.get(role) for role in titles.ROLES):
        return True
    if (table := _find(source)) is None:
        return False
    found, payload = table.columns.keys(), {"action", "probability", "reward", _SEVERAL}
    cells = [title * (k in table.columns.values()) for k, title in enumerate(table.header)]
    sure, keys = delimited.match_roles(cells, titles.SURE).keys(), set(map(title_key, cells))
    # Between from and to, a `control` is a traffic signal and a `profit` the link's.
    as_links = keys & {"from", "source"} and not keys & {"decision", "choice"}
    if found >= _MOVE and (not as_links or "probability" in found or source.rewards is not None):
        return True
    return (len(found & payload) > 1 and not as_links) or (len(sure) >= 3 and bool(sure & payload))


def read(source: ModelFile) -> TeamMDP:
    file, choices = source.text, source.columns
    table = _find(source) or source.first_row_as_header()
    choices.check(file, table.header, titles.ROLES, "a table of transitions")
    if source.durations is not None:
        table.columns["duration"] = roles.place(file, source.durations, table.header)
    table.columns.pop(_SEVERAL, None)
    if (columns := _team_columns(table.header, source)) or source.team_rewards:
        team_rewards.give_roles(table, columns, source.team_rewards)
    _settle_roles(table, source)
    rows = _rows(table, choices)
    if "next_state" in rows.values and not rows.values.keys() & {"probability", "count"}:
        column = suspects.counting_column(table, rows, _open(table, choices, "count"))
        if column is not None:
            table.columns["count"] = column
            rows = _rows(table, choices)
    elif "count" in rows.values and "count" not in choices.named:
        suspects.check_count(table, rows)
    if averaged := "total_reward" in rows.values:
        total, count = rows.values.pop("total_reward"), rows.values["count"]
        rows.values["reward"] = np.divide(total, count, out=total * 0.0, where=count > 0)
    averaged |= team_rewards.per_step(table, rows, source.team_rewards is not None)
    _describe(table, source)
    if "next_state" not in rows.values:
        rows = episodes.joined(table, rows)
    if "probability" in rows.values:
        _as_probabilities(table, rows, choices)
    if rows.values.keys() & {"probability", "count"}:
        rows = wildcards.expanded(file, rows)
    else:
        rows.values["count"] = np.ones(len(rows.lines))
    second = None if source.rewards is None else source.beside(source.rewards, "reward")
    if second:
        rows.values["reward"] = rewards.by_row(second, rows)
    roles.notice_spare(table, choices, team_rewards.advice(table))
    mdp = model.build(file, rows, source.undiscounted, None if averaged else source.steps)
    for message in file.notices + (second.notices if second else []):
        mdp.notice(message)
    return mdp


def _find(source: ModelFile) -> Table | None:
    choices = source.columns
    if source.durations is not None:  # or a column `time` would be taken for the step
        choices = replace(choices, ignored=[*choices.ignored, source.durations])

    def match(cells: list[str]) -> dict[str, int]:
        teams = _team_columns(cells, source)
        found = choices.match(
            [cell * (k not in teams) for k, cell in enumerate(cells)], titles.match
        )
        return found | {_SEVERAL: teams[0]} if teams else found

    def meant(found: dict[str, int]) -> bool:
        return len(found) >= 3 and bool(
            found.keys() & {"action", "probability", "reward", _SEVERAL}
        )

    for enough in (lambda found: found.keys() >= _MOVE, meant):
        if table := source.find_header(match, enough, _SEVERAL):
            return table
    return None


def _team_columns(cells: list[str], source: ModelFile) -> list[int]:
    """Their titles do not count where the user has said what the reward is."""
    choices = source.columns
    single = source.rewards is not None or choices.of(("reward", "cost", "total_reward"))
    if single and source.team_rewards is None:
        return []
    taken = choices.ignores(cells) | set(choices.match(cells, lambda _: {}).values())
    free = [cell * (k not in taken) for k, cell in enumerate(cells)]
    return team_rewards.find(cells if source.team_rewards else free, source.team_rewards)


def _open(table: Table, choices: Choices, role: str) -> list[int]:
    """The unknown columns that might have `role`: none, if the user has said that none has."""
    related = {"count": ("count", "probability")}.get(role, (role,))
    return [] if choices.named.keys() & set(related) else roles.spare(table, choices)


def _settle_roles(table: Table, source: ModelFile) -> None:
    """Keep the roles that bear on this kind of table, and refuse one that lacks a needed role."""
    found, choices = table.columns, source.columns

    def drop(*unneeded: str) -> None:
        for role in unneeded:
            if role in found and choices.named.get(role):
                raise table.file.error(f"columns names a {role}, which this table has no use for.")
            found.pop(role, None)

    for role in found.keys() & set(titles.FLAGS) - choices.named.keys():
        title = table.title(column := found.pop(role))
        # A usual title over other values: a timeout in seconds, or the date on which it finished.
        sure = role == "terminated" and title_key(title) in f"{titles.SURE[role]} done".split()
        others = replace(table, columns=dict(found))
        if sure or suspects.is_flag(others, column):
            found[role] = column
    only_last = title_key(table.title(found.get("truncated", table.width))) == "islast"
    if only_last and not (found.keys() & {"terminated", "continues"} or choices.of(titles.FLAGS)):
        raise roles.suspect(table, found["truncated"], "terminated", "may mark where episodes end")
    if shared := bool(team_rewards.columns_of(table)):
        drop("cost", "total_reward")
        if choices.named.get("reward"):
            raise table.file.error("columns names one reward, but teams names one for each team.")
    _settle_rewards(table, choices)
    for first, second in (
        ("probability", "count"),
        ("terminated", "continues"),
        ("reward", "cost"),
    ):
        if first in found and second in found:
            drop(first if choices.named.get(second) else second)
    if "probability" not in found:
        drop("outcome")
    how = "For other titles, give --columns ROLE=TITLE (columns={ROLE: TITLE})."
    for role in ("state", "action"):
        suspects.need(table, role, f"A table has the columns {titles.HEADER}. {how}")
    if "next_state" in found:
        drop("episode", "step", "first")
    else:
        _check_trajectories(table, source, how)
    has_rewards = shared or bool(found.keys() & {"reward", "cost", "total_reward"})
    if has_rewards and source.rewards is not None:
        raise table.file.error(
            "this table has a reward column, so the option rewards does not apply."
        )
    if not has_rewards and source.rewards is None:
        suspects.need(table, "reward", _reward_advice(table, choices))


def _settle_rewards(table: Table, choices: Choices) -> None:
    """Mind what a title says in brackets, and keep a total only where there is a count."""
    found = table.columns
    words = title_words(table.title(found["reward"])) if "reward" in found else set()
    if "reward" not in choices.named and words & {"cost", "costs", "loss", "penalty"}:
        raise roles.suspect(table, found["reward"], "cost", "may be a cost, to be kept low")
    if "count" in found and "reward" not in choices.named and words & {"sum", "total"}:
        found["total_reward"] = found.pop("reward")
    if "count" not in found or "probability" in found or "reward" in found:
        if choices.named.get("total_reward"):
            raise table.file.error("a total_reward needs a count, and no reward or probability.")
        found.pop("total_reward", None)


def _check_trajectories(table: Table, source: ModelFile, how: str) -> None:
    found = table.columns
    for column in _open(table, source.columns, "next_state"):
        if suspects.like_next_states(table, column):
            raise roles.suspect(table, column, "next_state", "holds names of states")
    ordered = bool(found.keys() & _SEQUENCE) or source.format == "trajectory"
    if not ordered or found.keys() & {"probability", "count"} or source.rewards is not None:
        advice = "If the next row holds it, add a column episode or give --format trajectory."
        if sum(title in table.sampled(found["state"]) for title in table.header) > 1:
            advice = "Write a row for each next state, in place of a column."
        suspects.need(
            table, "next_state", f"A table has the columns {titles.HEADER}. {how} {advice}"
        )


def _reward_advice(table: Table, choices: Choices) -> str:
    spare = roles.spare(table, choices)
    numeric = [table.title(k) for k in spare if suspects.numeric(table, k) is not None]
    likely = sorted(numeric, key=lambda title: not re.search("rew|cost|pay|util", title.lower()))
    advice = "Add it, or name a file of state,action,reward as option rewards (--rewards)."
    if not likely:
        return advice
    if len(numeric) > 1:
        advice += " For a reward for each team, name their columns: --teams columns:A,B."
    return (
        f"If it is {likely[0]!r}, give {roles.how_to('reward', likely[0])}, or for a cost to be "
        f"kept low {roles.how_to('cost', likely[0])}. {advice.replace('Add', 'Or add')}"
    )


def _rows(table: Table, choices: Choices) -> Columns:
    """The rows, with `ended` in place of the ways to say so, and a reward in place of a cost."""
    endings = {"terminated", "continues"}
    filled = table.columns.keys() | choices.named.keys()
    open_roles = {"truncated"} - filled | (set() if filled & endings else {"terminated"})
    spare, joining = roles.spare(table, choices), "next_state" not in table.columns
    if "terminated" in open_roles:
        suspects.check_ending_words(table, spare)
    flags = [k for k in spare if open_roles and suspects.is_flag(table, k)]
    # Unknown columns are read too, under their indices, where they may bear on the episodes.
    unknown = {str(k): k for k in (spare if joining else flags)}
    wider = replace(table, columns=table.columns | unknown)
    blank = ["action"] if joining else ["next_state"]
    rows = read_columns(wider, _NAMES, optional=blank, codes=[*_CODES, *unknown])
    table.units = wider.units
    team_rewards.stack(rows)
    rows.values["ended"] = episodes.endings(table, rows)
    if "cost" in rows.values:
        rows.values["reward"] = 0.0 - rows.values.pop("cost")
    for column in flags:
        truths = np.array([word(name) in TRUE for name in [*rows.names[str(column)], ""]])
        suspects.check_flag(table, rows, column, truths[rows.values[str(column)]], open_roles)
    rows.values.setdefault("reward", np.zeros(len(rows.lines)))
    return rows


def _as_probabilities(table: Table, rows: Columns, choices: Choices) -> None:
    chance, column = rows.values["probability"], table.columns["probability"]
    heading = table.title(column) + "".join(table.units[column : column + 1])
    if re.search("%|pct|percent", heading.lower()) and (chance > 1.5).any():
        chance /= 100
        table.file.notice("the probabilities are taken as percentages.")
    if "outcome" not in rows.values:
        suspects.check_alternatives(table, roles.spare(table, choices))
        return
    keys = np.column_stack([rows.values[role] for role in ("state", "action", "outcome")])
    outcomes, outcome = np.unique(keys, axis=0, return_inverse=True)
    _, pair, counts = np.unique(outcomes[:, :2], axis=0, return_inverse=True, return_counts=True)
    chance /= counts[pair.ravel()][outcome.ravel()]
    table.file.notice(
        f"each pair's outcomes, up to {counts.max()}, are averaged with equal weights."
    )


def _describe(table: Table, source: ModelFile) -> None:
    found = table.columns
    if "probability" in found:
        kind, moves = "a table of transitions", "the table's probabilities"
    elif "count" in found:
        kind, moves = "a table of counted steps", "estimated from the counts"
    elif "next_state" in found:
        kind, moves = "a log, one step a row", "estimated by counting the rows"
    else:
        kind, moves = "a log of trajectories", "estimated; a step leads to the next row's state"
    earned = f"from {source.rewards}"
    if each := team_rewards.columns_of(table):
        earned = f"one for each team, in the columns {roles.listed(list(map(table.title, each)))}"
    elif source.rewards is None:
        (role,) = found.keys() & {"reward", "cost", "total_reward"}
        earned = "minus " * (role == "cost") + f"the column {table.title(found[role])!r}"
        earned += ", over the count" * (role == "total_reward")
    source.reading.update(format=kind, columns=roles.described(table), moves=moves, rewards=earned)
