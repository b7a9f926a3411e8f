"""Measuring a solution."""

from typing import Any

import jax
import numpy as np

from .._core.compiling import entry_point
from .._core.host import namespace, on_device, on_host
from .._core.parameters import is_traced
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .fit import Fit
from .least_squares import Solution
from .loss import CalibrationLoss
from .misses import Misses
from .uncertainty import standard_errors


def report(loss: CalibrationLoss, solution: Solution, quotes: Quotes) -> Fit:
    """The fit to `quotes`, without the padding that the loss added to them."""
    measure = _traced_measure if is_traced((loss, solution)) else _measure
    with np.errstate(all="ignore"), jax.debug_nans(False):
        fields, columns = measure(loss, solution)
    if len(loss._quotes) > len(quotes):
        columns = take(columns, np.s_[: len(quotes)])
    if quotes.bid is None:
        fields["inside_spread"] = None
    return Fit(**on_device(fields | columns), free=loss._coordinates.free)


def _measure(loss: CalibrationLoss, solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    quotes, y, prices = loss._quotes, solution.point.y, solution.point.prices
    xp, misses = namespace(prices), Misses(loss._objective, quotes)

    def mean(x: jax.Array) -> jax.Array:
        return xp.sum(x * loss._real) / xp.sum(loss._real)

    sides = (quotes.price if side is None else side for side in (quotes.bid, quotes.ask))
    quoted, bid, ask = on_host((quotes.price, *sides))
    miss, residuals, vol_miss = prices - quoted, misses(prices), misses.in_vol(prices)
    # Under a trace nothing can raise, so a start that failed must not pass for a fit.
    failed = xp.where(xp.isfinite(solution.point.value), 1.0, xp.nan)
    model = loss._coordinates.decode(y * failed)
    still = (loss, solution, residuals)
    fields = {
        "model": model,
        "converged": solution.converged,
        "steps": solution.steps,
        "rmse": xp.sqrt(mean(miss**2)),
        "aae": mean(abs(miss)),
        "ape": mean(abs(miss)) / mean(quoted),
        "arpe": mean(abs(miss) / quoted),
        "vol_rmse": xp.sqrt(mean(vol_miss**2)),
        "loss": failed * xp.sum(loss._terms(residuals, loss._coordinates.flatten(model)) ** 2),
        "inside_spread": mean(xp.where((bid <= prices) & (prices <= ask), 1.0, 0.0)),
        "_errors": standard_errors(*(still if xp is np else jax.lax.stop_gradient(still))),
        "_at_bound": solution.at_bound,
    }
    return fields, {"vol_errors": vol_miss, "price_errors": miss, "residuals": residuals}


_traced_measure = entry_point()(_measure)
