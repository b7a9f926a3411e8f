"""Variance swaps and options, from the transform of the quadratic variation."""

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._market.market import Market
from ..._models.base import AbstractFourierModel
from ..._models.capabilities import expected_variation, offers
from ..._models.dynamics import Offers
from ..._products.terms import RealisedVariance, Terms
from ..closed_form.variance import mean_payoff, strike_and_term
from ..results import Estimate
from .inversion import lewis_integral
from .laws import VariationPut, elementwise


def variance_refusal(model: AbstractFourierModel, variance: RealisedVariance) -> str | None:
    if variance.observations is not None:
        return "only continuously observed variance has a transform"
    if not model._has_variance():
        return "the expected variance is infinite"
    enough = Offers.VARIATION_TRANSFORM
    if variance.sign is None and not variance.is_volatility:
        enough |= Offers.EXPECTED_VARIATION
    return (
        None if offers(model) & enough else "the model has no transform of its quadratic variation"
    )


def variance_estimate(
    model: AbstractFourierModel, terms: Terms, market: Market, elapsed: Array, tolerance: float
) -> Estimate:
    t, variance = terms.maturity - elapsed, known(terms.variance)
    discount = market.discount(t)
    swap = mean_payoff(elementwise(expected_variation, model, t), terms)
    if variance.sign is None:
        return Estimate(discount * swap, jnp.full((), 1e-14))
    strike, term = strike_and_term(terms)
    t, strike, term = jnp.broadcast_arrays(t, jnp.where(strike < 0, 0.0, strike), term)
    times = t.ravel(), jnp.where(strike > 0, strike * term, 1.0).ravel()
    k = jnp.full(t.size, -1.0)
    share, error = lewis_integral(VariationPut(model), times, k, 0, tolerance, thorough=True)
    put = clip_value(strike * share.reshape(t.shape), jnp.maximum(-swap, 0.0), strike)
    # A call is the put and the swap.
    value = put + jnp.where(variance.sign > 0, swap, 0.0)
    return Estimate(discount * value, discount * strike * error.reshape(t.shape))
