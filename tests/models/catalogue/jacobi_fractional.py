"""Bounded variance, Gaussian volatility and fractional diffusion."""

from jaxquant._models.levy.double_fractional import DoubleFractional
from jaxquant._models.stochastic_volatility.jacobi import Jacobi
from jaxquant._models.stochastic_volatility.schobel_zhu import SchobelZhu

MODELS = {}

MORE_MODELS = {
    "Jacobi": Jacobi(0.04, 1.5, 0.05, 0.4, -0.6, 0.005, 0.2),
    "SchobelZhu": SchobelZhu(0.2, 2.0, 0.18, 0.25, -0.6),
    "DoubleFractional": DoubleFractional(0.15, 1.7, 0.85),
}
