"""The result of a calibration."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._pricing.implied_vol import implied_vol
from .._quotes.quotes import Quotes


class Fit(eqx.Module):
    """A calibrated model, and the measures of fit of Schoutens, Simons and Tistaert.

    Attributes:
        rmse: The root mean square error of the prices.
        aae: Their average absolute error.
        ape: That over the average price.
        arpe: Their average relative error.
        vol_rmse: The root mean square error of the implied volatilities, as a decimal.
        vol_errors: Those errors, model less market, for each quote.
        steps: How many trial points the optimiser priced.
    """

    model: Any
    converged: Array
    steps: Array
    rmse: Array
    aae: Array
    ape: Array
    arpe: Array
    vol_rmse: Array
    vol_errors: Array


def measure(model: Any, prices: Array, quotes: Quotes, converged: Array, steps: Array) -> Fit:
    miss = jnp.abs(prices - quotes.price)
    vol_miss = implied_vol(prices, quotes.options, quotes.market) - quotes.implied_vol
    return Fit(
        model,
        converged,
        steps,
        rmse=jnp.sqrt(jnp.mean(miss**2)),
        aae=miss.mean(),
        ape=miss.mean() / quotes.price.mean(),
        arpe=jnp.mean(miss / quotes.price),
        vol_rmse=jnp.sqrt(jnp.mean(vol_miss**2)),
        vol_errors=vol_miss,
    )
