# A beta at which the variance matters: states² · (1 − discount) / teams.
env: ../envs/sbm.yaml
utility: {name: mean-variance, beta: 1440}
welfare: max-min
solver: pmm
