"""Each public name documents its parameters and has an example, which runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import gymnasium
import networkx as nx
import numpy as np
import pytest
import torch

import teamrl

PACKAGES = ["envs", "utilities", "welfare", "constraints", "saddle", "distributed", "runs"]
PACKAGES += ["figures", "cli"]
MODULES = [teamrl, *(importlib.import_module(f"teamrl.{name}") for name in PACKAGES)]
PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
}
# Users meet these, or subclass them, but never call them.
NOT_CALLED = {"InputError", "Notice", "RankError", "Shard", "SavedPolicy", "Solution", "State"}
NOT_CALLED |= {"ConvexSet"}
NAMES = {"teamrl": teamrl, "torch": torch, "np": np, "nx": nx, "gymnasium": gymnasium, "Path": Path}
NAMES |= {name: getattr(teamrl, name) for name in PACKAGES}


@pytest.mark.parametrize("name", [n for n, t in PUBLIC.items() if t.__name__ not in NOT_CALLED])
def test_a_public_name_is_documented(name, tmp_path, monkeypatch):
    thing = PUBLIC[name]
    text = " ".join(base.__doc__ or "" for base in getattr(thing, "__mro__", [thing]))
    prose = re.sub(r"(>>>|\.\.\.) .*", "", text)
    parameters = [] if thing is teamrl.Status else inspect.signature(thing).parameters
    assert [each for each in parameters if not re.search(rf"\b{each}\b", prose)] == []

    monkeypatch.chdir(tmp_path)
    names = NAMES | {thing.__name__: thing}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, 0)
    assert example.examples
    assert not doctest.DocTestRunner(verbose=False).run(example).failed
