"""Jump diffusions, the log-stable model and Black-Scholes with a term structure."""

import jaxquant as jq
from jaxquant._models.levy.fmls import FMLS
from jaxquant._models.levy.jump_diffusion import Kou, Merton
from jaxquant._models.levy.term_black_scholes import TermBlackScholes

MERTON = Merton(0.15, 0.6, -0.12, 0.15)
KOU = Kou(0.15, 1.5, 0.3, 18.0, 8.0)
STABLE = FMLS(0.13, 1.6)
TERM = TermBlackScholes([0.25, 1.0, 3.0], [0.3, 0.22, 0.25])
CLOCK = jq.CIRClock(1.2, 0.55, 1.78)

MODELS = {"Merton": MERTON, "Kou": KOU, "FMLS": STABLE}

MORE_MODELS = {
    "TermBlackScholes": TERM,
    "FMLS-CIRClock": jq.TimeChanged(STABLE, CLOCK, martingale=True),
    "Kou-CIRClock": jq.TimeChanged(KOU, CLOCK),
}
