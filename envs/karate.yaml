# Zachary's karate club. Its two factions are the teams.
name: karate
dynamics: random
discount: 0.9
