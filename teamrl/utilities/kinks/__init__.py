"""Kinks in utilities: found in users' functions, rounded for Newton steps, and still bounded."""
