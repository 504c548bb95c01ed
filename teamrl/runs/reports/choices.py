"""The policy itself: what it does in the states where it spends the most time."""

import numpy as np
from matplotlib.axes import Axes

from teamrl.core.model import TeamMDP
from teamrl.runs.reports.pictures import short, team_colours

MOST_STATES = 22  # more rows could not be read
_UNVISITED = 1e-6  # of all visits
_LEAST_SHARE = 0.005  # an action with less would be no pixel wide
_LINE = 70  # characters that fit along a whole bar
_NAMED_ACTIONS = 10  # with more, a colour for each would tell nothing
_PALE = 0.4  # the share of colour in a bar, so that black text reads on it
_SHADES = ("#c6dbef", "#e8eef5")


def shown(mdp: TeamMDP, occupancy: np.ndarray) -> np.ndarray:
    """The busiest states that have a choice, by team. There are none in a rank's share."""
    if occupancy.shape != mdp.available.shape or mdp.ranks.count > 1:
        return np.zeros(0, int)
    visits = occupancy.sum(1) * ~mdp.terminal
    chosen = np.flatnonzero((visits > _UNVISITED * visits.sum()) & (mdp.available.sum(1) > 1))
    chosen = chosen[np.argsort(-visits[chosen], kind="stable")[:MOST_STATES]]
    return chosen[np.argsort(mdp.teams[chosen], kind="stable")] if len(chosen) else chosen


def draw(axes: Axes, mdp: TeamMDP, occupancy: np.ndarray, states: np.ndarray) -> None:
    """A bar a state, cut into its actions. Under a horizon these are means over the steps."""
    visits = occupancy.sum(1) * ~mdp.terminal
    by_colour = not mdp.actions_are_links and mdp.n_actions <= _NAMED_ACTIONS
    colours = 1 - _PALE * (1 - team_colours(_NAMED_ACTIONS)[:, :3])
    for row, state in enumerate(states.tolist()):
        chances, left = occupancy[state] / visits[state], 0.0
        order = np.arange(mdp.n_actions) if by_colour else np.argsort(-chances, kind="stable")
        for k, action in enumerate(order[chances[order] >= _LEAST_SHARE].tolist()):
            chance, colour = chances[action], colours[action] if by_colour else _SHADES[k % 2]
            axes.barh(row, chance, 0.8, left, color=colour, edgecolor="w")
            label = _label(mdp.action_label(state, action), chance)
            axes.text(left + chance / 2, row, label, ha="center", va="center", fontsize=8)
            left += chance
        share = visits[state] / visits.sum()
        text = f"{share:.1%}" if share >= 1e-3 else f"{100 * share:.1g}%"
        axes.text(1.02, row, text, va="center", fontsize=8, color="0.35")
    spare = max(8 - len(states), 0) / 2 + 0.6
    axes.set_yticks(range(len(states)), [_state(mdp, s) for s in states.tolist()], fontsize=8)
    axes.set_xticks([0, 0.5, 1, 1.08], ["0", "50%", "100%", "\nvisits"])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    over = ", over all steps" * (mdp.horizon is not None)
    axes.set(xlim=(0, 1.14), ylim=(len(states) - 1 + spare, -spare))
    axes.set_xlabel(f"the chance of each action{over}")
    whole = len(states) < MOST_STATES
    axes.set_title(
        "The policy, in "
        + ("the states where it has a choice" if whole else f"its {len(states)} busiest states")
    )


def _label(action: object, chance: float) -> str:
    """As much as fits."""
    name, percent = short(action, 30), f"{chance:.0%}"
    name = f"action {name}" if isinstance(action, int) else name
    options = [name] if chance > 1 - _LEAST_SHARE else [f"{name} {percent}", name, percent]
    return next((text for text in options if len(text) <= _LINE * chance), "")


def _state(mdp: TeamMDP, state: int) -> str:
    name = mdp.state_names[state]
    if mdp.n_teams == 1 or mdp.membership.shares_states:
        return short(name)
    own = name[1] if mdp.grouped else name
    return f"{short(own, 18)} ({short(mdp.team_names[mdp.teams[state]], 12)})"
