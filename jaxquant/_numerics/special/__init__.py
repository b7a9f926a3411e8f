"""Special functions, and complex arithmetic on pairs of real arrays."""
