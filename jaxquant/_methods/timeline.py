"""The periods into which a contract's dates and a market's cut the time to maturity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._market.curve import same_date


class Timeline(NamedTuple):
    """The first `count` periods lead from today to maturity. The rest repeat the last of those."""

    starts: Array
    ends: Array
    count: Array

    @staticmethod
    def through(maturity: Array, *groups: Array) -> "Timeline":
        """Periods that end on each date in `groups` that is before a positive `maturity`.

        Of two dates that coincide, the one from the earlier group is kept, with its derivative.
        """
        dates = maturity[None]
        if not any(group.size for group in groups):
            return Timeline(jnp.zeros(1), dates, jnp.ones((), int))
        near = same_date(lax.stop_gradient(maturity))
        for group in (each for each in groups if each.size):
            is_new = (jnp.abs(group[:, None] - dates[None]) > near).all(1)
            is_new &= (group > near) & (group < maturity)
            dates = jnp.append(dates, jnp.where(is_new, group, -1.0))
        dates = jnp.sort(dates)
        is_kept = jnp.diff(jnp.maximum(dates, 0.0), prepend=0.0) > 0
        is_kept &= jnp.diff(dates, prepend=-1.0) > near
        count = jnp.maximum(is_kept.sum(), 1)
        index = jnp.minimum(jnp.arange(dates.size), count - 1)
        ends = dates[jnp.argsort(~is_kept, stable=True)]
        return Timeline(jnp.append(0.0, ends)[index], ends[index], count)

    @property
    def is_used(self) -> Array:
        return jnp.arange(self.ends.size) < self.count
