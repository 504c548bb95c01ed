"""Gymnasium and PettingZoo: their games as models, and models as their environments."""

from teamrl.envs.simulators.environment import TeamEnv, aec_env

__all__ = ["TeamEnv", "aec_env"]
