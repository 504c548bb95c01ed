# Gymnasium's Taxi, from the game's own start, as one team.
name: gym:Taxi-v4
discount: 0.9
