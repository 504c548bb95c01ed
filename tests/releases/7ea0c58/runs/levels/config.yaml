format_version: 1
env:
  name: model.npz
  discount: 0.9
utility:
  name: linear
welfare:
  name: leximin
shared: null
constraints: []
solver:
  name: pmm
tol: 1.0e-06
max_iterations: 7
time_limit: null
device: cpu
checkpoint_seconds: 10.0
origin:
  name: /project/envs/islands.npz
  discount: 0.9
