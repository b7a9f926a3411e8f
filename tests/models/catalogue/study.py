"""The models of Schoutens, Simons and Tistaert, and their parts."""

import jaxquant as jq

HESTON = (0.05, 1.2, 0.06, 0.5, -0.7)
VG = jq.VarianceGamma(6.161, 9.6443, 16.026)
NIG = jq.NIG(8.8914, -3.1634, 0.6728)
CIR_CLOCK = jq.CIRClock(1.2, 0.55, 1.78)
OU_CLOCK = jq.GammaOUClock(1.7, 0.35, 0.76)

MODELS = {
    "BlackScholes": jq.BlackScholes(0.2),
    "Heston": jq.Heston(*HESTON),
    "Bates": jq.Bates(*HESTON, 0.4, -0.1, 0.15),
    "BNS": jq.BNS(0.0433, 0.5474, 0.6069, 18.6075, -4.675),
    "VarianceGamma": VG,
    "NIG": NIG,
    "VarianceGamma-CIRClock": jq.TimeChanged(VG, CIR_CLOCK),
    "NIG-GammaOUClock": jq.TimeChanged(NIG, OU_CLOCK),
}

# These share all their parts with the models above, and run under `make test-slow`.
MORE_MODELS = {
    "VarianceGamma-GammaOUClock": jq.TimeChanged(VG, OU_CLOCK),
    "NIG-CIRClock": jq.TimeChanged(NIG, CIR_CLOCK),
}
