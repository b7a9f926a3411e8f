"""`python -m benchmarks [row ...]` runs the named rows, or all of them."""

import sys

from . import (
    accuracy_fits,
    accuracy_methods,
    adjoint,
    american,
    basket,
    black_american,
    finite_difference,
    four_two,
    gradient,
    growth,
    heston,
    hybrid,
    quotes,
    rough,
    simulation,
    start,
)

ROWS = {
    "prices": heston.prices,
    "calibration": heston.calibration,
    "simulation": heston.simulation,
    "gradient": gradient.cost,
    "adjoint": adjoint.simulation,
    "adjoint-others": adjoint.others,
    "memory": gradient.memory,
    "process": start.process,
    "process-long": start.long_process,
    "batch": heston.batch,
    "models": simulation.models,
    "barrier": simulation.barrier_greeks,
    "implied": quotes.implied_vols,
    "chain": quotes.chain,
    "year": quotes.year,
    "growth": growth.tenfold,
    "black-american": black_american.prices,
    "american": american.greeks,
    "grid": finite_difference.one_factor,
    "grid-heston": finite_difference.two_factors,
    "basket": basket.paths,
    "basket-greeks": basket.greeks,
    "rough": rough.surface,
    "rough-bias": rough.bias,
    "hybrid": hybrid.transform,
    "four-two": four_two.transform,
    "compiling": start.compiling,
    "accuracy-transforms": accuracy_methods.transforms,
    "accuracy-steps": accuracy_methods.step_bias,
    "accuracy-variance-reduction": accuracy_methods.variance_reduction,
    "accuracy-exercise": accuracy_methods.exercise,
    "accuracy-sabr-grid": accuracy_methods.sabr_grid,
    "accuracy-smoothing": accuracy_fits.smoothing,
    "accuracy-chains": accuracy_fits.chains,
    "accuracy-hybrids": accuracy_fits.hybrids,
}

if unknown := set(sys.argv[1:]) - set(ROWS):
    raise SystemExit(f"No such row: {', '.join(unknown)}. The rows are {', '.join(ROWS)}.")
for name in sys.argv[1:] or ROWS:
    ROWS[name]()
