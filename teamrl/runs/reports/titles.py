"""A problem in a line."""

from pathlib import Path

from teamrl.config.schema import FROM_PYTHON, Config
from teamrl.core.model import TeamMDP
from teamrl.core.terminal import printable
from teamrl.runs import folder


def of_model(mdp: TeamMDP) -> str:
    states = sum(mdp.ranks.everyone(int((~mdp.terminal).sum())))
    sizes = {"state": states, "team": mdp.n_teams}
    counts = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in sizes.items())
    return f"{counts}, {mdp.criterion}"


def of_run(config: Config, mdp: TeamMDP, utility: str | None = None, welfare: bool = True) -> str:
    first = config.utility[0]
    beta = f" (beta {first.parameters['beta']})" if "beta" in first.parameters else ""
    utility = utility or (_name(first.name) + beta if len(config.utility) == 1 else "per team")
    weights = config.welfare.parameters.get("weights")
    weighted = " (weights by size)" if weights == "size" else " (weighted)" * (weights is not None)
    return printable(
        f"{folder.source_name(config)}: {of_model(mdp)}; utility {utility}"
        + f", welfare {_name(config.welfare.name)}{weighted}" * welfare
    )


def _name(choice: str) -> str:
    return Path(choice.removeprefix(FROM_PYTHON)).name
