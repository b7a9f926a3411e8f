"""Integrals, series and collocation."""
