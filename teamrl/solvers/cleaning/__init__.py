"""Rid a certified policy of the actions that it hardly takes, and keep it certified."""
