"""From links to a model, and a model's teams, start and places from the files beside it."""
