"""A utility with kinks: demand is capped, and the state that is furthest from the mean costs."""

import teamrl


def served(mu, reward):
    earned = (mu * reward).sum(1)
    return earned.clamp(max=0.2).sum() - 0.5 * (earned - earned.mean()).abs().max()


if __name__ == "__main__":
    print(teamrl.solve(teamrl.envs.karate(), served))
