format_version: 1
env:
  name: grid
  rows: 6
  dynamics: random
  discount: 0.99
  actions: 3
  slip: 0.1
  seed: 0
  cols: 6
utility:
  name: linear
welfare:
  name: utilitarian
shared: null
constraints: []
solver:
  name: pmm
tol: 1.0e-06
max_iterations: 1
time_limit: null
device: cpu
checkpoint_seconds: 10.0
