"""The price of one contract on one grid."""

import jax.numpy as jnp
from jax import Array

from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractProduct, contract_terms
from ..terminal import payoff_of_legs
from .claims import Claim, Standing, combine, on_call_date
from .extent import Extent
from .recursion import Grid, Recursion, each_layer, time_left


def contract_extent(model: AbstractModel, product: AbstractProduct, market: Market) -> Extent:
    return Extent.of(model, market, time_left(product.maturity, 0.0))


def at_maturity(claim: Claim, spots: Array) -> Array:
    """What the claim's legs pay at these prices, in each of its layers."""
    paid = jnp.vectorize(lambda spot: payoff_of_legs(claim.legs, spot))(spots)
    return jnp.stack([paid, jnp.zeros_like(paid)]) if claim.has_memory else paid


def value_on(
    grid: Grid,
    extent: Extent,
    model: AbstractModel,
    product: AbstractProduct,
    market: Market,
    elapsed: Array,
) -> Array:
    """One contract's value. Exercise today is left for the caller to decide, after extrapolating."""
    terms, spot = contract_terms(product), market.spot

    def value_of(claim: Claim) -> Array:
        recursion = Recursion.of(dynamics_of(model), claim, market, elapsed, grid, extent)
        value = each_layer(lambda x: recursion.equation.read(x, spot), recursion.roll_back()[0])
        value = jnp.where(claim.maturity > SAME_DATE, value, at_maturity(claim, spot))
        if claim.autocall is None:
            return value
        gaps = jnp.abs(claim.autocall.dates)
        called = on_call_date(
            claim, value, jnp.argmin(gaps), 1.0, lambda x, level: jnp.where(spot < level, x, 0.0)
        )
        return jnp.where(gaps.min() <= SAME_DATE, called, value)

    bond = market.discount(terms.maturity - elapsed)
    return combine(terms, value_of, Standing.of(terms, spot), bond)
