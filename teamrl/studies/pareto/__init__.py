"""The Pareto front of the teams' utilities. docs/sharing.md has the method and its proof."""
