"""Rewards from a second file, for a table that has none."""

import numpy as np

from teamrl.envs.building import lists
from teamrl.envs.formats.tabular import team_rewards, titles
from teamrl.envs.formats.tabular.model import pair
from teamrl.envs.formats.tabular.suspects import need
from teamrl.envs.text import delimited, roles
from teamrl.envs.text.cells import Columns, read_columns
from teamrl.envs.text.decoding import TextFile


def _match(cells: list[str]) -> dict[str, int]:
    wanted = ("state", "action", "next_state", "reward")
    return {role: column for role, column in titles.match(cells).items() if role in wanted}


def by_row(file: TextFile, rows: Columns) -> np.ndarray:
    """Each row's reward, from a file by state, by state and action, or by whole transition."""
    if table := delimited.find_header(file, _match, lambda found: len(found) > 1):
        if "reward" not in table.columns and team_rewards.by_titles(table.header):
            raise file.error("a reward for each team must be in the table of transitions itself.")
        for role in ("state", "reward"):
            need(table, role, "A file of rewards has the columns state,action,reward.")
        if len(roles.spare(table)) == 1 and len(table.columns) == 2:
            need(
                table, "action", "Or remove the third column, if rewards depend on the state only."
            )
        roles.notice_spare(table)
    else:
        delimiter, first = delimited.plain_rows(file)
        width = len(first[0][1]) if first else 0
        if width not in (2, 3):
            raise file.error("expected the columns state,action,reward or state,reward.")
        listed = ["state", "reward"] if width == 2 else ["state", "action", "reward"]
        table = delimited.Table(
            file, delimiter, 1, width, {role: k for k, role in enumerate(listed)}
        )
    given = read_columns(table, [["state", "next_state"], ["action"]])
    ours, theirs = np.zeros(len(rows.lines), np.int64), np.zeros(len(given.lines), np.int64)
    for role in ("state", "action", "next_state"):
        if role in given.values:
            names = rows.names[role]
            ours = ours * (len(names) + 1) + rows.values[role]
            theirs = theirs * (len(names) + 1) + lists.locate(file, given, role, names)
    reward = given.values["reward"]
    if (bad := np.flatnonzero(~(reward < np.inf))).size:
        raise file.error(
            f"the reward of state {given.name('state', bad[0])!r} is missing, NaN or infinite.",
            given.lines[bad[0]],
        )
    lists.check_repeats(file, given, "reward", theirs)
    order = np.argsort(theirs)
    match = order[np.searchsorted(theirs, ours, sorter=order).clip(max=len(order) - 1)]
    if (absent := theirs[match] != ours).any():
        file.notice(
            f"{absent.sum()} row(s) of the table have no reward here and earn 0; the first is "
            f"{pair(rows, int(absent.argmax()))}."
        )
    return np.where(absent, 0.0, reward[match])
