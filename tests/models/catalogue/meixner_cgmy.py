"""Meixner and CGMY, alone and in business time."""

import jaxquant as jq
from jaxquant._models.levy.cgmy import CGMY
from jaxquant._models.levy.meixner import Meixner

from .study import CIR_CLOCK, OU_CLOCK

MODELS = {"Meixner": Meixner(0.3977, -1.494, 0.3462), "CGMY": CGMY(0.5, 5.0, 12.0, 0.7)}

MORE_MODELS = {
    f"{name}-{type(clock).__name__}": jq.TimeChanged(levy, clock)
    for name, levy in MODELS.items()
    for clock in (CIR_CLOCK, OU_CLOCK)
}
