"""A utility of your own: a team would rather earn a little everywhere than a lot in one place."""

import torch

import teamrl


def coverage(mu, reward, sharpness=20.0):
    earned = (mu * reward).sum(1)
    return torch.log1p(sharpness * earned).sum() / sharpness


if __name__ == "__main__":
    mdp = teamrl.envs.karate()
    teamrl.utilities.check(coverage, mdp)
    print(teamrl.solve(mdp, coverage))
