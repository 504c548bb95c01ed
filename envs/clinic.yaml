# A mobile clinic that serves a valley and the hills. Paths start from this file's folder.
name: clinic.csv
teams: clinic-teams.csv
discount: 0.95
