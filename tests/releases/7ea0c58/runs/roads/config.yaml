format_version: 1
env:
  name: model.npz
  discount: 0.999
utility:
  name: mean-variance
  beta: 0.5
welfare:
  name: max-min
shared: null
constraints: []
solver:
  name: pmm
tol: 1.0e-06
max_iterations: 5
time_limit: null
device: cpu
checkpoint_seconds: 10.0
origin:
  name: /project/envs/town_streets.csv
  teams: /project/envs/town_districts.csv
  discount: 0.999
  dynamics: route
