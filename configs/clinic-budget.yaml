# The most treatments in all, with a floor for the hills and a limit on fuel.
env: ../envs/clinic.yaml
utility: linear
welfare: utilitarian
constraints:
  - floor: {team: hills, at_least: 30}
  - budget: {name: fuel, cost: ../envs/clinic-fuel.csv, limit: 1.55}
solver: pmm
