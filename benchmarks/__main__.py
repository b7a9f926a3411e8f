"""`python -m benchmarks [row ...]` runs the named rows, or all of them."""

import sys

from . import four_two, heston, hybrid

ROWS = {
    "prices": heston.prices,
    "calibration": heston.calibration,
    "simulation": heston.simulation,
    "hybrid": hybrid.transform,
    "four-two": four_two.transform,
}

if unknown := set(sys.argv[1:]) - set(ROWS):
    raise SystemExit(f"No such row: {', '.join(unknown)}. The rows are {', '.join(ROWS)}.")
for name in sys.argv[1:] or ROWS:
    ROWS[name]()
