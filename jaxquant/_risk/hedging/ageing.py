"""The price of a contract that is under way, by the library's own methods."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.parameters import replace
from ..._market.market import Market
from ..._methods.montecarlo.method import MonteCarlo
from ..._pricing.price import price
from ..._products.barrier import AbstractTouch
from ..._products.forward_start import ForwardStart
from ..._products.lookback import Lookback
from ..._products.remainder import SAME_TIME, Resumed
from ..._products.terminal import AbstractTerminal
from ..._products.variance import AbstractVariance


def ages_in_place(product: Any) -> bool:
    """Whether what is left of the contract is one of the same kind, which needs no simulation."""
    if isinstance(product, ForwardStart):
        return isinstance(product.product, AbstractTerminal)
    watched = isinstance(product, AbstractTouch | Lookback | AbstractVariance)
    return isinstance(product, AbstractTerminal) or (watched and product.observations is None)


def later_price(
    model: Any, product: Any, market: Market, method: Any, time: Array, state: Any, discount: Array
) -> Array:
    """The price at `time` on one path. The model and the market are those of that time."""
    if isinstance(method, MonteCarlo):
        return price(model, Resumed(product, state, time, discount), market, method)
    if not isinstance(product, ForwardStart):
        return price(model, _remainder(product, time, state, market.spot), market, method)
    inner: Any = _remainder(product.product, time, (), market.spot)
    level = jnp.exp(state[0].log_spot[0])

    def started() -> Array:
        relative = replace(market, {"spot": market.spot / level})
        return price(model, inner, relative, method) * (1.0 if product.pays_cash else level)

    def waiting() -> Array:
        later = dataclasses.replace(product, product=inner, start=product.start - time)
        return price(model, later, market, method)

    return lax.cond(time >= product.start - SAME_TIME, started, waiting)


def _remainder(product: Any, time: Array, state: Any, spot: Array) -> Any:
    fields = {"maturity": jnp.maximum(product.maturity - time, 0.0)}
    if isinstance(product, AbstractTouch):
        # A barrier on the wrong side of the spot has been touched.
        passed = lax.stop_gradient(spot) * 2.0**-product._side
        fields["barrier"] = jnp.where(product._has_touched(state)[0], passed, product.barrier)
    elif isinstance(product, Lookback):
        # Rounding must not leave a new extreme short of the spot, where it would move with it.
        side = product._side
        reached = side * jnp.exp(side * state[0]), side * lax.stop_gradient(spot)
        fields["past_extreme"] = side * jnp.maximum(*reached)
    elif isinstance(product, AbstractVariance):
        fixed, rest = product._past()
        weight = 1 - rest * (1 - time / product.maturity)
        fixed = fixed + rest * state[0][0] / product.maturity
        fields |= {"past_weight": weight, "past_variance": fixed / jnp.where(weight > 0, weight, 1)}
    return dataclasses.replace(product, **fields)
