"""The paper's applications, each stated as a `Problem`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from teamrl.core.errors import InputError
from teamrl.saddle import inputs
from teamrl.saddle.blocks import Block
from teamrl.saddle.coupling import Blocks
from teamrl.saddle.problem import Problem
from teamrl.saddle.sets import Box, ConvexSet

Payoff = Callable[[Blocks, Blocks], Tensor]
Function = Callable[[Tensor], Tensor]


def minimisation(
    blocks: Sequence[Block],
    a: Any = None,
    objective: Callable[[Blocks], Tensor] | None = None,
    *,
    cone: str | None = None,
    device: torch.device | str = "cpu",
) -> Problem:
    """Minimise the blocks' terms plus the smooth convex `objective(x)`, with Σ A_i x_i = a.

    Args:
        blocks, a: the x_i with their terms and their A_i, and the right side.
        objective: a torch function of the list of blocks.
        cone, device: `x_cone` and `device` of `Problem`.

    Returns:
        The problem, for `saddle.solve`.

    Raises:
        InputError: if the parts do not fit each other.

    Example:
        >>> blocks = [saddle.Block(saddle.Box(0, 1), [[1, 1]])]
        >>> problem = saddle.minimisation(blocks, [1], lambda x: x[0].square().sum())
        >>> round(saddle.solve(problem).value, 4)
        0.5
    """
    coupling = None if objective is None else lambda x, _: objective(x)
    return Problem(blocks, coupling=coupling, a=a, x_cone=cone, device=device)


def group_game(
    minimisers: Sequence[Block],
    maximisers: Sequence[Block],
    payoff: Payoff,
    *,
    a: Any = None,
    b: Any = None,
    device: torch.device | str = "cpu",
) -> Problem:
    """A game of two groups, one block a player, with the shared budgets Ax ≤ a and By ≤ b.

    A player's matrix is its use of the resources and its term is its own cost. `payoff(x, y)` is
    what the first group pays the second. A group with no budget is not constrained.

    Args:
        minimisers, maximisers: the players of each group.
        device: as for `Problem`.

    Returns:
        The problem, for `saddle.solve`.

    Raises:
        InputError: if the parts do not fit each other.

    Example:
        >>> player = saddle.Block(saddle.Box(0, 1), [[1, 1]])
        >>> problem = saddle.group_game([player], [player], lambda x, y: x[0] @ y[0], a=[1], b=[1])
    """
    x_cone, y_cone = (None if budget is None else "nonnegative" for budget in (a, b))
    return Problem(
        minimisers, maximisers, payoff, a=a, b=b, x_cone=x_cone, y_cone=y_cone, device=device
    )


def stage_game(
    stages: Sequence[tuple[Block, Block, Payoff]],
    *,
    a: Any = None,
    b: Any = None,
    device: torch.device | str = "cpu",
) -> Problem:
    """Two players who meet in several stages, and spend the budgets a and b over all of them.

    A stage is the minimiser's block, the maximiser's block, and its payoff Ψ_i(x, y), which sees
    the strategies of every stage.

    Args:
        stages: in order.
        device: as for `Problem`.

    Returns:
        The problem, for `saddle.solve`.

    Raises:
        InputError: if the parts do not fit each other.

    Example:
        >>> player = saddle.Block(saddle.Box(0, 1), [[1, 1]])
        >>> stages = [(player, player, lambda x, y: x[0] @ y[0])]
        >>> problem = saddle.stage_game(stages, a=[1], b=[1])
    """
    if not stages or any(len(stage) != 3 for stage in stages):
        raise InputError("A stage game needs stages, each (x block, y block, payoff).")
    x, y, payoffs = zip(*stages, strict=True)

    def total(x: Blocks, y: Blocks) -> Tensor:
        return torch.stack([payoff(x, y) for payoff in payoffs]).sum()

    return group_game(x, y, total, a=a, b=b, device=device)


def team_rl(
    flow_blocks: Sequence[Any],
    initial: Any,
    utilities: Sequence[Function],
    *,
    discount: float,
    conjugate: Function | None = None,
    gradients: ConvexSet | None = None,
    device: torch.device | str = "cpu",
) -> Problem:
    """Maximise Σ r_i(μ_i) + ρ(μ) over the occupancies μ ≥ 0 with Σ A_i μ_i = `initial`.

    `utilities` are the teams' concave r_i. The shared ρ is given by its concave `conjugate`
    ρ*(z) = inf ⟨μ, z⟩ − ρ(μ), and by a set that holds its `gradients`. Then x is the μ_i, y is z,
    laid out as the μ_i end to end, and the value is minus the total utility.

    Args:
        flow_blocks: the A_i, as `TeamMDP.flow_blocks` gives them.
        discount: the one in those, which bounds the occupancy.
        device: as for `Problem`.

    Returns:
        The problem, for `saddle.solve`.

    Raises:
        InputError: if the parts do not fit each other.

    Example:
        >>> mdp = envs.karate()
        >>> even = [lambda mu: -mu.square().sum()] * mdp.n_teams
        >>> problem = saddle.team_rl(mdp.flow_blocks(), mdp.initial, even, discount=mdp.discount)
    """
    if inputs.positive(discount, "discount", or_zero=True) >= 1:
        raise InputError(f"discount must be below 1, not {discount}.")
    if len(utilities) != len(flow_blocks):
        raise InputError(f"There are {len(utilities)} utilities for {len(flow_blocks)} teams.")
    if (conjugate is None) != (gradients is None):
        raise InputError("A shared utility needs both its `conjugate` and the set of `gradients`.")
    matrices = [inputs.matrix(block, f"flow_blocks[{i}]") for i, block in enumerate(flow_blocks)]
    most = float(inputs.vector(initial, "initial").sum()) / (1 - discount)
    x, offset = [], 0
    for matrix, utility in zip(matrices, utilities, strict=True):
        at = slice(offset, offset := offset + matrix.shape[1])
        x.append(Block(Box(0, most), matrix, local=partial(_team_loss, utility, at)))
    if conjugate is None or gradients is None:
        return Problem(x, a=initial, device=device)
    if isinstance(gradients, Box) and not gradients.sized:
        gradients = Box(gradients.lower[0], gradients.upper[0], offset)
    if gradients.size != offset:
        raise InputError(f"`gradients` has size {gradients.size}, but μ has {offset} entries.")
    return Problem(x, [Block(gradients)], lambda _, y: conjugate(y[0]), a=initial, device=device)


def _team_loss(utility: Function, at: slice, occupancy: Tensor, y: Blocks) -> Tensor:
    """h_i(μ_i, z) = −r_i(μ_i) − ⟨μ_i, z_i⟩."""
    return -utility(occupancy) - (occupancy @ y[0][at] if y else 0)
