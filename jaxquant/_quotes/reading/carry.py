"""The market of a set of quotes: from keywords, else from columns, else from put-call parity."""

import warnings
from typing import Any

import numpy as np

from ..._market.curve import Curve
from ..._market.market import Market, check_curves
from .fields import Fields
from .parity import by_expiry, implied_forward, implied_rates, pair


def zero_rates(rate: Any, t: np.ndarray) -> np.ndarray:
    """A number or a `Curve` at the times `t`, in NumPy so that nothing compiles."""
    if not isinstance(rate, Curve):
        return np.full(t.shape, float(rate))
    times, rates = np.asarray(rate.times), np.asarray(rate.zero_rates)
    inside = np.clip(t, times[0], times[-1])
    return np.interp(inside, times, times * rates) / inside


def find_market(fields: Fields, spot: float, rate: Any, dividend: Any) -> Market:
    given = Market(spot, 0.0 if rate is None else rate, 0.0 if dividend is None else dividend)
    check_curves(given)
    groups = by_expiry(fields["maturity"])
    times = np.array([fields["maturity"][rows[0]] for rows in groups])
    pairs = [pair(fields, rows) for rows in groups]

    def filled(values: np.ndarray) -> np.ndarray | None:
        known = np.isfinite(values)
        return np.interp(times, times[known], values[known]) if known.any() else None

    def column(name: str) -> np.ndarray:
        values = fields.get(name, np.full(fields["strike"].size, np.nan))
        known = (values[rows][np.isfinite(values[rows])] for rows in groups)
        return np.array([np.median(x) if x.size else np.nan for x in known])

    r = filled(column("rate")) if rate is None else zero_rates(rate, times)
    q = filled(column("dividend")) if dividend is None else zero_rates(dividend, times)
    stated = r is not None
    r = implied_rates(times, pairs) if r is None else r
    discounts = np.exp(-times * (0 if r is None else r))
    forwards = column("forward")
    if q is None or not stated:
        implied = [implied_forward(x, D) for x, D in zip(pairs, discounts, strict=True)]
        forwards = np.where(forwards > 0, forwards, implied)
    growth = filled(np.log(np.where(forwards > 0, forwards, np.nan) / spot) / times)
    if growth is not None and q is not None and not stated:
        r = q + growth
    if r is None:
        warnings.warn(
            "The interest rate is neither stated nor implied by the quotes, so it is taken as 0. "
            "Give rate=.",
            stacklevel=4,
        )
        r = np.zeros(times.size)
    if growth is not None and dividend is None:
        q = r - growth

    def curve(values: np.ndarray | None) -> Any:
        if values is None:
            return 0.0
        return values[0] if np.ptp(values) == 0 else Curve(times, values)

    # A spot from another moment than the quotes gives large yields over a few days, and rightly.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*typed in percent")
        return Market(
            spot, curve(r) if rate is None else rate, curve(q) if dividend is None else dividend
        )
