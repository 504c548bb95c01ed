# One car patrols an invented town of 21 junctions in four districts, for a shift of 60 minutes.
# A visit earns the junction's demand.
name: streets.gml
teams: districts.csv
dynamics: route
durations: minutes
horizon: 60
