"""Special functions, quadrature and random draws. Knows no finance."""
