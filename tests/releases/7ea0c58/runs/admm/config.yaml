format_version: 1
env:
  name: model.npz
  discount: 0.95
utility:
  name: linear
welfare:
  name: max-min
shared: null
constraints: []
solver:
  name: seg-admm-l
tol: 0.001
max_iterations: 50
time_limit: null
device: cpu
checkpoint_seconds: 10.0
origin:
  name: /project/envs/clinic.csv
  teams: /project/envs/clinic-teams.csv
  discount: 0.95
