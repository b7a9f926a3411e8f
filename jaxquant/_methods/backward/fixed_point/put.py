"""An American put of strike 1, as a European and an integral along its boundary (Kim, 1990).

With D and Q the discount factors of the rate r and the yield q from t to u, B the boundary, and d+
and d- those of Black's formula for a spot S at t and a strike B(u),

    V(t, S) = European + int_t^T (r D N(-d-) - q S Q N(-d+)) du.

The rates and the variance are flat within each piece of time. There log B is a Chebyshev series in the
fourth root of the time to the piece's end, where it is steep.

Every array has the contracts along its last axis, which a CPU vectorises.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._market.market import Market, accrued, knots_of
from ...._models.dynamics import Lognormal
from ...._numerics.special.elementary import dot, normal_cdf, normal_pdf
from ...timeline import Timeline


class Pieces(NamedTuple):
    """Flat rates and variance from `start` to `end`, with their integrals from today to `start`."""

    start: Array
    end: Array
    rate: Array
    dividend: Array
    variance: Array
    rate_before: Array
    dividend_before: Array
    variance_before: Array

    @staticmethod
    def of(
        model: Lognormal, market: Market, maturity: Array, is_call: Array
    ) -> tuple["Pieces", Array]:
        """The pieces and their count. A call is a put with the rate and the yield exchanged."""
        timeline = jax.vmap(lambda t: Timeline.through(t, knots_of(market), model.knots), 0, -1)
        start, end, count = timeline(maturity)

        def integrals(t: Array) -> list[Array]:
            r, q = accrued(market.rate, t), accrued(market.dividend, t)
            return [jnp.where(is_call, q, r), jnp.where(is_call, r, q), model.variance(t)]

        before = integrals(start)
        rates = [(b - a) / (end - start) for a, b in zip(before, integrals(end), strict=True)]
        return Pieces(start, end, *rates, *before), count

    def pick(self, i: Any) -> "Pieces":
        return jax.tree.map(lambda x: x[i], self)

    def after(self, wait: Array) -> "Span":
        """From today until `wait` into this piece."""
        return Span(
            self.rate_before + self.rate * wait,
            self.dividend_before + self.dividend * wait,
            self.variance_before + self.variance * wait,
        )


class Span(NamedTuple):
    """The integrals of the rate, the yield and the variance between two times."""

    rate: Array
    dividend: Array
    variance: Array

    def since(self, earlier: "Span") -> "Span":
        return Span(*(a - b for a, b in zip(self, earlier, strict=True)))

    def scores(self, distance: Array) -> tuple[Array, Array, Array]:
        """d+, d- and one over the deviation, for a log spot this far above the log strike."""
        variance = jnp.maximum(self.variance, 1e-30)
        inverse = jnp.sqrt(variance) / variance
        lower = (distance + self.rate - self.dividend - variance / 2) * inverse
        return lower + variance * inverse, lower, inverse


class Samples(NamedTuple):
    """A quadrature along the boundary, over the axis before the last. `level` is log B."""

    weight: Array
    span: Span
    level: Array


def _total(terms: Array) -> Array:
    """XLA would fuse a plain sum with its terms, and then vectorise neither."""
    return dot(jnp.ones((*terms.shape[:-2], 1, terms.shape[-2])), terms)[..., 0, :]


def flows(piece: Pieces, x: Array, samples: Samples) -> Array:
    """The terms of `premium`."""
    weight, span, level = samples
    upper, lower, _ = span.scores(x[..., None, :] - level)
    interest = piece.rate * jnp.exp(-span.rate) * normal_cdf(-lower)
    income = piece.dividend * jnp.exp(x[..., None, :] - span.dividend) * normal_cdf(-upper)
    return weight * (interest - income)


def premium(piece: Pieces, x: Array, samples: Samples) -> Array:
    """What exercise within one piece adds to the put at the log spot `x`."""
    return _total(flows(piece, x, samples))


def european(x: Array, span: Span) -> Array:
    upper, lower, _ = span.scores(x)
    cash = jnp.exp(-span.rate) * normal_cdf(-lower)
    return cash - jnp.exp(x - span.dividend) * normal_cdf(-upper)


def slope_parts(piece: Pieces, x: Array, samples: Samples) -> tuple[Array, Array]:
    """What one piece adds to S (1 + delta), and what it takes away. Neither is negative."""
    weight, span, level = samples
    upper, lower, inverse = span.scores(x[..., None, :] - level)
    shares = _total(weight * jnp.exp(x[..., None, :] - span.dividend) * normal_cdf(upper))
    flow = piece.rate - piece.dividend * jnp.exp(level)
    local = _total(weight * inverse * flow * jnp.exp(-span.rate) * normal_pdf(lower))
    gain = jnp.where(piece.dividend > 0, piece.dividend, 0.0)
    return gain * shares, local + (gain - piece.dividend) * shares


@functools.cache
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's angles from 0 to pi/2, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) * (math.pi / 4), weights * (math.pi / 4)


@functools.cache
def chebyshev(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The extrema on [0, 1], and the matrix from values there to coefficients."""
    nodes = np.sin(np.linspace(0, math.pi / 2, degree + 1)) ** 2
    return nodes, np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, degree))


def level_at(levels: Array, share: Array) -> Array:
    """log B where this share of the piece is still to come, from its values at the nodes."""
    coefficients = dot(jnp.asarray(chebyshev(len(levels) - 1)[1], float), levels)
    z = 2 * jnp.sqrt(jnp.sqrt(jnp.maximum(share, 1e-30))) - 1

    def clenshaw(sums: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        return (c + 2 * z * sums[0] - sums[1], sums[0]), None

    zero = jnp.zeros(jnp.broadcast_shapes(z.shape, coefficients.shape[1:]))
    (last, before), _ = lax.scan(clenshaw, (zero, zero), coefficients[1:], reverse=True, unroll=2)
    return coefficients[0] + z * last - before


def sample(
    piece: Pieces, levels: Array, gap: Array, origin: Span, scale: Array, *points: int
) -> Samples:
    """A whole piece, as seen from `gap` before its start, when the integrals were `origin`.

    In the root of the time from then, the points are even within `scale` of the start, and thin out
    geometrically beyond. They crowd again at the end. Several rules follow one another.
    """
    angles, weights = (np.concatenate(x)[:, None] for x in zip(*map(gauss, points), strict=True))
    length, scale = piece.end - piece.start, lax.stop_gradient(scale)[..., None, :]
    first = jnp.sqrt(gap)[..., None, :]
    reach = jnp.arcsinh(length / (jnp.sqrt(first**2 + length) + first) / scale)
    growth = jnp.exp(reach * np.sin(angles))
    move = scale * (growth - 1 / growth) / 2
    weight = (first + move) * scale * (growth + 1 / growth) * reach * (np.cos(angles) * weights)
    wait = move * (2 * first + move)
    span = piece.after(wait).since(jax.tree.map(lambda x: x[..., None, :], origin))
    return Samples(weight, span, level_at(levels, 1 - wait / length))


def sum_over(first: Any, count: Array, term: Callable[[Any], Any], start: Any) -> Any:
    """`start` plus `term(i)` for the pieces from `first` on, of which each contract has `count`."""

    def add(i: Array, total: Any) -> Any:
        return jax.tree.map(lambda x, y: x + jnp.where(i < count, y, 0.0), total, term(i))

    return lax.fori_loop(first, count.max(), add, start)
