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
    """Each period has `counts` dates at the coarsest. The steps left out are at most `missed` high."""

    timeline: Timeline
    counts: Array
    missed: Array

    @staticmethod
    def of(
        market: Market, maturity: Array, least: int, ignored: Array, knots: Array
    ) -> "ExerciseDates":
        """At least `least` dates, through `knots` and each step in a rate that is above `ignored`."""
        maturity = jnp.where(maturity > 0, maturity, 1.0)
        times, jumps = knots_of(market), rate_jumps(lax.stop_gradient(market))
        is_small = jumps <= ignored
        timeline = Timeline.through(maturity, jnp.where(is_small, -1.0, times), knots)
        share = lax.stop_gradient((timeline.ends - timeline.starts) / maturity)
        counts = jnp.clip(jnp.nan_to_num(jnp.ceil(least * share - 1e-6)), 1, least).astype(int)
        missed = jnp.where(is_small & (times < maturity), jumps, 0.0).max(initial=0.0)
        return ExerciseDates(timeline, jnp.where(timeline.is_used, counts, 0), missed)

    def date(self, i: Array, fineness: Array) -> Array:
        """Date i after today, with each period divided `fineness` times more."""
        last = jnp.cumsum(self.counts) * fineness
        k = jnp.minimum((last < i).sum(), self.timeline.count - 1)
        start, end = self.timeline.starts[k], self.timeline.ends[k]
        left = (last[k] - i).astype(float) / (self.counts[k] * fineness).astype(float)
        return end - (end - start) * left
