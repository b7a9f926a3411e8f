"""Pricing from a characteristic function."""
