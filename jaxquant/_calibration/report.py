"""Measuring a solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, RUN_ONCE, entry_point
from .._core.conversion import is_traced
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .coordinates import Coordinates, flatten
from .effort import fit_options
from .fit import Fit
from .least_squares import Solution
from .linearised import Point
from .loss import CalibrationLoss
from .misses import final_misses
from .objectives import Objective
from .uncertainty import standard_errors
from .weighting import Weighting


def report(loss: CalibrationLoss, solution: Solution, quotes: Quotes) -> Fit:
    """The fit to `quotes`, without the padding that the loss added to them."""
    fields, columns = _measure(loss, solution)
    if len(loss._quotes) > len(quotes):
        columns = take(columns, np.s_[: len(quotes)])
        columns = columns if is_traced(columns) else jax.device_put(columns)
    if quotes.bid is None:
        fields["inside_spread"] = None
    return Fit(**fields, **columns, free=loss._coordinates.free)


def compile_report(loss: CalibrationLoss) -> None:
    """Ahead of time, so that another core can do it while the search is being compiled."""
    size = loss._coordinates.sides.size
    flags: Any = np.zeros(size, bool), np.asarray(False), np.asarray(0)
    blank = Solution(Point.blank(size, len(loss._quotes)), *flags)
    with jax.debug_nans(False), jax.debug_infs(False):
        _measure(loss, blank)


def _measure(loss: CalibrationLoss, solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fit's fields, and apart from them those with an entry for each quote."""
    prices, options = solution.point.prices, fit_options(FAST_COMPILE)
    fields, columns = _of_prices(loss._objective, loss._quotes, loss._real, prices, options=options)
    fields |= _of_parameters(loss._coordinates, loss._weighting, solution, columns["residuals"])
    return fields, columns


@entry_point(0)
def _of_prices(
    objective: Objective, quotes: Quotes, is_real: Array, prices: Array
) -> tuple[dict[str, Any], dict[str, Any]]:
    """This sees no model, so all the models that are fitted to the same quotes compile it once."""

    def mean(x: Array) -> Array:
        return jnp.sum(x * is_real) / jnp.sum(is_real)

    miss, (residuals, vol_miss) = prices - quotes.price, final_misses(objective, quotes, prices)
    bid, ask = (quotes.price if side is None else side for side in (quotes.bid, quotes.ask))
    fields = {
        "rmse": jnp.sqrt(mean(miss**2)),
        "aae": mean(abs(miss)),
        "ape": mean(abs(miss)) / mean(quotes.price),
        "arpe": mean(abs(miss) / quotes.price),
        "vol_rmse": jnp.sqrt(mean(vol_miss**2)),
        "inside_spread": mean(jnp.where((bid <= prices) & (prices <= ask), 1.0, 0.0)),
    }
    return fields, {"vol_errors": vol_miss, "price_errors": miss, "residuals": residuals}


@entry_point(options=RUN_ONCE)
def _of_parameters(
    coordinates: Coordinates, weighting: Weighting, solution: Solution, residuals: Array
) -> dict[str, Any]:
    # Under a trace nothing can raise, so a start that failed must not pass for a fit.
    nan_if_failed = jnp.where(jnp.isfinite(solution.point.value), 1.0, jnp.nan)
    model = coordinates.decode(solution.point.y * nan_if_failed)
    return {
        "model": model,
        "converged": solution.converged,
        "steps": solution.steps,
        "loss": nan_if_failed * weighting.loss(residuals, flatten(model, coordinates.free)),
        "_errors": standard_errors(*jax.lax.stop_gradient((weighting, solution, residuals))),
        "_at_bound": solution.at_bound,
    }
