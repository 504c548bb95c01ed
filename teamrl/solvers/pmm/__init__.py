"""`pmm`, the default solver. docs/solver.md describes it, and `switching.py` is the way in."""
