"""Variance swaps and options, from the transform of the quadratic variation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import clip_value
from ..._market.market import Market
from ..._products.variance import VarianceSwap
from ..base import Estimate
from .inversion import lewis_integral
from .laws import VariationPut, elementwise, expected_variation


def variance_refusal(model: Any, product: Any) -> str | None:
    if product.observations is not None:
        return "only continuously observed variance has a transform"
    if not getattr(model, "_has_variance", True):
        return "the expected variance is infinite"
    known = model._offers("log_variation_mgf") or (
        isinstance(product, VarianceSwap) and hasattr(model, "_expected_variation")
    )
    return None if known else "the model has no transform of its quadratic variation"


def variance_estimate(
    model: Any, product: Any, market: Market, elapsed: Array, tolerance: float
) -> Estimate:
    t, discount = product.maturity - elapsed, market.discount(product.maturity - elapsed)
    # What is already realised lowers the strike, and spreads the rest over a longer term.
    fixed, weight = product._past()
    strike, term = product.strike - fixed, product.maturity / weight
    swap = elementwise(expected_variation, model, t) / term - strike
    if isinstance(product, VarianceSwap):
        return Estimate(discount * swap, jnp.full((), 1e-14))
    t, strike, term = jnp.broadcast_arrays(t, jnp.where(strike < 0, 0.0, strike), term)
    keys = t.ravel(), jnp.where(strike > 0, strike * term, 1.0).ravel()
    k = jnp.full(t.size, -1.0)
    share, error = lewis_integral(VariationPut(model), keys, k, 0, tolerance, True)
    put = clip_value(strike * share.reshape(t.shape), jnp.maximum(-swap, 0.0), strike)
    value = put + jnp.where(product.is_call > 0, swap, 0.0)
    return Estimate(discount * value, discount * strike * error.reshape(t.shape))
