"""Three teams earn their own rewards, and share a penalty on crowding any one pair."""

import numpy as np
import torch

from teamrl import envs, recover_policy, saddle

mdp = envs.figure1()
teams = mdp.team_states()
rewards = [torch.tensor(mdp.rewards[states].ravel()) for states in teams]

# ρ(μ) = −c/2·‖μ‖² has the concave conjugate −‖z‖²/(2c), and gradients −cμ in [−c·horizon, 0].
CROWDING, HORIZON = 2.0, 1 / (1 - mdp.discount)
problem = saddle.team_rl(
    mdp.flow_blocks(),
    mdp.initial,
    [reward.dot for reward in rewards],
    discount=mdp.discount,
    conjugate=lambda z: -z @ z / (2 * CROWDING),
    gradients=saddle.Box(-CROWDING * HORIZON, 0),
)
solution = saddle.solve(problem, "seg-admm-l", tol=1e-4)

occupancy = np.zeros(mdp.rewards.shape)
occupancy[np.concatenate(teams)] = torch.cat(solution.x).view(-1, mdp.n_actions)
print(f"{solution.status} after {solution.iterations} iterations, utility {-solution.value:.4f}")
print("policy in the first three states:", recover_policy(occupancy)[:3].numpy().round(3), sep="\n")
