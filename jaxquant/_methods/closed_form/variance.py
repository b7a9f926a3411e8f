"""Variance swaps, which need only the expected quadratic variation."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.market import Market
from ..._products.terms import Terms
from ..results import Estimate


def strike_and_term(terms: Terms) -> tuple[Array, Array]:
    """The payoff is on the quadratic variation still to come, over the term, less the strike.

    What is already realised lowers the strike, and spreads the rest over a longer term.
    """
    variance = known(terms.variance)
    return variance.strike - variance.fixed, terms.maturity / variance.weight


def mean_payoff(expected_variation: Array, terms: Terms) -> Array:
    """That of a swap on the contract's variance."""
    strike, term = strike_and_term(terms)
    return expected_variation / term - strike


def swap(
    expected_variation: Callable[[Array], Array], terms: Terms, market: Market, elapsed: Array
) -> Estimate:
    t = terms.maturity - elapsed
    return Estimate(market.discount(t) * mean_payoff(expected_variation(t), terms), jnp.zeros(()))
