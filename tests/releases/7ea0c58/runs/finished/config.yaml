format_version: 1
env:
  name: model.npz
  discount: 0.95
utility:
  name: linear
welfare:
  name: utilitarian
shared: null
constraints:
- floor:
    team: hills
    at_least: 30.0
- budget:
    cost: saved-cost-1.csv
    limit: 1.55
    name: fuel
solver:
  name: pmm
tol: 1.0e-06
max_iterations: null
time_limit: null
device: cpu
checkpoint_seconds: 10.0
origin:
  name: /project/envs/clinic.csv
  teams: /project/envs/clinic-teams.csv
  discount: 0.95
