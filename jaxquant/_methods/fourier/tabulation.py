"""Interpolating a costly transform along Lewis's line, from a few of its values.

log phi is smooth in asinh(u), and so is each derivative of phi divided by phi. Their real parts are
even and their imaginary parts odd, so Chebyshev nodes are needed on one side only.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special.elementary import dot
from ..._numerics.special.pairs import Pair, cos, multiply, reciprocal, sin_cos

_NODES = 48
# The nodes crowd within this part of the reach, where the poles of a transform come nearest.
_CROWDING = 1 / 128
_SPAN = math.asinh(1 / _CROWDING)
_ANGLES = (np.arange(_NODES) + 0.5) * (math.pi / 2 / _NODES)
# Those of the Chebyshev polynomials in the real and in the imaginary part.
_DEGREES = 2.0 * np.arange(_NODES) + np.arange(2)[:, None]
_TO_COEFFICIENTS = (
    np.cos(_ANGLES[:, None] * _DEGREES[:, None]) * np.where(_DEGREES == 0, 1, 2)[:, None] / _NODES
)


class Table(NamedTuple):
    """`coefficients` has the shape (expiries, parts, functions, degrees). Function 0 is log phi."""

    reach: Array
    coefficients: Array

    @staticmethod
    def build(f: Callable[[Array], tuple[Pair, Array]], reach: Array) -> "Table":
        """`f` maps a row of frequencies for each expiry to phi with its derivatives, and its phase."""
        rows, phase = f(reach[:, None] * (_CROWDING * np.sinh(_SPAN * np.cos(_ANGLES)))[None])
        phi = Pair(*(part[:, :1] for part in rows))
        log = jnp.log(jnp.hypot(*phi)), phase[:, None]
        ratios = multiply(Pair(*(part[:, 1:] for part in rows)), reciprocal(phi))
        values = jnp.stack([jnp.concatenate(x, 1) for x in zip(log, ratios, strict=True)], 1)
        return Table(reach, dot(values, jnp.asarray(_TO_COEFFICIENTS, float)[None]))

    def __call__(self, u: Array) -> Pair:
        x = jnp.arcsinh(u / (_CROWDING * self.reach[:, None])) / _SPAN
        angle = jnp.arccos(jnp.minimum(x, 1.0))[:, None, None]
        basis = cos(angle * _DEGREES[None, :, :, None])
        real, imag = jnp.unstack(dot(self.coefficients, basis), axis=1)
        (sine, cosine), size = sin_cos(imag[:, :1]), jnp.exp(real[:, :1])
        ratios = Pair(real.at[:, 0].set(1.0), imag.at[:, 0].set(0.0))
        return multiply(ratios, Pair(size * cosine, size * sine))

    def error(self) -> Array:
        """For each expiry and function, the size of the last terms. Lewis's weights add up to 1."""
        return jnp.abs(self.coefficients[..., -3:]).sum((1, 3))
