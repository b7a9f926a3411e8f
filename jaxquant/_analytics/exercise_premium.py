"""Americans and Europeans under Black-Scholes, for removing the premium from a whole chain.

Each option has its own volatility, rate and yield. The premium needs few digits, so these rules leave
out the refinements and the errors of the pricing methods, and compile in a fraction of the time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import SHORT_LOOPS, entry_point
from .._core.threads import map_on_cores
from .._market.dividends import Dividends
from .._market.market import Market
from .._methods.backward.fixed_point.contract import approximate_values
from .._methods.finite_difference.contracts import contract_extent, value_on
from .._methods.finite_difference.recursion import Grid
from .._models.levy.black_scholes import BlackScholes
from .._products.early_exercise import American
from .._products.european import European

_BLOCK = 64
_GRID = Grid((128, 0), 12, 2)


def american_and_european(
    sigma: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    sign: np.ndarray,
    rate: np.ndarray,
    dividend: np.ndarray,
    spot: float,
    cash: Dividends | None,
) -> np.ndarray:
    """The American and the European prices, in two rows."""
    terms = np.stack([sigma, strike, maturity, sign, rate, dividend])
    found = np.full((2, sigma.size), np.nan)
    if cash is None:
        found = _in_blocks(lambda block: _by_equation(block, np.asarray(spot)), terms)
    if (rest := np.isnan(found).any(0)).any():
        found[:, rest] = _in_blocks(
            lambda block: _on_grid(block, np.asarray(spot), cash), terms[:, rest]
        )
    return found


def _in_blocks(f: Callable[[np.ndarray], Any], terms: np.ndarray) -> np.ndarray:
    """Blocks of one size compile once, for chains of any length."""
    count = terms.shape[1]
    index = np.minimum(np.arange(count + -count % _BLOCK), count - 1).reshape(-1, _BLOCK)
    first = np.asarray(f(terms[:, index[0]]))
    others = map_on_cores(lambda rows: np.asarray(f(terms[:, rows])), list(index[1:]))
    return np.concatenate([first, *others], 1)[:, :count].astype(float)


@entry_point(options=SHORT_LOOPS)
def _by_equation(terms: Array, spot: Array) -> Array:
    return approximate_values(*terms, spot=spot)


@entry_point(options=SHORT_LOOPS)
def _on_grid(terms: Array, spot: Array, cash: Dividends | None) -> Array:
    """On one grid, most of the error is the same in both."""

    def one(terms: Array) -> Array:
        sigma, strike, maturity, sign, rate, dividend = terms
        market = Market(spot, rate, dividend, cash_dividends=cash)
        model, zero = BlackScholes(sigma), jnp.zeros(())
        products = [kind(strike, maturity, sign) for kind in (American, European)]
        extent = contract_extent(model, products[0], market)
        return jnp.stack([value_on(_GRID, extent, model, each, market, zero) for each in products])

    return jax.vmap(one, 1, 1)(terms)
