"""Saving objects as JSON, and loading them."""
