"""Two players meet three times, and each has one budget of effort for all three rounds."""

import torch

from teamrl import saddle

# What the defender (rows) loses to the attacker (columns) at a low, middle or high effort.
LOSS = torch.tensor([[1, 4, 6], [0, 2, 5], [0, 1, 2]], dtype=torch.float64)
EFFORT = [[0, 1, 2]]


def stage(i, stake):
    strategy = saddle.Block(saddle.Simplex(3), EFFORT)
    return strategy, strategy, lambda x, y: stake * x[i] @ LOSS @ y[i]


problem = saddle.stage_game([stage(0, 1.0), stage(1, 2.0), stage(2, 3.0)], a=3.0, b=2.5)
solution = saddle.solve(problem)

print(f"{solution.status} after {solution.iterations} iterations, value {solution.value:.4f}")
for i, (defender, attacker) in enumerate(zip(solution.x, solution.y, strict=True), 1):
    print(f"round {i}: defender {defender.numpy().round(3)}, attacker {attacker.numpy().round(3)}")
print(f"one more unit of effort saves the defender {-float(solution.x_multiplier):.4f}")
