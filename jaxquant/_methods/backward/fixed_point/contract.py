"""One American, from the boundary of the put that it equals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import clip_value
from ...._core.descriptions import known
from ...._core.parameters import replace
from ...._market.curve import SAME_DATE
from ...._market.market import Market
from ...._models.dynamics import Lognormal
from ...._numerics.special.elementary import sqrt_or_zero
from ...._products.terms import Terms
from ...closed_form.lognormal import black_value
from ...results import Estimate
from .boundary import Resolution, find_boundary
from .put import Pieces, Span, level_at, premium, sample, sum_over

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
    def of(
        size: Resolution, model: Lognormal, market: Market, maturity: Array, is_call: Array
    ) -> "Solved":
        pieces, count = Pieces.of(model, market, maturity, is_call)
        start, end, r, q, variance, *_ = lax.stop_gradient(pieces)
        # Exercise earns r - q S, for S between 0 and 1.
        most = jnp.maximum(jnp.maximum(r, r - q), 0.0) * (end - start)
        most = jnp.where(jnp.arange(end.size) < count, most, 0.0).sum()
        is_regular = (((r > 0) | ((r == 0) & (q < 0))) & (variance > 1e-12)).all()
        has_boundary = is_regular & (count <= _MOST_PIECES) & (most > _NEGLIGIBLE)
        # Where there is none, harmless rates keep NaN out of the derivatives.
        usual = {"rate": 0.05, "dividend": 0.0, "variance": 0.04}
        fields = {k: jnp.where(has_boundary, getattr(pieces, k), x) for k, x in usual.items()}
        pieces = pieces._replace(**fields)
        levels, error = find_boundary(size, pieces, count, has_boundary)
        error = jnp.where(has_boundary, error, jnp.where(most > _NEGLIGIBLE, jnp.inf, most))
        return Solved(pieces, count, levels, has_boundary, error)

    def premium(self, x: Array, points: int) -> Array:
        """At today's log spot `x`. Near the boundary, gamma comes from the very first moments."""
        zero = jnp.zeros(())
        near = 0.3 * jnp.abs(x - self.levels[0, -1]) / jnp.sqrt(self.pieces.variance[0])

        def term(i: Array | int) -> Array:
            piece = self.pieces.pick(i)
            gap = jnp.maximum(piece.start, 1e-30)
            scale = jnp.sqrt(gap) + near + 1e-7 * jnp.sqrt(piece.end)
            return premium(
                piece, x, sample(piece, self.levels[i], gap, Span(*[zero] * 3), scale, points)
            )

        if len(self.levels) == 1:
            return term(0)
        count = jnp.where(self.has_boundary, self.count, 0)
        return sum_over(0, count, len(self.levels), term, zero)

    def level(self, t: Array) -> Array:
        """log B at one time."""
        i = jnp.minimum((self.pieces.end <= t).sum(), self.count - 1)
        piece = self.pieces.pick(i)
        found = level_at(self.levels[i], (piece.end - t) / (piece.end - piece.start))
        return jnp.where(self.has_boundary, found, -jnp.inf)


def american(
    size: Resolution, model: Lognormal, terms: Terms, market: Market, elapsed: Array
) -> Estimate:
    """A call is worth the put with its spot and strike exchanged (McDonald and Schroder, 1998)."""
    vanilla, spot, has_expired = known(terms.vanilla), market.spot, terms.maturity <= SAME_DATE
    maturity, is_call = jnp.where(has_expired, 1.0, terms.maturity - elapsed), vanilla.sign > 0
    solved = Solved.of(size, model, replace(market, {"spot": jnp.ones(())}), maturity, is_call)
    x = vanilla.sign * jnp.log(jnp.maximum(vanilla.strike / spot, 1e-15))
    unit = jnp.where(is_call, spot, vanilla.strike)
    extra, check = (
        solved.premium(x, _POINTS[0]),
        lax.stop_gradient(solved).premium(lax.stop_gradient(x), _POINTS[1]),
    )
    extra, doubt = (
        jnp.where(solved.has_boundary, each, 0.0) for each in (extra, jnp.abs(extra - check))
    )
    european = black_value(sqrt_or_zero(model.variance(maturity)), vanilla, market, maturity)
    now, depth = (
        vanilla.payoff(spot),
        jnp.where(solved.has_boundary, solved.levels[0, -1] - x, -1.0),
    )
    held = clip_value(european + unit * extra, jnp.maximum(now, european), jnp.inf)
    # So far inside, a boundary with that error would still call for exercise.
    is_sure = has_expired | ((depth > 0.1) & (solved.error < 1e-5))
    # Far outside, the whole premium is less than that error.
    error = jnp.where(
        solved.error < 1e-5, jnp.minimum(solved.error, jnp.abs(extra) + _NEGLIGIBLE), solved.error
    )
    error = jnp.where(is_sure, 0.0, unit * (error + doubt))
    rounding = 64 * jnp.finfo(held.dtype).eps * (spot + held)
    return Estimate(jnp.where(has_expired | (depth > 0), now, held), error + rounding)
