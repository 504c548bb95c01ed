"""Which actions a policy keeps."""

import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.core.tensor_mdp import TensorMDP
from teamrl.solvers.evaluation import EvaluatedPolicy
from teamrl.solvers.team_problem import TeamProblem

NEAR_0, NEARER_0 = 1e-60, 1e-120  # occupancies at both of which a finite gradient is the same,
SAME_SLOPE, NO_SLOPE = 1e-9, 1e-30  # to this relative or absolute difference
RARE = 1e-6  # a repair finds a chance as a difference, and so would lose a smaller one
LOOKAHEAD = 30  # moves, over which an unvisited state's action is the best


def kept(problem: TeamProblem, source: EvaluatedPolicy, least: Tensor | float) -> Tensor:
    """The mask of each state's likeliest action, and of those with more occupancy than `least`.

    It also has the pairs whose gradient is infinite at 0, as an entropy's is. Those are all used.
    """
    model, mu = problem.model, source.occupancy(problem.model)
    mask = (mu > least).index_fill_(0, model.pairs.argmax(source.policy), True)
    if problem.linear or not model.largest(source.policy * ~mask):
        return mask
    tangents = [problem.tangent(torch.where(mask, mu, x)) for x in (NEAR_0, NEARER_0)]
    near, nearer = (torch.column_stack([t.slope, t.extra]) for t in tangents)
    return mask | ~torch.isclose(near, nearer, SAME_SLOPE, NO_SLOPE).all(1)


def most_earning(model: TensorMDP, policy: Tensor, levers: Tensor) -> Tensor:
    """The action through which each state earns most; where that is rare, beside the likeliest."""
    pairs = model.pairs
    earning = pairs.deterministic(pairs.argmax(policy * levers))
    rare = pairs.spread(pairs.sum(policy * earning) < RARE)
    likeliest = pairs.deterministic(pairs.argmax(policy))
    return pairs.normalise(policy * (earning + rare * likeliest))


def greedy(chain: Chain, policy: Tensor, rewards: Tensor, accuracy: float) -> Tensor:
    """A deterministic policy that earns at least what the chain's `policy` does, from any state."""
    model = chain.model
    values = chain.values(model.pairs.sum(rewards * policy), None, accuracy)
    for _ in range(LOOKAHEAD - 1):
        values = model.pairs.max(model.backup(rewards, values))
    return model.pairs.deterministic(model.pairs.argmax(model.backup(rewards, values)))
