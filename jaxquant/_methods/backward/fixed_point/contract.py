"""A block of Americans, from the boundaries of the puts that they equal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._core.compiling import standard_promotion
from ...._core.derivatives import clip_value, nan_unless
from ...._core.descriptions import known
from ...._core.precision import attainable
from ...._market.curve import SAME_DATE
from ...._market.market import Market
from ...._models.dynamics import Lognormal
from ...._numerics.special.elementary import dot, sqrt_or_zero
from ...._products.terms import Terms
from ...closed_form.lognormal import black_value
from ...results import Estimate
from .boundary import Resolution, find_boundary, refined, with_derivatives
from .put import Pieces, Span, european, flows, level_at, sample, sum_over

# A bound on the error that is good enough, as a part of the spot. Errors are mostly a tenth of it.
AIM = 2e-6
_USUAL, _FINE, _FOR_PIECES = Resolution(12, 12), Resolution(24, 16), Resolution(12, 8)
# The work grows as the square of the pieces. Past this many, a grid is faster.
_MOST_PIECES = 40
# A premium that is sure to be below this part of the strike is left out.
_NEGLIGIBLE = 1e-11
# The points of the last integral, and of the one that checks it.
_POINTS = 56, 40


class Solved(NamedTuple):
    """The boundary of the put of strike 1, if it `has_boundary`.

    The error is infinite where neither that nor the European gives the price.
    """

    pieces: Pieces
    count: Array
    levels: Array
    has_boundary: Array
    error: Array

    @staticmethod
    def of(model: Lognormal, market: Market, maturity: Array, is_call: Array) -> "Solved":
        """Contracts that differ only in strike or spot share one boundary."""
        maturity, is_call = jnp.broadcast_arrays(jnp.atleast_1d(maturity), is_call)
        return Solved.over(*Pieces.of(model, market, maturity, is_call), _find)

    @staticmethod
    def over(pieces: Pieces, count: Array, find: Callable[..., tuple[Array, Array]]) -> "Solved":
        """`find(pieces, count, wanted)` gives the levels and their error, as `find_boundary` does."""
        start, end, r, q, variance, *_ = lax.stop_gradient(pieces)
        # Exercise earns r - q S, for S between 0 and 1, which bounds the premium.
        most = jnp.maximum(jnp.maximum(r, r - q), 0.0) * (end - start)
        most = jnp.where(jnp.arange(len(end))[:, None] < count, most, 0.0).sum(0)
        is_regular = (((r > 0) | ((r == 0) & (q < 0))) & (variance > 1e-12)).all(0)
        has_boundary = is_regular & (count <= _MOST_PIECES) & (most > _NEGLIGIBLE)
        # Where there is none, harmless rates keep NaN out of the derivatives.
        usual = {"rate": 0.05, "dividend": 0.0, "variance": 0.04}
        fields = {k: jnp.where(has_boundary, getattr(pieces, k), x) for k, x in usual.items()}
        pieces = pieces._replace(**fields)
        levels, error = find(lax.stop_gradient(pieces), count, has_boundary)
        size = next(x for x in (_FOR_PIECES, _FINE) if x.degree == levels.shape[1] - 1)
        levels = with_derivatives(size, pieces, count, has_boundary, levels)
        error = jnp.where(has_boundary, error, jnp.where(most > _NEGLIGIBLE, jnp.inf, most))
        return Solved(pieces, count, levels, has_boundary, error)

    def premium(self, x: Array) -> Array:
        """What early exercise adds, by each of two rules, at today's log spot `x`.

        Near the boundary, gamma comes from the very first moments, so the points crowd there.
        """
        origin = Span(*[jnp.zeros(1)] * 3)
        near = 0.3 * jnp.abs(x - self.levels[0, -1]) / jnp.sqrt(self.pieces.variance[0])

        def term(i: Array | int) -> Array:
            piece = self.pieces.pick(i)
            gap = jnp.maximum(piece.start, 1e-30)
            scale = jnp.sqrt(gap) + near + 1e-7 * jnp.sqrt(piece.end)
            samples = sample(piece, self.levels[i], gap, origin, scale, *_POINTS)
            return dot(
                jnp.asarray(np.repeat(np.eye(2), _POINTS, 1), float), flows(piece, x, samples)
            )

        if len(self.levels) == 1:
            return term(0)
        count = jnp.where(self.has_boundary, self.count, 0)
        return sum_over(0, count, term, jnp.zeros((2, near.size)))

    def level(self, t: Array) -> Array:
        """log B at one time, if there is one contract."""
        i = jnp.minimum((self.pieces.end <= t).sum(), self.count[0] - 1)
        piece = self.pieces.pick(i)
        found = level_at(self.levels[i], (piece.end - t) / (piece.end - piece.start))
        return jnp.where(self.has_boundary, found, -jnp.inf)[0]


@jax.jit  # Traced once, for a price and for all its derivatives.
@standard_promotion()
def _find(pieces: Pieces, count: Array, wanted: Array) -> tuple[Array, Array]:
    """Where the yield is a little above the rate, the boundary turns sharply and needs more nodes."""
    if len(pieces.end) > 1:
        return find_boundary(_FOR_PIECES, pieces, count, wanted)
    levels, error = find_boundary(_USUAL, pieces, count, wanted)

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        new = find_boundary(_FINE, pieces, count, state[2], near=state[0])
        levels, error = (jnp.where(state[2], a, b) for a, b in zip(new, state, strict=False))
        return levels, error, jnp.zeros_like(wanted)

    # Under vmap a `cond` would always take both branches, but this loop is still skipped.
    first = refined(levels, _FINE), error, wanted & ~(error <= aim() / 2)
    return lax.while_loop(lambda state: state[2].any(), again, first)[:2]


def aim() -> float:
    """`AIM`, or as near to it as the precision allows."""
    return max(AIM, attainable(1e-12))


def american(model: Lognormal, terms: Terms, market: Market, elapsed: Array) -> Estimate:
    """A call is worth the put with its spot and strike exchanged (McDonald and Schroder, 1998).

    The fields, the spot and the model's variance are each a scalar or a vector of one length.
    """
    vanilla, spot, has_expired = known(terms.vanilla), market.spot, terms.maturity <= SAME_DATE
    maturity, is_call = jnp.where(has_expired, 1.0, terms.maturity - elapsed), vanilla.sign > 0
    solved = Solved.of(model, market, maturity, is_call)
    x = jnp.atleast_1d(vanilla.sign * jnp.log(jnp.maximum(vanilla.strike / spot, 1e-15)))
    extra, check = jnp.where(solved.has_boundary, solved.premium(x), 0.0)
    plain = black_value(sqrt_or_zero(model.variance(maturity)), vanilla, market, maturity)
    now, unit = vanilla.payoff(spot), jnp.where(is_call, spot, vanilla.strike)
    held = clip_value(plain + unit * extra, jnp.maximum(now, plain), jnp.inf)
    # How far the log spot is inside the exercise region.
    depth = jnp.where(solved.has_boundary, solved.levels[0, -1] - x, -1.0)
    # If the boundary is good, the error is at most the whole premium, and is zero deep inside.
    bound = jnp.where(depth > 0.1, 0.0, jnp.abs(extra) + _NEGLIGIBLE)
    error = jnp.where(solved.error < 1e-5, jnp.minimum(solved.error, bound), solved.error)
    error = jnp.where(
        has_expired, 0.0, unit * (error + jnp.where(depth > 0.1, 0.0, jnp.abs(extra - check)))
    )
    rounding = 64 * jnp.finfo(held.dtype).eps * (spot + held)
    value = jnp.where(has_expired | (depth > 0), now, held)
    return Estimate(
        value, lax.stop_gradient(jnp.where(jnp.isnan(value + error), jnp.inf, error + rounding))
    )


def approximate_values(
    sigma: Array,
    strike: Array,
    maturity: Array,
    sign: Array,
    rate: Array,
    dividend: Array,
    spot: Array,
) -> Array:
    """Americans and then Europeans, each with flat rates of its own, to about 1e-5 of the spot.

    The American is NaN where it needs a grid.
    """
    r, q = jnp.where(sign > 0, dividend, rate), jnp.where(sign > 0, rate, dividend)
    zero, x = jnp.zeros_like(sigma), sign * jnp.log(strike / spot)
    pieces = Pieces(*(each[None] for each in (zero, maturity, r, q, sigma**2, zero, zero, zero)))

    def find(pieces: Pieces, count: Array, wanted: Array) -> tuple[Array, Array]:
        return find_boundary(_USUAL, pieces, count, wanted)[0], zero

    solved = Solved.over(pieces, jnp.ones(sigma.size, int), find)
    plain = european(x, pieces.pick(0).after(maturity))
    held = plain + jnp.where(solved.has_boundary, solved.premium(x)[0], 0.0)
    held = jnp.where(solved.has_boundary & (x < solved.levels[0, -1]), -jnp.expm1(x), held)
    return jnp.where(sign > 0, spot, strike) * jnp.stack(
        [nan_unless(solved.error < 1, held), plain]
    )
