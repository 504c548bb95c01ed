# The paper's extragradient method of multipliers, to a gap that it reaches in seconds.
env: ../envs/sbm.yaml
utility: {name: mean-variance, beta: 0.2}
welfare: max-min
solver: egmm
tol: 1e-3
