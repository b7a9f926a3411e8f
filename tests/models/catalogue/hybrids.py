"""Heston's model with a stochastic short rate. At this correlation, H2 is close to the truth."""

from jaxquant._models.rates.heston_cir import HestonCIR
from jaxquant._models.rates.heston_hull_white import HestonHullWhite

HESTON = (0.03, 1.5, 0.05, 0.4, -0.6)

MODELS = {}

MORE_MODELS = {
    "HestonCIR": HestonCIR(*HESTON, 0.02, 0.3, 0.03, 0.08, 0.2),
    "HestonHullWhite": HestonHullWhite(*HESTON, 0.1, 0.01, 0.2),
}
