"""The market of a set of quotes: from keywords, else from columns, else from put-call parity."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._market.curve import SAME_DATE, Curve
from ..._market.dividends import Dividends
from ..._market.market import Market, check_curves
from .fields import Fields
from .notes import Notes
from .parity import by_expiry, implied_forward, implied_rates, pair

_ROUNDS = 12
_ZeroRates = Callable[[np.ndarray], np.ndarray]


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


def discounts(rate: Any, t: np.ndarray) -> np.ndarray:
    return np.exp(-zero_rates(rate, t) * t)


def _interpolated(times: np.ndarray, rates: np.ndarray, t: np.ndarray) -> np.ndarray:
    inside = np.clip(t, times[0], times[-1])
    return np.interp(inside, times, times * rates) / inside


def _forwards(
    given: Given, t: np.ndarray, rate: _ZeroRates, dividend: _ZeroRates
) -> tuple[np.ndarray, np.ndarray]:
    """`Market.forward` in NumPy, and the part of it in escrow."""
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
    rates = partial(zero_rates, given.rate), partial(zero_rates, given.dividend)
    return _forwards(given, t, *rates)[0]


def find_market(fields: Fields, given: Given, notes: Notes) -> Market:
    """Here r and q hold a zero rate for each expiry, or are None while nothing has given them."""
    spot, rate, dividend, cash = given
    # Making a market checks what the caller gave.
    stated = (0.0 if x is None else x for x in (rate, dividend))
    check_curves(Market(spot, *stated, cash_dividends=cash))
    groups = by_expiry(fields["maturity"])
    times = np.array([fields["maturity"][rows[0]] for rows in groups])
    pairs = [pair(fields, rows) for rows in groups]

    def column(name: str) -> np.ndarray:
        """The median at each expiry, or NaN."""
        values = fields.get(name, np.full(fields["strike"].size, np.nan))
        known = (values[rows][np.isfinite(values[rows])] for rows in groups)
        return np.array([np.median(x) if x.size else np.nan for x in known])

    r = _filled(times, column("rate")) if rate is None else zero_rates(rate, times)
    q = _filled(times, column("dividend")) if dividend is None else zero_rates(dividend, times)
    has_rate = r is not None
    r = implied_rates(times, pairs) if r is None else r
    interest = np.zeros(times.size) if r is None else r
    forward = column("forward")
    if q is None or not has_rate:
        implied = [*map(implied_forward, pairs, np.exp(-times * interest))]
        forward = np.where(forward > 0, forward, implied)
    growth = _growth(given, times, np.where(forward > 0, forward, np.nan), interest)
    if growth is not None and q is not None and not has_rate:
        r = q + growth
    if r is None:
        notes.doubts.append(
            "The interest rate is neither stated nor implied by the quotes, so it is taken as 0. "
            "Give rate=."
        )
        r = interest
    elif not has_rate:
        notes.assumed.append(f"Put-call parity gives the rate: {r[-1]:.2%} to the last expiry.")
    if growth is not None and dividend is None:
        q = r - growth
        notes.assumed.append(f"The forwards give the yield: {q[-1]:.2%} to the last expiry.")
    elif q is None:
        text = "No strike has both a call and a put to imply a forward, so the yield is taken as 0."
        is_doubtful = "price" in fields and cash is None
        (notes.doubts if is_doubtful else notes.assumed).append(f"{text} Give dividend=.")
        q = np.zeros(times.size)

    # Nobody typed these rates, and `check_credibility` judges them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*typed in percent")
        rate = _flat_or_curve(times, r) if rate is None else rate
        dividend = _flat_or_curve(times, q) if dividend is None else dividend
        return Market(spot, rate, dividend, cash_dividends=cash)


def _filled(times: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """With each NaN interpolated from the other expiries, or None if all are NaN."""
    known = np.isfinite(values)
    return np.interp(times, times[known], values[known]) if known.any() else None


def _flat_or_curve(times: np.ndarray, rates: np.ndarray) -> float | Curve:
    return rates[0] if np.ptp(rates) == 0 else Curve(times, rates)


def _growth(
    given: Given, times: np.ndarray, forward: np.ndarray, r: np.ndarray
) -> np.ndarray | None:
    """The r - q to each expiry that gives its forward, or None if no forward is known."""
    growth = _filled(times, np.log(forward / given.spot) / times)
    if growth is None or given.cash is None:
        return growth
    rate = (
        partial(_interpolated, times, r) if given.rate is None else partial(zero_rates, given.rate)
    )
    # What cash dividends take from a forward may depend on the yield, so the two are iterated.
    for _ in range(_ROUNDS):
        model, held = _forwards(given, times, rate, partial(_interpolated, times, r - growth))
        change = _filled(times, np.log(np.maximum(forward - held, 1e-9) / (model - held)) / times)
        growth = growth + (0 if change is None else change)
    return growth
