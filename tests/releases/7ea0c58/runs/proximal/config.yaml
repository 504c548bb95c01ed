format_version: 1
env:
  name: sbm
  actions: 3
  discount: 0.9
  seed: 0
  states: 400
utility:
  name: linear
welfare:
  name: max-min
shared: null
constraints: []
solver:
  name: pmm
tol: 1.0e-06
max_iterations: 2
time_limit: null
device: cpu
checkpoint_seconds: 10.0
