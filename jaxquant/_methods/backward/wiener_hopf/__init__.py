"""Wiener-Hopf factorisation, for barriers that are watched continuously."""
