"""From `Quotes` to a surface free of arbitrage."""
