"""Linear algebra that knows nothing of MDPs."""
