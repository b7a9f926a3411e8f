"""What is derived from prices: volatilities, distributions, boundaries and bounds."""
