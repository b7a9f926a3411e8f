"""Prices that need no numerical method."""
