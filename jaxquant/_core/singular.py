"""Marking the points at which a derivative along a path would be wrong."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


_scale_tangent.defjvps(lambda tangent, _, x, factor: tangent * factor, None)


def nan_slope_where(singular: Any, x: Array) -> Array:
    """`x`, with a NaN derivative where `singular`."""
    return _scale_tangent(x, jnp.where(singular, jnp.nan, 1.0))
