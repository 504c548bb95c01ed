"""A welfare of your own: near max-min, but every team keeps some weight."""

import torch

import teamrl


class SoftMin(teamrl.welfare.Welfare):
    smooth = True

    def __init__(self, sharpness=10.0):
        self.sharpness = sharpness

    def __call__(self, utilities):
        return -torch.logsumexp(-self.sharpness * utilities, 0) / self.sharpness


if __name__ == "__main__":
    print(teamrl.solve(teamrl.envs.figure1(), welfare=SoftMin()))
