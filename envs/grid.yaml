# A grid with the paper's random dynamics. Its quadrants are the teams.
name: grid
rows: 10
cols: 10
discount: 0.9
