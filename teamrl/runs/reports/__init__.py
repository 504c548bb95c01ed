"""What a run shows: its picture, the price of fairness, and the frontier over beta."""
