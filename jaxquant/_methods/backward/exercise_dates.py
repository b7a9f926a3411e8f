"""The dates of the Bermudans from which an American is extrapolated.

Exercise may pay only just before a step in a curve. Two grids that both miss that date agree with
each other and are wrong. So time is cut at such steps, and each period is divided evenly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._market.market import Market, knots_of, rate_jumps
from ..timeline import Timeline


class ExerciseDates(NamedTuple):
    """Each period has `counts` dates at the coarsest.

    `missed` is the most that the steps left out could add to a price, as a part of the larger of the
    spot and the strike.
    """

    timeline: Timeline
    counts: Array
    missed: Array

    @staticmethod
    def of(
        market: Market, maturity: Array, knots: Array, coarsest: int, finest: int, tolerance: float
    ) -> "ExerciseDates":
        """At least `coarsest` dates, through `knots` and through the steps in the market's curves.

        A step is left out if missing it costs less than `tolerance` on `finest` even dates.
        """
        # A step of height h in a rate costs at most h/2 of a period, if it falls between two dates.
        still, term = lax.stop_gradient((market, maturity))
        times, costs = knots_of(market), rate_jumps(still) * term / (2 * finest)
        is_small, maturity = costs <= tolerance, jnp.where(maturity > 0, maturity, 1.0)
        timeline = Timeline.through(maturity, jnp.where(is_small, -1.0, times), knots)
        share = lax.stop_gradient((timeline.ends - timeline.starts) / maturity)
        counts = jnp.clip(jnp.nan_to_num(jnp.ceil(coarsest * share - 1e-6)), 1, coarsest).astype(
            int
        )
        missed = jnp.where(is_small & (times < maturity), costs, 0.0).max(initial=0.0)
        return ExerciseDates(timeline, jnp.where(timeline.is_used, counts, 0), missed)

    def date(self, i: Array, fineness: Array) -> Array:
        """Date i after today, with each period divided `fineness` times more."""
        last = jnp.cumsum(self.counts) * fineness
        k = jnp.minimum((last < i).sum(), self.timeline.count - 1)
        start, end = self.timeline.starts[k], self.timeline.ends[k]
        left = (last[k] - i).astype(float) / (self.counts[k] * fineness).astype(float)
        return end - (end - start) * left
