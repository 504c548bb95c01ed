import io
import json
import zipfile

import networkx as nx
import numpy as np
import pytest

from teamrl import InputError, Notice, TeamMDP, envs
from teamrl.envs import limits
from tests.envs.support import assert_same


def odd_names():
    with pytest.warns(Notice):
        return TeamMDP(
            np.full((4, 4), 0.249),
            [1, 2, 3, 4],
            [2, "=1+1", (0, 1), None],
            discount=0.1 + 0.2,
            terminal=[3],
            state_names=["1", 10**30, (1, ("é", 2.5)), True],
        )


@pytest.mark.parametrize(
    "build",
    [
        envs.sbm,
        odd_names,
        lambda: envs.make("gym:FrozenLake-v1", teams=3),
        lambda: envs.from_graph(nx.star_graph(20_000)),
        lambda: envs.from_graph(nx.grid_2d_graph(2, 3), dynamics="route"),
    ],
)
def test_round_trip(tmp_path, build):
    mdp = build()
    envs.save(mdp, tmp_path / "model")
    loaded = envs.load(tmp_path / "model")
    assert_same(loaded, mdp)
    assert loaded.notices == mdp.notices and loaded.action_label(0, 0) == mdp.action_label(0, 0)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    envs.save(envs.karate(), path)

    def full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(InputError, match="No space left"):
        envs.save(envs.grid(2), path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(envs.load(path), envs.karate())


@pytest.fixture
def saved(tmp_path):
    envs.save(envs.grid(2), tmp_path / "model.npz")
    return tmp_path / "model.npz"


def header(**changes):
    def change(old):
        return np.frombuffer(json.dumps(json.loads(old.tobytes()) | changes).encode(), np.uint8)

    return change


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("header", header(format_version=4), "version is 4"),
        ("header", header(team_names=["a"]), "team names"),
        ("header", header(state_names={"range": [0, 10**15, 1]}), "state_names"),
        ("rewards", lambda old: old.astype(object), "wrong type"),
        ("next_states", lambda old: old + 100, "state 10"),
        ("row_starts", lambda old: old[::-1], "damaged"),
        ("probabilities", lambda old: 2 * old, "sum to 2"),
    ],
)
def test_a_changed_archive_is_refused(saved, member, change, message):
    with np.load(saved) as archive:
        parts = dict(archive)
    np.savez(saved, **parts | {member: change(parts[member])})
    with pytest.raises(InputError, match=message):
        envs.load(saved)


def test_an_array_cannot_ask_for_more_than_it_holds(tmp_path):
    claim = io.BytesIO()
    stated = {"descr": "|u1", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, stated)
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as archive:
        archive.writestr("header.npy", claim.getvalue())
    with pytest.raises(InputError, match="wrong type or size"):
        envs.load(tmp_path / "model.npz")


def test_size_limit(saved, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to"):
        envs.load(saved)


@pytest.mark.parametrize(("member", "message"), [("xl/a.xml", "as CSV"), ("P.npy", "TeamMDP")])
def test_other_archives(tmp_path, member, message):
    with zipfile.ZipFile(tmp_path / "other", "w") as archive:
        archive.writestr(member, "")
    with pytest.raises(InputError, match=message):
        envs.load(tmp_path / "other")
