"""The benchmark behind scripts/benchmark.py. docs/benchmark.md describes the method."""
