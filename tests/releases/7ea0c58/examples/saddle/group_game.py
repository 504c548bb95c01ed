"""Three patrols against two smugglers, on four roads. Each group shares its fuel."""

import torch

from teamrl import saddle

WORTH = torch.tensor([4, 3, 2, 1], dtype=torch.float64)


def goods_that_pass(patrols, smugglers):
    """Convex in the hours of patrol on each road, and linear in the loads."""
    return (WORTH * sum(smugglers) * torch.exp(-sum(patrols))).sum()


def player(most, fuel, fatigue):
    return saddle.Block(saddle.Box(0, most), [fuel], saddle.Quadratic(fatigue))


problem = saddle.group_game(
    [player(1, [1, 1, 2, 2], 0.2), player(1, [2, 1, 1, 2], 0.2), player(1, [2, 2, 1, 1], 0.4)],
    [player(1, [1, 1, 1, 1], 0.5), player(2, [2, 2, 1, 1], 0.5)],
    goods_that_pass,
    a=3.0,
    b=4.0,
)
solution = saddle.solve(problem)

print(f"{solution.status} after {solution.iterations} iterations, value {solution.value:.4f}")
print("hours of patrol on each road:", sum(solution.x).numpy().round(3))
print("load on each road:", sum(solution.y).numpy().round(3))
