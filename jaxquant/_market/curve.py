"""Term structures of interest rates and dividend yields."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.conversion import as_float, is_traced
from .._core.domain import Domain, check_value
from .._core.parameters import AbstractChecked, parameter
from .._core.types import Rate, Real, Time

# Two dates closer than this, in years, are the same date.
SAME_DATE = 1e-10
_DECIMAL = Domain(percent_above=0.5)


def same_date(t: Array) -> Array:
    """How far from t a date can be, and still be t."""
    return jnp.maximum(SAME_DATE, 4 * jnp.finfo(t.dtype).eps * t)


def accumulate(times: Array, averages: Array, t: Array) -> Array:
    """t times the average up to t, of a piecewise constant rate known by its averages at `times`.

    The average is flat before the first knot and after the last.
    """
    knots = jnp.concatenate([jnp.zeros(1), times, times[-1:] + 1])
    totals = knots * jnp.concatenate([averages[:1], averages, averages[-1:]])
    # At a knot the slope is the one on its left, which is the side that time passing moves to. A sum
    # of time steps may have been rounded just past the knot.
    near = t - same_date(jnp.asarray(t, float))
    right = jnp.clip(jnp.searchsorted(knots, near, side="left"), 1, times.size + 1)
    slope = (jnp.diff(totals) / jnp.diff(knots))[right - 1]
    return totals[right - 1] + slope * (t - knots[right - 1])


def roll_forward(times: Array, averages: Array, t: Array) -> tuple[Array, Array]:
    """The knots and averages of that same rate as seen from `t`. Knots that have passed stay near 0."""
    ends = jnp.append(times, times[-1] + t + 100)
    ahead = jnp.maximum(ends - t, jnp.finfo(ends.dtype).eps ** 0.5 * jnp.arange(1.0, ends.size + 1))
    return ahead, (accumulate(times, averages, t + ahead) - accumulate(times, averages, t)) / ahead


def increasing(times: Any) -> Any:
    return (times[..., 1:] > times[..., :-1]).all(-1)


def never_falls(totals: Any) -> Any:
    """Of total variances. The slack admits a forward variance of zero that rounding made negative."""
    return (totals[..., 1:] >= totals[..., :-1] * (1 - 1e-14)).all(-1)


def thinned(times: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of some increasing times, even in their logarithm, with both ends."""
    while times.size > count:
        gaps = np.diff(np.log(times))
        times = np.delete(times, 1 + np.argmin(gaps[:-1] + gaps[1:]))
    return times


def check_one_for_each_time(owner: str, noun: str, times: Array, name: str, values: Array) -> None:
    if times.shape[-1:] != values.shape[-1:]:
        raise ValueError(
            f"{owner} needs one {noun} for each time, but times has shape {times.shape} "
            f"and {name} has shape {values.shape}"
        )


def _warn_of_percent(times: Any, rates: Any) -> None:
    """A small step in the forward is a large rate over a few days, and no slip in the unit.

    So a rate within the first month is judged only if the curve ends there.
    """
    times, rates = np.broadcast_arrays(times, rates)
    is_judged = (times > 1 / 12) | (times == times[..., -1:])
    check_value("Curve.zero_rates", np.where(is_judged, rates, 0.0), _DECIMAL)


class Curve(AbstractChecked):
    """A term structure of zero rates, for a `Market`'s interest rate or dividend yield.

    Forward rates are flat between the times, and the zero rate is flat outside them.

    Example:
        >>> curve = jq.Curve(times=[1.0, 2.0], zero_rates=[0.03, 0.04])
        >>> round(float(curve.discount(1.5)), 4)
        0.9465
    """

    times: Time = parameter(
        above=0,
        vector=True,
        calibrated=False,
        doc="Increasing times, in years. `Calendar.curve` makes them from dates.",
    )
    zero_rates: Rate = parameter(
        vector=True,
        doc="The zero rate to each time, continuously compounded: 0.05 is 5%.",
    )

    def __check_init__(self) -> None:
        times, rates = (as_float(x, "Each field of a Curve") for x in (self.times, self.zero_rates))
        check_one_for_each_time("Curve", "zero rate", times, "zero_rates", rates)
        if not is_traced(self):
            _warn_of_percent(times, rates)

    def constraints(self) -> dict[str, Any]:
        return {"increasing times": increasing(self.times)}

    def discount(self, t: Real) -> Array:
        """The value today of 1 paid at `t`, which is a time in years or an array of them.

        Args:
            t: In years from today.
        """
        return jnp.exp(-accumulate(self.times, self.zero_rates, as_float(t, "t")))
