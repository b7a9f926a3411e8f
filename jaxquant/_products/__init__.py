"""Contracts: payoffs and nothing else."""
