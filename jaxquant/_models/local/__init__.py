"""Models whose volatility depends on the level of the price."""
