"""The compound Poisson approximation."""

import jaxquant as jq
from jaxquant._models.levy.compound_poisson import CompoundPoisson

APPROXIMATE = CompoundPoisson(jq.NIG(16.0, -4.0, 0.6), count=10)

MODELS = {}

MORE_MODELS = {
    "CompoundPoisson": APPROXIMATE,
    "CompoundPoisson-CIRClock": jq.TimeChanged(APPROXIMATE, jq.CIRClock(1.2, 0.55, 1.78)),
}
