"""The objective's residuals, with as few implied volatilities as will do."""

import jax.numpy as jnp
from jax import Array

from .._analytics.implied_vol import black_vol
from .._market.black import intrinsic
from .._market.market import has_drops
from .._methods.time_value import BlackInputs
from .._products.base import contract_terms
from .._quotes.quotes import Quotes
from .loss import CalibrationLoss
from .objectives import Objective, accuracy, find_objective, smooth_vols


class Misses:
    """Make one outside a search's loop, which then need not invert the quotes at each step.

    Attributes:
        unit: The loss from an error of 1% in every price, which makes tolerances free of units.
    """

    def __init__(self, loss: CalibrationLoss) -> None:
        self._loss, self._quoted, prices = loss, None, jnp.asarray(loss._quotes.price)
        if loss._is_in_vol():
            self._quoted, raised = smooth_vols(jnp.stack([prices, prices * 1.001]), loss._quotes)
            change = raised - self._quoted
        else:
            change = loss._misses(prices * 1.001) - loss._misses(prices)
        unit = jnp.nansum(loss._weighting.weigh(10 * change) ** 2)
        self.unit = jnp.where(unit > 0, unit, 1.0)

    def __call__(self, prices: Array) -> Array:
        if self._quoted is None:
            return self._loss._misses(prices)
        return smooth_vols(prices, self._loss._quotes) - self._quoted


def final_misses(objective: Objective, quotes: Quotes, prices: Array) -> tuple[Array, Array]:
    """The residuals, and the errors in volatility. Where that is noise, both are those of `"vol"`."""
    floor, in_vol = accuracy(quotes), objective is find_objective("vol")
    inputs = BlackInputs.of(contract_terms(quotes.options), quotes.market)
    time_value = prices - inputs.discount * intrinsic(inputs.forward, inputs.strike, inputs.sign)
    # With drops in the spot the quotes' own volatilities are not Black's, and each would take a search.
    is_raised = (time_value < floor) | jnp.isnan(quotes.implied_vol) | has_drops(quotes.market)
    rows = [jnp.where(is_raised, prices + floor, prices), quotes.price + floor]
    rows += [prices + floor] * in_vol
    vols = black_vol(jnp.stack(rows), quotes.options, quotes.market)
    residuals = vols[2] - vols[1] if in_vol else jnp.ravel(objective(prices, quotes))
    return residuals, vols[0] - jnp.where(is_raised, vols[1], quotes.implied_vol)
