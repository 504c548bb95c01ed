"""Where a welfare turns on a tiny utility, even a rare pair counts by what it leads to."""

import numpy as np
import torch
from torch import Tensor

from teamrl.core.chain import Chain
from teamrl.solvers.certificate import LEAST_UTILITY
from teamrl.solvers.evaluation import ENTRYWISE, EvaluatedPolicy
from teamrl.solvers.team_problem import TeamProblem

ROUGH = 1e-3  # of each value: leverage only ranks and scales


class EntrywiseChain(Chain):
    """Its solves are accurate in each entry, where a plain chain's are so only in norm."""

    def forward(self, source: Tensor, guess: Tensor | None, accuracy: float) -> Tensor:
        return self._sharp(source, super().forward(source, guess, accuracy), transposed=True)

    def values(self, rewards: Tensor, guess: Tensor | None, accuracy: float) -> Tensor:
        if rewards.ndim == 2:
            return torch.stack([self.values(r.contiguous(), None, accuracy) for r in rewards.T], 1)
        return self._sharp(rewards, super().values(rewards, guess, accuracy), transposed=False)

    def _sharp(self, b: Tensor, plain: Tensor, transposed: bool) -> Tensor:
        sharp, met = self.entrywise(b, plain, ENTRYWISE, transposed)
        return sharp if met else plain


def leverage(problem: TeamProblem, source: EvaluatedPolicy) -> Tensor:
    """What a visit to each pair goes on to earn, in shares of the teams' utilities; at least 1."""
    model, mu = problem.model, source.occupancy(problem.model)
    weights = np.zeros(problem.n_outcomes)
    weights[: model.n_teams] = 1 / source.outcomes[: model.n_teams].clip(LEAST_UTILITY)
    gains = problem.weighted_gradient(problem.tangent(mu), weights / model.n_teams)
    gains = gains.nan_to_num(0, 0, 0).clamp_min(0)
    chain = source.chain or Chain(model, source.policy)
    values, _ = chain.entrywise(model.pairs.sum(gains * source.policy), None, ROUGH, False)
    return model.backup(gains, values).nan_to_num(1).clamp(1, 1 / LEAST_UTILITY)
