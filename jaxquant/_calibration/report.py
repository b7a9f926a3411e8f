"""Measuring a solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.compiling import FAST_COMPILE, entry_point
from .._core.parameters import is_traced
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .coordinates import flatten
from .effort import fit_options
from .fit import Fit
from .least_squares import Solution
from .linearised import Point
from .loss import CalibrationLoss
from .misses import final_misses
from .uncertainty import standard_errors


def report(loss: CalibrationLoss, solution: Solution, quotes: Quotes) -> Fit:
    """The fit to `quotes`, without the padding that the loss added to them."""
    fields, columns = _measure(loss, solution, options=fit_options(FAST_COMPILE))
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
        _measure(loss, blank, options=fit_options(FAST_COMPILE))


@entry_point()
def _measure(loss: CalibrationLoss, solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    quotes, y, prices = loss._quotes, solution.point.y, solution.point.prices

    def mean(x: jax.Array) -> jax.Array:
        return jnp.sum(x * loss._real) / jnp.sum(loss._real)

    miss, (residuals, vol_miss) = prices - quotes.price, final_misses(loss, prices)
    bid, ask = (quotes.price if side is None else side for side in (quotes.bid, quotes.ask))
    failed = jnp.where(jnp.isfinite(solution.point.value), 1.0, jnp.nan)
    # Under a trace nothing can raise, so a start that failed must not pass for a fit.
    model = loss.decode(y * failed)
    fields = {
        "model": model,
        "converged": solution.converged,
        "steps": solution.steps,
        "rmse": jnp.sqrt(mean(miss**2)),
        "aae": mean(abs(miss)),
        "ape": mean(abs(miss)) / mean(quotes.price),
        "arpe": mean(abs(miss) / quotes.price),
        "vol_rmse": jnp.sqrt(mean(vol_miss**2)),
        "loss": failed * loss._weighting.loss(residuals, flatten(model, loss._coordinates.free)),
        "inside_spread": mean(jnp.where((bid <= prices) & (prices <= ask), 1.0, 0.0)),
        "_errors": standard_errors(*jax.lax.stop_gradient((loss._weighting, solution, residuals))),
        "_at_bound": solution.at_bound,
    }
    return fields, {"vol_errors": vol_miss, "price_errors": miss, "residuals": residuals}
