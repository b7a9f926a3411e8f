"""Models with a stochastic interest rate."""
