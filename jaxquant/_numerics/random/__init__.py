"""Random streams, Sobol points and samplers."""
