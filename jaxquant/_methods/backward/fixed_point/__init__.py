"""Americans under Black-Scholes, from the integral equation of their boundary."""
