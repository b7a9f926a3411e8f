"""Interpolating a costly transform along Lewis's line, from a few of its values.

log phi is smooth in asinh(u), and so is each derivative of phi divided by phi. Their real parts are
even and their imaginary parts odd, so Chebyshev nodes are needed on one side only.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.special.elementary import dot
from ..._numerics.special.pairs import Pair, cos, multiply, reciprocal, sin_cos


class Nodes(NamedTuple):
    """The frequencies at which a transform is evaluated.

    They are densest from 0 to `crowding` times the highest, where the transform's poles are nearest.
    """

    count: int
    crowding: float

    @property
    def span(self) -> float:
        return math.asinh(1 / self.crowding)

    @property
    def angles(self) -> np.ndarray:
        return (np.arange(self.count) + 0.5) * (math.pi / 2 / self.count)

    @property
    def degrees(self) -> np.ndarray:
        """Those of the Chebyshev polynomials in the real and in the imaginary part."""
        return 2.0 * np.arange(self.count) + np.arange(2)[:, None]

    def to_coefficients(self) -> np.ndarray:
        weights = np.where(self.degrees == 0, 1, 2)[:, None] / self.count
        return np.cos(self.angles[:, None] * self.degrees[:, None]) * weights


COARSE, FINE = Nodes(48, 1 / 128), Nodes(64, 1 / 2048)


class Table(NamedTuple):
    """`coefficients` has the shape (expiries, parts, functions, degrees). Function 0 is log phi."""

    reach: Array
    coefficients: Array
    nodes: Nodes

    @staticmethod
    def build(f: Callable[[Array], tuple[Pair, Array]], reach: Array, nodes: Nodes) -> "Table":
        """`f` maps a row of frequencies for each expiry to phi with its derivatives, and its phase."""
        shares = nodes.crowding * np.sinh(nodes.span * np.cos(nodes.angles))
        rows, phase = f(reach[:, None] * shares[None])
        phi = Pair(*(part[:, :1] for part in rows))
        # An adjoint reaches the transform only through its rows, so the phase must turn with those.
        turn = multiply(phi, reciprocal(lax.stop_gradient(phi))).imag
        log = jnp.log(jnp.hypot(*phi)), phase[:, None] + (turn - lax.stop_gradient(turn))
        ratios = multiply(Pair(*(part[:, 1:] for part in rows)), reciprocal(phi))
        values = jnp.stack([jnp.concatenate(x, 1) for x in zip(log, ratios, strict=True)], 1)
        return Table(reach, dot(values, jnp.asarray(nodes.to_coefficients(), float)[None]), nodes)

    def __call__(self, u: Array) -> Pair:
        return self._with_phase(u)[0]

    def row(self, i: Array, u: Array) -> tuple[Pair, Array]:
        """For one expiry, the functions and the phase of phi at a vector of frequencies."""
        one = self._replace(reach=self.reach[i][None], coefficients=self.coefficients[i][None])
        return jax.tree.map(lambda x: x[0], one._with_phase(u[None]))

    def _with_phase(self, u: Array) -> tuple[Pair, Array]:
        x = jnp.arcsinh(u / (self.nodes.crowding * self.reach[:, None])) / self.nodes.span
        angle = jnp.arccos(jnp.minimum(x, 1.0))[:, None, None]
        basis = cos(angle * self.nodes.degrees[None, :, :, None])
        real, imag = jnp.unstack(dot(self.coefficients, basis), axis=1)
        (sine, cosine), size = sin_cos(imag[:, :1]), jnp.exp(real[:, :1])
        ratios = Pair(real.at[:, 0].set(1.0), imag.at[:, 0].set(0.0))
        return multiply(ratios, Pair(size * cosine, size * sine)), imag[:, 0]

    def error(self) -> Array:
        """For each expiry and function, the size of the last terms. Lewis's weights add up to 1."""
        return jnp.abs(self.coefficients[..., -3:]).sum((1, 3))
