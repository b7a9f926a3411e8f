"""Greeks by differentiating a method's price."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.derivatives import jacobian_at_zero
from .._market.market import Market, Markets, shift_market
from .._models.base import AbstractModel
from .._products.base import AbstractProduct
from .._products.batch import each_contract, price_shape
from .results import Derivatives, Estimate, Sensitivities, Shifts

# Past this many sensitivities, each contract has an adjoint of its own.
_MOST_DIRECTIONS = 32


def differentiated(
    estimate: Callable[[AbstractModel, AbstractProduct, Market, Array], Estimate],
    model: AbstractModel,
    product: AbstractProduct,
    market: Market,
    shifts: Shifts,
) -> Sensitivities:
    """The derivatives of `estimate(model, product, market, elapsed)` that `shifts` asks for."""

    def moved(product: AbstractProduct, market: Market, shift: Array) -> Estimate:
        new_model, new_market, elapsed = shifts.apply(model, market, shift)
        return estimate(new_model, product, new_market, elapsed)

    def in_one_sweep(product: AbstractProduct, market: Market) -> tuple[Estimate, Array]:
        at = functools.partial(moved, product, market)
        (value, error), slopes = jax.value_and_grad(at, has_aux=True)(jnp.zeros(shifts.size))
        return Estimate(value, error), slopes

    def at_spot(shift: Array) -> Array:
        return estimate(model, product, shift_market(market, shift), jnp.zeros(())).value

    if shifts.size > _MOST_DIRECTIONS and math.prod(price_shape(product, market)):
        price, slopes = each_contract(in_one_sweep, product, market)
    else:
        price, found = jacobian_at_zero(functools.partial(moved, product, market), shifts.size)
        slopes = jnp.moveaxis(found.value, 0, -1)
    still = jnp.zeros(len(market.assets) if isinstance(market, Markets) else ())
    gamma = jax.jacfwd(jax.jacfwd(at_spot))(still) if shifts.gamma else None
    return Sensitivities(price, Derivatives(slopes, gamma))
