"""From a model and an objective to a certified policy. docs/architecture.md shows the way."""
