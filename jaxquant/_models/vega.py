"""Ways to raise a model's volatility, which define its vega."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.parameters import replace
from .levy.base import AbstractLevyModel


def shift_variance(model: Any, name: str, shift: Array) -> Any:
    """`model` with the square root of its field `name` higher by `shift`."""
    return replace(model, {name: (jnp.sqrt(getattr(model, name)) + shift) ** 2})


def speed_up(model: AbstractLevyModel, name: str, shift: Array) -> Any:
    """Raise a Lévy model's volatility by `shift`, through the field that multiplies time."""
    factor = (1 + shift / model.volatility()) ** 2
    return replace(model, {name: getattr(model, name) * factor})


def raise_volatility(model: Any, shift: Array) -> Any:
    """`shift_volatility` to first order, or the model itself if it has none.

    An infinite slope, such as that of a square root at zero, must not spoil the other Greeks.
    """
    zero = jnp.zeros(())
    if (same := model.shift_volatility(zero)) is None:
        return model
    _, slopes = jax.jvp(model.shift_volatility, (zero,), (zero + 1,))

    def move(x: Array, new: Array, slope: Array) -> Array:
        # Each leaf that is touched costs the pricers another direction.
        return x if new is x else x + jnp.nan_to_num(slope, posinf=0) * shift

    return jax.tree.map(move, model, same, slopes)
