"""Gymnasium and PettingZoo: their games as models, and models as their environments."""

from teamrl.envs.simulators.aec import aec_env
from teamrl.envs.simulators.environment import TeamEnv

__all__ = ["TeamEnv", "aec_env"]
