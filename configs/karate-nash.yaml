# Nash welfare: the geometric mean of the two factions' rewards.
env: ../envs/karate.yaml
utility: linear
welfare: nash
solver: pmm
