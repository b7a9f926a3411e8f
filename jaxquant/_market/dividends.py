"""Dividends of known amounts on known dates."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core.conversion import as_float
from .._core.domain import Domain
from .._core.parameters import AbstractChecked, declare, replace, setting
from .._core.types import Cash, Time
from .curve import check_one_for_each_time, same_date

# Where a dividend of zero is put, to keep a list at one length.
NEVER = 100.0


class Dividends(AbstractChecked):
    """Cash dividends, for `Market(..., cash_dividends=...)`.

    Payoffs, barriers and exercise see the whole price. On an ex-date that is the price after the
    drop, but an American may also be exercised just before it.

    Example:
        >>> dividends = jq.Dividends(times=[0.25, 0.75], amounts=[1.0, 1.5])
        >>> round(float(jq.Market(100, 0.05, cash_dividends=dividends).forward(1.0)), 4)
        102.57
    """

    times: Time = declare(
        Domain(0, vector=True, calibrated=False, may_be_empty=True),
        doc="The ex-dates, in years from today. `Calendar.dividends` makes them from dates.",
    )
    amounts: Cash = declare(
        Domain(0, includes_lower=True, vector=True, may_be_empty=True),
        doc="What one share pays on each, in the currency of the spot.",
    )
    convention: str = setting(
        default="escrowed",
        doc='With `"escrowed"`, the model drives the spot less the present value of all the listed '
        'dividends still to come, even those after a contract\'s maturity. With `"spot"` it '
        "drives the whole price, which drops by each amount, to no less than 0.",
    )

    def __check_init__(self) -> None:
        if not isinstance(self.convention, str) or self.convention not in ("escrowed", "spot"):
            raise ValueError(
                f'Dividends.convention must be "escrowed" or "spot", got {self.convention!r}'
            )
        times = as_float(self.times, "Dividends.times")
        amounts = as_float(self.amounts, "Dividends.amounts")
        check_one_for_each_time("Dividends", "amount", times, "amounts", amounts)

    @property
    def _is_escrowed(self) -> bool:
        return self.convention == "escrowed"

    def _is_paid(self, t: Array) -> Array:
        """Along a new last axis, whether each has gone ex by `t`."""
        t = jnp.asarray(t)[..., None]
        return jnp.less_equal(*jnp.broadcast_arrays(self.times, t + same_date(t)))

    def _total(self, counts: Array, weights: Array | float = 1.0) -> Array:
        """The sum of the weighted amounts where `counts` holds, along its last axis."""
        counts, amounts = jnp.broadcast_arrays(counts, self.amounts * weights)
        return jnp.where(counts, amounts, 0.0).sum(-1)

    def _between(self, start: Array, end: Array, weights: Array | float = 1.0) -> Array:
        """The sum of the weighted amounts that go ex after `start`, and by `end`."""
        return self._total(self._is_paid(end) & ~self._is_paid(start), weights)

    def _seen_from(self, t: Array) -> "Dividends":
        paid = self._is_paid(t)
        times, amounts = jnp.where(paid, NEVER, self.times - t), jnp.where(paid, 0.0, self.amounts)
        return replace(self, {"times": times, "amounts": amounts})


def _unless_empty(dividends: Dividends | None) -> Dividends | None:
    if not isinstance(dividends, Dividends | None):
        raise TypeError(
            f"Market.cash_dividends must be Dividends(times, amounts), got {dividends!r}"
        )
    return dividends if dividends is not None and dividends.times.size else None


def dividends_field(doc: str) -> Any:
    return eqx.field(converter=_unless_empty, default=None, kw_only=True, metadata={"doc": doc})
