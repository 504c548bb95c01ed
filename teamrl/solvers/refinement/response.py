"""The best policy for rewards of any range of sizes, and values that prove it state by state.

The certificate charges the worst TV − V of any state to all of them. Where a tiny team has a huge
weight, the rounding of V in its states would swamp the bound. So the rewards are raised a little,
each in proportion to its own terms, which leaves TV ≤ V everywhere and nothing to charge.
"""

import math

import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.linalg.krylov import UNDERFLOW
from teamrl.core.tensor_mdp import TensorMDP

RESIDUAL = 1e-14  # of an entry's terms, in a policy's values
TIE = 2e-14  # of a pair's terms: no smaller gain changes the policy, so rounding cannot cycle
MARGIN = 1e-13  # of a pair's terms: what its reward is raised by, which covers both of those
ROUNDS = 200  # of policy iteration, which needs a few; the values give a valid bound after any
SWEEPS = 2000  # between two solves, at most. Along a corridor each brings news one state further.


def best_response(model: TensorMDP, rewards: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
    """Policy iteration from `choice`, a pair for each state. Returns the last choice, and V."""
    chain, raised = Chain(model, choice), rewards
    for _ in range(ROUNDS):
        values, _ = chain.entrywise(raised[choice], None, RESIDUAL, transposed=False)
        here = model.pairs.spread(values)
        terms = model.backup(rewards.abs() + here.abs(), values.abs())
        excess = model.backup(rewards - here, values) + TIE * terms
        if not 0 < model.peak(excess.max()).item() < math.inf:
            break
        raised = rewards + MARGIN * terms + 2 * UNDERFLOW
        improved = _improved(model, raised, choice, values, TIE * terms)
        if improved is not choice:
            choice, chain = improved, Chain(model, improved)
    return choice, values


def _improved(
    model: TensorMDP, rewards: Tensor, choice: Tensor, values: Tensor, tie: Tensor
) -> Tensor:
    """The choice after sweeps of T, for as long as they change it; `choice` itself if none does."""
    for _ in range(SWEEPS):
        model.clock.tick()
        worth = model.backup(rewards, values)
        best = model.pairs.argmax(worth)
        values = worth[best]
        better = values - worth[choice] > tie[best] + TIE * values.abs() + UNDERFLOW / 2
        if not model.peak(better.max().double()):
            break
        choice = torch.where(better, best, choice)
    return choice
