"""The time steps from today to a claim's maturity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.descriptions import known
from ..._market.curve import same_date
from ..._market.market import carry
from ..timeline import Timeline
from .equation import Equation
from .extent import central_variance


class Clock(NamedTuple):
    """A date leaves a kink in the values, so steps are even in the root of the time until the next.

    Attributes:
        steps: Their number in each period.
        waits: From each period's end to that date, over the period's length.
    """

    timeline: Timeline
    steps: Array
    waits: Array

    @staticmethod
    def of(
        equation: Equation, timeline: Timeline, dates: Array, steps: int, is_american: bool
    ) -> "Clock":
        """`steps` would lead to maturity if there were no `dates` and no other periods."""
        starts, ends, count = lax.stop_gradient(timeline)
        if (lognormal := equation.dynamics.lognormal) is not None:
            variances = lognormal.variance(ends) - lognormal.variance(starts)
        elif equation.extent.breaks.times.size:
            diffusion, market = known(equation.dynamics.diffusion), equation.market
            variances = (ends - starts) * central_variance(diffusion, market, (starts + ends) / 2)
        else:
            variances = ends - starts
        place = jnp.arange(ends.size)
        is_date = (jnp.abs(ends[:, None] - dates) <= same_date(ends)[:, None]).any(1)
        following = lax.cummin(jnp.where(is_date, place, count - 1), reverse=True)

        # The time is measured both in years and in variance, and the finer of the two counts.
        lengths = jnp.where(timeline.is_used, jnp.stack([ends - starts, variances]), 0.0)
        lengths = lax.stop_gradient(lengths)
        lengths = lengths / lengths.sum(1, keepdims=True)
        passed = jnp.cumsum(lengths, 1)
        waits = jnp.maximum(passed[:, following] - passed, 0.0)
        shares = jnp.fmax(*(jnp.sqrt(waits + lengths) - jnp.sqrt(waits)))
        if is_american:
            # A steep step in a curve sweeps the exercise boundary across many nodes.
            market = equation.frame.market
            sweep = jnp.abs(carry(market, ends) - carry(market, starts)) / equation.axis.width
            is_abrupt = waits[0] == 0
            shares = jnp.fmax(shares, jnp.where(is_abrupt, jnp.sqrt(2 * sweep), sweep))
        counts = jnp.nan_to_num(jnp.ceil(steps * lax.stop_gradient(shares) - 1e-6))
        waits = jnp.nan_to_num(jnp.minimum(jnp.fmin(*(waits / lengths)), 1e4))
        return Clock(timeline, jnp.clip(counts, 1, steps).astype(int), waits)

    def times(self, i: Array, j: Array) -> tuple[Array, Array]:
        """The start and the end of step j back through period i."""
        start, end, wait = self.timeline.starts[i], self.timeline.ends[i], self.waits[i]
        share = (j + jnp.array([1, 0])).astype(float) / self.steps[i].astype(float)
        bend = (jnp.sqrt(wait + 1) - jnp.sqrt(wait)) ** 2
        earlier, later = end - (end - start) * share * (1 - bend + bend * share)
        return earlier, later
