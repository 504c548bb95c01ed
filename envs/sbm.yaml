# The paper's Figure 2: a stochastic block model with one team a cluster.
name: sbm
sizes: [60, 60, 60, 60]
p: 0.25   # the chance of a link inside a cluster
q: 0.005  # and between two clusters
actions: 3
discount: 0.9
seed: 0
