"""Cash dividends along paths.

With G the growth of a share that pays no cash, the price is G (S - taken) + escrow, where `taken`
adds up each drop over G on its date. So paths from one spot S still serve for any other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._market.market import Market, escrow, has_drops, risky


class Paid(NamedTuple):
    """The dividends up to the date `through` have gone ex."""

    through: Array
    taken: Array

    @staticmethod
    def nothing(market: Market, paths: int) -> "Paid | None":
        if market.cash_dividends is None:
            return None
        return Paid(jnp.zeros(()), jnp.zeros(paths if has_drops(market) else ()))

    def after(self, market: Market, date: Array, growth: Array) -> "Paid":
        """`growth` is log G."""
        if not has_drops(market):
            return self._replace(through=date)
        drop = known(market.cash_dividends)._between(self.through, date)
        # A path that the model has absorbed has no finite 1/G.
        return Paid(date, self.taken + drop * jnp.exp(-jnp.maximum(growth, -60.0)))

    def parts(self, market: Market, t: Array, growth: Array) -> tuple[Array, Array]:
        """What the model drives, and the escrow, which add up to the price."""
        left = risky(market).spot - self.taken
        return jnp.where(left > 0, left, 0.0) * jnp.exp(growth), escrow(market, t, self.through)
