"""Many solves of one model, set side by side."""
