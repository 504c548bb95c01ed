"""A file of states and the groups that start in them."""

from typing import Any

import numpy as np

from teamrl.core.model import TYPED_ROUNDING, TeamMDP
from teamrl.envs.building import lists
from teamrl.envs.text import roles
from teamrl.envs.text.cells import Columns, name_key, read_columns
from teamrl.envs.text.decoding import TextFile
from teamrl.envs.text.delimited import match_roles

_OPTIONAL = {
    "probability": "probability prob initial start xi weight count p",
    "share": "share groupshare size groupsize",
}


def read(
    path: Any, mdp: TeamMDP, encoding: str | None
) -> tuple[dict[Any, np.ndarray], dict[Any, float] | None]:
    """Each group's start, and its share if the file has those. A state may be in several groups."""
    file = TextFile(path, encoding, usual=["group", "state"])
    table = lists.find_list(file, "team", {name_key(name) for name in mdp.state_names})
    table.columns.pop("demand", None)
    spare = [title * (k in roles.spare(table)) for k, title in enumerate(table.header)]
    table.columns.update(match_roles(spare, _OPTIONAL))
    table.columns["group"] = table.columns.pop("team")
    roles.notice_spare(table)
    rows = read_columns(table, [["state"], ["group"]])
    states, group = lists.locate(file, rows, "state", mdp.state_names), rows.values["group"]
    for role in rows.values.keys() & _OPTIONAL.keys():
        if (bad := ~((rows.values[role] >= 0) & (rows.values[role] < np.inf))).any():
            raise file.error(
                f"the {role} is missing, negative or infinite.", rows.lines[bad.argmax()]
            )
    if "probability" in rows.values:
        lists.check_repeats(
            file, rows, "probability", group.astype(np.int64) * mdp.n_states + states
        )
    starts, shares = {}, {}
    for k, name in enumerate(rows.names["group"]):
        own = rows.take(group == k)
        starts[name] = _start(file, own, states[group == k], mdp)
        if "probability" in own.values:
            shares[name] = float(own.values["probability"].sum())
        if "share" in own.values:
            shares[name] = float(own.values["share"][0])
            if (other := own.values["share"] != shares[name]).any():
                message = f"group {name!r} has another share on line {own.lines[0]}."
                raise file.error(message, own.lines[other.argmax()])
    if (
        "share" not in rows.values
        and shares
        and not np.allclose(min(shares.values()), max(shares.values()), rtol=TYPED_ROUNDING, atol=0)
    ):
        title = table.title(table.columns["probability"])
        file.notice(f"the groups' sums of the column {title!r} are taken as their shares.")
    elif "share" not in rows.values:
        shares = {}
    for message in file.notices:
        mdp.notice(message)
    mdp.reading += (("start", f"by group, from {file.path.name}"),)
    return starts, shares or None


def _start(file: TextFile, own: Columns, states: np.ndarray, mdp: TeamMDP) -> np.ndarray:
    """In proportion to the file's probabilities, or else to the model's own start."""
    start, name = np.zeros(mdp.n_states), own.name("group", 0)
    start[states] = own.values.get("probability", mdp.initial[states])
    if "probability" in own.values and not start.any():
        raise file.error(f"every probability of group {name!r} is 0.", own.lines[0])
    if "probability" not in own.values and not start[states].all():
        start[states] = 1
        if len(states) > 1:
            file.notice(
                f"the model never starts in some states of group {name!r}, so that group starts "
                "evenly in all of its own. A column probability says otherwise."
            )
    return start / start.sum()
