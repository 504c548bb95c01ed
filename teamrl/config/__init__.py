"""Runs described in YAML and flags, checked and turned into the arguments of `solve`."""
