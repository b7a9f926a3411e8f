"""Measuring a solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import RUN_ONCE, entry_point
from .._core.conversion import is_traced
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .coordinates import Coordinates, flatten
from .fit import Fit
from .least_squares import Solution
from .linearised import Point
from .loss import CalibrationLoss
from .price_errors import price_errors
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
    totals, columns, _ = price_errors(loss, solution.point.prices)
    residuals = columns["residuals"]
    fields, misfit, count = _of_parameters(loss._coordinates, loss._weighting, solution, residuals)
    errors = standard_errors(solution.point, solution.at_bound, misfit, count)
    return totals | fields | {"_errors": errors}, columns


@entry_point(options=RUN_ONCE)
def _of_parameters(
    coordinates: Coordinates, weighting: Weighting, solution: Solution, residuals: Array
) -> tuple[dict[str, Any], Array, Any]:
    """Fields of the fit, the sum of squares of the weighted residuals, and how many have a weight."""
    # Under a trace nothing can raise, so a start that failed must not pass for a fit.
    nan_if_failed = jnp.where(jnp.isfinite(solution.point.value), 1.0, jnp.nan)
    model = coordinates.decode(solution.point.y * nan_if_failed)
    fields = {
        "model": model,
        "converged": solution.converged,
        "steps": solution.steps,
        "loss": nan_if_failed * weighting.loss(residuals, flatten(model, coordinates.free)),
        "_at_bound": solution.at_bound,
    }
    count = residuals.size if weighting.weights is None else jnp.sum(weighting.weights > 0)
    misfit = jnp.sum(weighting.weigh(jax.lax.stop_gradient(residuals)) ** 2)
    return fields, misfit, count
