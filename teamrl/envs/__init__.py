"""Models from generators, networks, Gymnasium games and files, and models as simulators."""

from teamrl.envs.archive import save
from teamrl.envs.blocks import sbm
from teamrl.envs.builtin import figure1, grid, karate
from teamrl.envs.games import from_gymnasium
from teamrl.envs.networks import from_graph
from teamrl.envs.shards import TeamRows, save_shards, save_teams
from teamrl.envs.simulators import aec_env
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
