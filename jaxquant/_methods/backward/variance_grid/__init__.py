"""Backward induction with a square-root variance as a second state."""
