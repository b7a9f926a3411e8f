"""Forwards and discount factors from put-call parity, C - P = D (F - K)."""

from typing import NamedTuple

import numpy as np

from .fields import Fields

_MOST_PAIRS = 100
# The forwards that the strikes of an expiry imply must typically agree this closely.
_COIN_SCATTER = 0.005


class Pairs(NamedTuple):
    """The strikes of one expiry that have a call and a put, nearest the money first."""

    strike: np.ndarray
    difference: np.ndarray
    spread: np.ndarray


def by_expiry(maturity: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(maturity, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(maturity[order])) + 1)


def pair(fields: Fields, rows: np.ndarray, most: int | None = _MOST_PAIRS) -> Pairs | None:
    if "price" not in fields:
        return None
    strike, price = fields["strike"], fields["price"]
    calls, puts = (rows[fields["sign"][rows] == side] for side in (1, -1))
    both, i, j = np.intersect1d(strike[calls], strike[puts], return_indices=True)
    if not both.size:
        return None
    calls, puts = calls[i], puts[j]
    spread = np.ones(both.size)
    if "bid" in fields:
        spread = np.hypot(*(fields["ask"][x] - fields["bid"][x] for x in (calls, puts)))
        spread = np.maximum(spread, max(np.median(spread) / 2, 1e-12))
    difference = price[calls] - price[puts]
    nearest = np.argsort(np.abs(difference), kind="stable")[:most]
    return Pairs(both[nearest], difference[nearest], spread[nearest])


def _weights(residual: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, float]:
    """Tukey's biweights over the squared spreads, and the scale of the residuals in spreads."""
    z = residual / pairs.spread
    scale = max(1.4826 * float(np.median(np.abs(z))), 1e-12)
    return np.maximum(1 - (z / (4.685 * scale)) ** 2, 0) ** 2 / pairs.spread**2, scale


def _discount(pairs: Pairs) -> tuple[float, float]:
    """The discount factor and its standard error, from a start at Siegel's repeated median."""
    K, y, _ = pairs
    apart = ~np.eye(K.size, dtype=bool)
    slopes = ((y - y[:, None])[apart] / (K - K[:, None])[apart]).reshape(K.size, -1)
    slope, error = np.median(np.median(slopes, axis=1)), np.inf
    level = np.median(y - slope * K)
    for _ in range(5):
        w, scale = _weights(y - level - slope * K, pairs)
        if np.count_nonzero(w) < 2:
            break
        centred = K - np.average(K, weights=w)
        slope = (w * centred) @ y / (w @ centred**2)
        level, error = np.average(y - slope * K, weights=w), scale / np.sqrt(w @ centred**2)
    return float(-slope), float(error)


def implied_rates(times: np.ndarray, pairs: list[Pairs | None]) -> np.ndarray | None:
    """A zero rate for each expiry, or None if the quotes do not determine any.

    Days from expiry the slope says little about the rate, so it comes from the other expiries.
    """
    rates, errors = np.zeros(times.size), np.full(times.size, np.inf)
    for i, found in enumerate(pairs):
        if found is not None and found.strike.size >= 3:
            discount, error = _discount(found)
            if discount > 0 and abs(np.log(discount)) < 0.5 * times[i]:
                rates[i], errors[i] = -np.log(discount) / times[i], error / discount / times[i]
    for limit in (0.002, 0.02):
        if (good := errors < limit).any():
            return np.interp(times, times[good], rates[good])
    return None


def implied_forward(pairs: Pairs | None, discount: float) -> float:
    if pairs is None:
        return np.nan
    near = Pairs(*(x[:20] for x in pairs))
    forwards = near.strike + near.difference / discount
    return float(np.average(forwards, weights=_weights(forwards - np.median(forwards), near)[0]))


def from_coins(fields: Fields, discount: np.ndarray) -> Fields:
    """Prices in coins, which are fractions of the discounted forward, in the currency of the strike.

    Parity is then c - p = 1 - K/F. Where it leaves an expiry's forward in doubt, the stated one is
    used, moved as far as those of the other expiries were: it may be from another moment.
    """
    forward, groups = fields["coin_forward"].copy(), by_expiry(fields["maturity"])
    ratios = np.full(len(groups), np.nan)
    for i, rows in enumerate(groups):
        forward[rows] = np.nanmedian(forward[rows])
        if (pairs := pair(fields, rows)) is not None and pairs.strike.size >= 3:
            each = pairs.strike / (1 - pairs.difference)
            found = implied_forward(Pairs(each, np.zeros_like(each), pairs.spread), 1.0)
            if np.median(np.abs(each[:20] / found - 1)) < _COIN_SCATTER:
                ratios[i] = found / forward[rows[0]]
    usual = np.nanmedian(ratios) if np.isfinite(ratios).any() else 1.0
    for rows, ratio in zip(groups, ratios, strict=True):
        forward[rows] *= usual if np.isnan(ratio) else ratio
    prices = {
        name: fields[name] * forward * discount
        for name in ("bid", "ask", "price")
        if name in fields
    }
    return fields | prices | {"forward": forward}
