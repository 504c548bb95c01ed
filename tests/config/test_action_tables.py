from pathlib import Path

import numpy as np
import pytest

from teamrl import InputError, envs
from teamrl.config import action_tables
from tests.cli.harness import ROOT, write

MDP = envs.load(ROOT / "envs/clinic.csv")


def costs(text):
    return action_tables.read(write("costs.csv", text), "cost", MDP)


def test_a_german_spreadsheet_gives_the_same_costs():
    clean = costs("state,action,cost\nmill,climb,2.5\ntown,drive,-1")
    assert (clean[1, 2], clean[0, 1], np.count_nonzero(clean)) == (2.5, -1, 2)
    saved = "Kosten;;\r\nCost;State;Action\r\n2,5; mill ;climb\r\n\r\n-1;town;drive\r\n"
    Path("excel.csv").write_bytes(saved.encode("utf-16"))
    assert (action_tables.read(Path("excel.csv"), "cost", MDP) == clean).all()


def test_a_cost_may_go_by_state_or_by_action_alone():
    assert costs("state,cost\nmill,2").tolist() == [[0] * 4, [2, 2, 2, 0], [0] * 4, [0] * 4]
    assert costs("action,cost\nclimb,3")[:, 2].tolist() == [0, 3, 3, 0]


def test_links_are_named_by_where_they_lead():
    mdp = envs.karate(dynamics="route")
    used = np.flatnonzero(mdp.available)
    labels, index = action_tables.action_labels(mdp, used)
    assert [labels[k] for k in index] == [mdp.action_label(*divmod(p, mdp.n_actions)) for p in used]
    with pytest.raises(InputError, match=r"line 2.*not available"):
        action_tables.read(write("costs.csv", "state,action,cost\n11,to 33,1"), "cost", mdp)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mill,climb,1", "expected a header"),
        ("state,action,cost\nmil,climb,1", "line 2.*Did you mean 'mill'"),
        ("state,action,cost\nmill,climb,", "line 2.*missing"),
        ("state,action,cost\nmill,climb,1\nmill,climb,2", "line 3.*line 2"),
        ("state,move,cost\nmill,climb,1", "'move'"),
    ],
)
def test_a_wrong_table_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        costs(text)
