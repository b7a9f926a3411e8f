"""Affine models with a second factor, or with jumps in the variance."""

import jaxquant as jq
from jaxquant._models.stochastic_volatility.double_heston import DoubleHeston
from jaxquant._models.stochastic_volatility.svjj import SVJJ, DuffiePanSingleton

HESTON = (0.03, 2.0, 0.03, 0.4, -0.7)
JOINT = (0.5, -0.08, 0.06, 0.05, -0.4)

MODELS = {"SVJJ": SVJJ(*HESTON, *JOINT)}

MORE_MODELS = {
    "DoubleHeston": DoubleHeston(0.02, 0.5, 0.03, 0.3, -0.7, 0.03, 4.0, 0.02, 0.6, -0.3),
    "DuffiePanSingleton": DuffiePanSingleton(*HESTON, 0.3, 0.05, 0.1, 0.8, 0.04, *JOINT),
    "BNS-InverseGaussian": jq.BNS(0.04, 1.2, 0.2, 5.0, -2.0, process="inverse_gaussian"),
}
