"""How far a model's prices are from the quotes, in each measure that a fit reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._analytics.implied_vol import black_vol
from .._core.compiling import FAST_COMPILE, entry_point
from .._market.black import intrinsic
from .._market.market import has_drops
from .._methods.time_value import BlackInputs
from .._products.base import contract_terms
from .._quotes.quotes import Quotes
from .effort import fit_options
from .loss import CalibrationLoss
from .objectives import Objective, accuracy, find_objective


class PriceErrors(NamedTuple):
    """`totals` and `columns` are fields of `Fit`. A column has an entry for each quote.

    Under the `"vol"` objective, `vols` has a row of `smooth_vols` for the quotes and one for the prices.
    """

    totals: dict[str, Array]
    columns: dict[str, Array]
    vols: Array | None


def price_errors(loss: CalibrationLoss, prices: Array) -> PriceErrors:
    options = fit_options(FAST_COMPILE)
    return _of_prices(loss._objective, loss._quotes, loss._real, prices, options=options)


@entry_point(0)
def _of_prices(objective: Objective, quotes: Quotes, is_real: Array, prices: Array) -> PriceErrors:
    """This sees no model, so all the models that are fitted to the same quotes compile it once."""

    def mean(x: Array) -> Array:
        return jnp.sum(x * is_real) / jnp.sum(is_real)

    miss = prices - quotes.price
    residuals, vol_miss, vols = _in_volatility(objective, quotes, prices)
    bid, ask = (quotes.price if side is None else side for side in (quotes.bid, quotes.ask))
    totals = {
        "rmse": jnp.sqrt(mean(miss**2)),
        "aae": mean(abs(miss)),
        "ape": mean(abs(miss)) / mean(quotes.price),
        "arpe": mean(abs(miss) / quotes.price),
        "vol_rmse": jnp.sqrt(mean(vol_miss**2)),
        "inside_spread": mean(jnp.where((bid <= prices) & (prices <= ask), 1.0, 0.0)),
    }
    columns = {"vol_errors": vol_miss, "price_errors": miss, "residuals": residuals}
    return PriceErrors(totals, columns, vols)


def _in_volatility(
    objective: Objective, quotes: Quotes, prices: Array
) -> tuple[Array, Array, Array | None]:
    """The residuals, the errors in volatility and `vols`, all from one inversion.

    Where a price's volatility is noise, its error is that of the `"vol"` objective.
    """
    floor, in_vol = accuracy(quotes), objective is find_objective("vol")
    inputs = BlackInputs.of(contract_terms(quotes.options), quotes.market)
    time_value = prices - inputs.discount * intrinsic(inputs.forward, inputs.strike, inputs.sign)
    # With drops in the spot the quotes' own volatilities are not Black's, and each would take a search.
    is_raised = (time_value < floor) | jnp.isnan(quotes.implied_vol) | has_drops(quotes.market)
    rows = [jnp.where(is_raised, prices + floor, prices), quotes.price + floor]
    rows += [prices + floor] * in_vol
    vols = black_vol(jnp.stack(rows), quotes.options, quotes.market)
    vol_miss = vols[0] - jnp.where(is_raised, vols[1], quotes.implied_vol)
    if in_vol:
        return vols[2] - vols[1], vol_miss, vols[1:]
    return jnp.ravel(objective(prices, quotes)), vol_miss, None
