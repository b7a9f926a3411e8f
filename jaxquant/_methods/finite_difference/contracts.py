"""The price of one contract on one grid."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.dynamics import Dynamics
from ..._products.base import AbstractProduct, contract_terms
from ..._products.terms import Legs, Terms
from .recursion import Grid, Recursion


def paid_now(legs: Legs, spot: Array) -> Array:
    parts = legs.capped * jnp.minimum(spot, legs.strike)
    if legs.digital is not None:
        parts += jnp.where(spot > legs.strike, legs.digital, 0.0)
    return legs.cash + legs.asset * spot + parts.sum()


def value_on(
    grid: Grid, dynamics: Dynamics, product: AbstractProduct, market: Market, elapsed: Array
) -> Array:
    """Leaving out exercise today, which the caller decides once it has extrapolated."""
    terms = contract_terms(product)

    def claim(terms: Terms, legs: Legs) -> Array:
        recursion = Recursion.of(dynamics, terms, market, elapsed, grid)
        value = recursion.equation.read(recursion.roll_back(legs)[0], market.spot)
        return jnp.where(terms.maturity > SAME_DATE, value, paid_now(legs, market.spot))

    is_alive = True if terms.corridor is None else terms.corridor.is_alive(market.spot)
    return combine(terms, claim, is_alive, market.discount(terms.maturity - elapsed))


def combine(
    terms: Terms, claim: Callable[[Terms, Legs], Array], is_alive: Array | bool, bond: Array
) -> Array:
    """The contract's value, from those of claims that a barrier can only destroy."""
    if (corridor := terms.corridor) is None:
        return claim(terms, known(terms.legs))
    held, legs = corridor.holdings(), terms.legs or Legs(0.0, 0.0, jnp.ones(1), 0.0)
    cash, asset, capped = (held.surviving_vanilla * x for x in (legs.cash, legs.asset, legs.capped))
    surviving = claim(terms, Legs(cash + held.surviving_bond, asset, legs.strike, capped))
    value = held.bond * bond + jnp.where(is_alive, surviving, 0.0)
    return value + claim(terms._replace(corridor=None), legs) if corridor.knocks_in else value
