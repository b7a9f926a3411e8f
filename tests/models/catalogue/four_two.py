"""Models whose volatility has a term in the reciprocal of a square-root process."""

from jaxquant._models.stochastic_volatility.four_two import FourTwo, ThreeHalves

MODELS = {}

MORE_MODELS = {
    "FourTwo": FourTwo(0.04, 2.0, 0.05, 0.3, -0.7, 0.7, 0.012),
    "ThreeHalves": ThreeHalves(0.06, 22.84, 0.218, 8.56, -0.9),
}
