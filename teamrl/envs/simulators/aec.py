"""The entry to a model's PettingZoo form, which works whether or not PettingZoo is installed."""

from typing import Any

from teamrl.core.errors import InputError
from teamrl.core.model import TeamMDP
from teamrl.envs.simulators.environment import TeamEnv


def aec_env(mdp: TeamMDP, *, max_steps: int | None = None, render_mode: str | None = None) -> Any:
    """`mdp` as a PettingZoo AEC environment, in which the team that owns the state has the turn.

    Args:
        mdp: the model. The agents are its teams' names as text.
        max_steps: the moves after which an episode is truncated. By default that is when the
            discount has fallen to 1e-6, never at discount 1, and at 10,000 under the long-run
            average. A horizon always truncates it.
        render_mode: None or "rgb_array".

    Returns:
        A PettingZoo `AECEnv`.

    Raises:
        ImportError: if PettingZoo is not installed.
        InputError: if the teams share the states.

    Example:
        >>> from teamrl import envs
        >>> envs.aec_env(envs.karate()).possible_agents
        ['Mr. Hi', 'Officer']
    """
    if isinstance(mdp, TeamMDP) and mdp.membership.shares_states:
        raise InputError(
            "aec_env has the teams take turns, but these teams share the states, so no state is "
            "any team's turn. Use gymnasium.make('teamrl/Team-v0', mdp=mdp, vector_reward=True)."
        )
    try:
        from teamrl.envs.simulators.turns import TeamAEC
    except ModuleNotFoundError as error:
        if not str(error.name).startswith("pettingzoo"):
            raise
        raise ImportError("aec_env needs PettingZoo: pip install 'teamrl[pettingzoo]'") from error
    return TeamAEC(TeamEnv(mdp, render_mode), max_steps)
