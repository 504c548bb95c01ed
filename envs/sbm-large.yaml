# A block model given by its size and the expected number of neighbours of a node.
name: sbm
states: 240000
teams: 4
degree: 16
discount: 0.9
