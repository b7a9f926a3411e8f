"""The market, its curves, and Black's formula with its inverse."""
