"""Reverse mode for code with loops of unknown length, which JAX can only differentiate forwards."""
