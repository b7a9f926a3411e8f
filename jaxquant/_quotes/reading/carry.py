"""The market of a set of quotes: from keywords, else from columns, else from put-call parity."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._market.curve import SAME_DATE, Curve
from ..._market.dividends import Dividends
from ..._market.market import Market, check_curves
from .fields import Fields
from .notes import Notes
from .parity import by_expiry, implied_forward, implied_rates, pair


class Given(NamedTuple):
    """What the caller or the file states. Any but the spot may be None."""

    spot: float
    rate: Any
    dividend: Any
    cash: Dividends | None


def zero_rates(rate: Any, t: np.ndarray) -> np.ndarray:
    """A number or a `Curve` at the times `t`, in NumPy so that nothing compiles."""
    if not isinstance(rate, Curve):
        return np.full(t.shape, float(rate))
    return _interpolated(np.asarray(rate.times), np.asarray(rate.zero_rates), t)


def _interpolated(times: np.ndarray, rates: np.ndarray, t: np.ndarray) -> np.ndarray:
    inside = np.clip(t, times[0], times[-1])
    return np.interp(inside, times, times * rates) / inside


def _forwards(
    given: Given, t: np.ndarray, rate: Any, dividend: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`Market.forward` in NumPy, and the part of it in escrow. The rates are functions of time."""
    growth = np.exp((rate(t) - dividend(t)) * t)
    if given.cash is None:
        return given.spot * growth, np.zeros(t.shape)
    dates, amounts = np.asarray(given.cash.times), np.asarray(given.cash.amounts)
    is_paid = dates <= t[:, None] + SAME_DATE
    if not given.cash._is_escrowed:
        paid = is_paid @ (amounts * np.exp((dividend(dates) - rate(dates)) * dates))
        return np.maximum(given.spot - paid, 1e-9 * given.spot) * growth, np.zeros(t.shape)
    values = amounts * np.exp(-rate(dates) * dates)
    held = ~is_paid @ values * np.exp(rate(t) * t)
    return (given.spot - values.sum()) * growth + held, held


def forwards(market: Market, t: np.ndarray) -> np.ndarray:
    given = Given(float(market.spot), market.rate, market.dividend, market.cash_dividends)
    return _forwards(
        given, t, lambda t: zero_rates(given.rate, t), lambda t: zero_rates(given.dividend, t)
    )[0]


def find_market(fields: Fields, given: Given, notes: Notes) -> Market:
    spot, rate, dividend, cash = given
    stated = Market(
        spot,
        0.0 if rate is None else rate,
        0.0 if dividend is None else dividend,
        cash_dividends=cash,
    )
    check_curves(stated)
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
    has_rate = r is not None
    r = implied_rates(times, pairs) if r is None else r
    discounts = np.exp(-times * (0 if r is None else r))
    found = column("forward")
    if q is None or not has_rate:
        implied = [implied_forward(x, D) for x, D in zip(pairs, discounts, strict=True)]
        found = np.where(found > 0, found, implied)
    found = np.where(found > 0, found, np.nan)
    growth = filled(np.log(found / spot) / times)
    if growth is not None and cash is not None:
        interest = np.zeros(times.size) if r is None else r
        for _ in range(12):
            now = growth
            model, held = _forwards(
                given,
                times,
                lambda t: (
                    _interpolated(times, interest, t) if rate is None else zero_rates(rate, t)
                ),
                lambda t, now=now: _interpolated(times, interest - now, t),
            )
            change = filled(np.log(np.maximum(found - held, 1e-9) / (model - held)) / times)
            growth = now + (0 if change is None else change)
    if growth is not None and q is not None and not has_rate:
        r = q + growth
    if r is None:
        notes.doubts.append(
            "The interest rate is neither stated nor implied by the quotes, so it is taken as 0. "
            "Give rate=."
        )
        r = np.zeros(times.size)
    elif not has_rate:
        notes.assumed.append(f"Put-call parity gives the rate: {r[-1]:.2%} to the last expiry.")
    if growth is not None and dividend is None:
        q = r - growth
        notes.assumed.append(f"The forwards give the yield: {q[-1]:.2%} to the last expiry.")
    elif q is None:
        text = "No strike has both a call and a put to imply a forward, so the yield is taken as 0."
        is_doubtful = "price" in fields and cash is None
        (notes.doubts if is_doubtful else notes.assumed).append(f"{text} Give dividend=.")

    def curve(values: np.ndarray | None) -> Any:
        if values is None:
            return 0.0
        return values[0] if np.ptp(values) == 0 else Curve(times, values)

    # A spot from another moment than the quotes gives large yields over a few days, and rightly.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*typed in percent")
        rates = curve(r) if rate is None else rate, curve(q) if dividend is None else dividend
        return Market(spot, *rates, cash_dividends=cash)
