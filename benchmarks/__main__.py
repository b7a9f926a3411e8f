"""`python -m benchmarks [row ...]` runs the named rows, or all of them."""

import sys

from . import american, four_two, gradient, heston, hybrid

ROWS = {
    "prices": heston.prices,
    "calibration": heston.calibration,
    "simulation": heston.simulation,
    "gradient": gradient.cost,
    "memory": gradient.memory,
    "american": american.greeks,
    "hybrid": hybrid.transform,
    "four-two": four_two.transform,
}

if unknown := set(sys.argv[1:]) - set(ROWS):
    raise SystemExit(f"No such row: {', '.join(unknown)}. The rows are {', '.join(ROWS)}.")
for name in sys.argv[1:] or ROWS:
    ROWS[name]()
