"""Models from generators, networks, Gymnasium games and files, and models as simulators."""

from types import ModuleType

from teamrl import _moved
from teamrl.envs.building.networks import from_graph
from teamrl.envs.formats.archive import save
from teamrl.envs.formats.shards import TeamRows, save_shards, save_teams
from teamrl.envs.generators.blocks import sbm
from teamrl.envs.generators.builtin import figure1, grid, karate
from teamrl.envs.simulators.aec import aec_env
from teamrl.envs.simulators.games import from_gymnasium
from teamrl.envs.sources import load, make

__all__ = [
    "TeamRows",
    "aec_env",
    "figure1",
    "from_graph",
    "from_gymnasium",
    "grid",
    "karate",
    "load",
    "make",
    "save",
    "save_shards",
    "save_teams",
    "sbm",
]


def __getattr__(name: str) -> ModuleType:
    return _moved.submodule(__name__, name)
