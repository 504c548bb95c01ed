# What `teamrl train` does with no arguments: the paper's Figure 2 at beta 0.2.
env: ../envs/sbm.yaml
utility: {name: mean-variance, beta: 0.2}
welfare: max-min
solver: pmm
tol: 1e-6
