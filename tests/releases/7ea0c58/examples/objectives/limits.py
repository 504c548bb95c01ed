"""Leximin within a budget and a floor, and what each of them costs."""

import numpy as np

import teamrl
from teamrl.constraints import Budget, Floor

mdp = teamrl.envs.sbm()
fuel = np.tile([0.0, 1.0, 2.0], (mdp.n_states, 1))
limits = [Budget(fuel, 6.0, name="fuel"), Floor(team=0, at_least=2.0)]

if __name__ == "__main__":
    print(teamrl.solve(mdp, welfare=teamrl.welfare.Leximin(), constraints=limits))
