"""European prices from an American chain.

Each option's premium for early exercise is that under Black-Scholes, at the volatility that reprices
it, with the rate and the yield flat to its expiry. The premiums depend on the forward, which parity
gives only once they are removed, so the two are found together.
"""

from typing import Any

import numpy as np

from ..._analytics.exercise_premium import american_and_european
from ..._market.market import Market
from .carry import Given, discounts, find_market, forwards, zero_rates
from .fields import Fields
from .notes import Notes
from .parity import by_expiry, pair

# So many strikes of each expiry, nearest the money, give its forward.
_STRIKES = 8
_MOST_ROUNDS, _MOST_STEPS = 12, 30


def _flat_terms(market: Market, T: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The spot, the rate and the yield that each option sees."""
    spot, r, q = float(market.spot), zero_rates(market.rate, T), zero_rates(market.dividend, T)
    # A steep yield over the first days is a spot from another moment, and no reason to exercise.
    first = np.asarray(getattr(market.dividend, "times", [np.inf]))[:1]
    gap = (first * zero_rates(market.dividend, first)).item() if first[0] < 8 / 365 else 0.0
    if abs(gap) > 0.1 * first[0]:
        return spot * np.exp(-gap), r, q - gap / T
    return spot, r, q


def premiums(fields: Fields, market: Market, start: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Each option's premium and its volatility, which are NaN if no volatility gives its price.

    The search is by secants within a bracket, from the volatilities `start` or else from Black's.
    """
    from scipy.special import ndtr

    K, T, sign, price = (fields[x] for x in ("strike", "maturity", "sign", "price"))
    (spot, r, q), F = _flat_terms(market, T), forwards(market, T)
    unit = np.exp(-r * T) * np.sqrt(F * K * T / (2 * np.pi))

    def black(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s = sigma * np.sqrt(T)
        d = np.log(F / K) / s
        value = sign * (F * ndtr(sign * (d + s / 2)) - K * ndtr(sign * (d - s / 2)))
        return np.exp(-r * T) * value, unit * np.exp(-(d * d + s * s / 4) / 2)

    low, high = np.full(K.size, 1e-3), np.full(K.size, 10.0)
    if start is None:  # Black's volatility is at or above the American's.
        least, start = low, high
        for _ in range(24):
            middle = np.sqrt(least * start)
            least, start = np.where(black(middle)[0] < price, [middle, start], [least, middle])
    sigma, premium = np.nan_to_num(start, nan=0.3), np.full(K.size, np.nan)
    last, last_miss = np.full((2, K.size), np.nan)
    is_open = price > np.maximum(sign * (spot - K), 0) + 1e-9 * spot
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            break
        american, european = np.full((2, K.size), np.nan)
        terms = [x[is_open] for x in (sigma, K, T, sign, r, q)]
        american[is_open], european[is_open] = american_and_european(
            *terms, spot=spot, cash=market.cash_dividends
        )
        miss, vega = american - price, black(sigma)[1]
        low, high = np.where(miss < 0, sigma, low), np.where(miss > 0, sigma, high)
        with np.errstate(all="ignore"):
            slope = np.where(np.isnan(last), vega, (miss - last_miss) / (sigma - last))
            trial = sigma - miss / slope
        # The premium changes far more slowly than the price, so it is settled sooner.
        is_done = is_open & (np.abs(miss) < 1e-3 * sigma * vega + 1e-12 * spot)
        premium[is_done] = np.maximum(american - european, 0.0)[is_done]
        is_open &= ~is_done & np.isfinite(miss) & (high > 1.0001 * low)
        last, last_miss = sigma, miss
        trial = np.where(
            (trial > low) & (trial < high), trial, np.sqrt(low * np.minimum(high, 4 * low + 1))
        )
        sigma = np.where(is_open, trial, sigma)
    premium = np.where(fields["is_american"] > 0, premium, 0.0)
    return premium, np.where(np.isnan(premium), np.nan, sigma)


def without_premiums(fields: Fields, premium: np.ndarray) -> Fields:
    """The originals stay, under "american_price" and so on."""
    sides = [x for x in ("price", "bid", "ask") if x in fields]
    european = {x: np.maximum(fields[x] - premium, 0.0) for x in sides}
    return fields | european | {f"american_{x}": fields[x] for x in sides}


def american_market(fields: Fields, given: Given, notes: Notes) -> Market:
    """The market in which calls and puts, less their premiums, keep parity."""
    if given.rate is None and "rate" not in fields:
        rough = find_market(fields, given._replace(dividend=None), Notes())
        last = zero_rates(rough.rate, fields["maturity"][-1:])[0]
        notes.doubts.append(
            f"Put-call parity does not give the rate for American options. Its {last:.2%} is used, "
            "which is too low if puts are worth exercising, and so are the forwards. Give rate=."
        )
        given = given._replace(rate=rough.rate)
    is_near = np.zeros(fields["strike"].size, bool)
    for rows in by_expiry(fields["maturity"]):
        if (pairs := pair(fields, rows)) is not None:
            is_near[rows] = np.isin(fields["strike"][rows], pairs.strike[:_STRIKES])
    if given.dividend is not None or not is_near.any():
        return find_market(fields, given, notes)
    near = {name: x[is_near] for name, x in fields.items()}
    premium, sigma, last = np.zeros(is_near.sum()), None, None

    def market_after(premium: np.ndarray, notes: Notes) -> Market:
        usable = np.isfinite(premium)
        european = {name: x[usable] for name, x in without_premiums(near, premium).items()}
        return find_market(european if usable.any() else near, given, notes)

    _, expiry = np.unique(near["maturity"], return_inverse=True)
    for _ in range(_MOST_ROUNDS):
        new, sigma = premiums(near, market_after(premium, Notes()), sigma)
        change = np.nan_to_num(new - np.nan_to_num(premium))
        if np.abs(change).max() < 2e-5 * given.spot:
            return market_after(new, notes)
        # Anderson's acceleration, for each expiry. A plain round only halves the error.
        premium = new
        if last is not None:
            last_new, last_change = last
            turn = change - last_change
            weight = np.bincount(expiry, change * turn) / (np.bincount(expiry, turn**2) + 1e-30)
            premium = new - np.clip(weight[expiry], -3, 0.5) * np.nan_to_num(new - last_new)
        last = new, change
    notes.doubts.append(
        "The forwards of this American chain did not settle. Check rate= and spot=."
    )
    return market_after(premium, notes)


def looks_american(fields: Fields, market: Market) -> bool:
    """Whether options deep in the money are dearer than parity allows, and none is below its payoff."""
    too_dear = below_payoff = deep = 0
    spot = float(market.spot)
    for rows in by_expiry(fields["maturity"]):
        if (pairs := pair(fields, rows, None)) is None or pairs.strike.size < 5:
            continue
        K, T, price = fields["strike"][rows], fields["maturity"][rows[:1]], fields["price"][rows]
        parity = discounts(market.rate, T) * (forwards(market, T) - pairs.strike)
        excess = (pairs.difference - parity) * np.sign(spot - pairs.strike)
        slack = (pairs.spread if "bid" in fields else 0.0) / 2 + 2e-4 * spot
        is_deep = np.abs(pairs.strike / spot - 1) > 0.04
        too_dear += np.sum(is_deep & (excess > slack))
        ask = fields["ask"][rows] if "ask" in fields else price
        below_payoff += np.sum(ask < fields["sign"][rows] * (spot - K) - 3e-3 * spot)
        deep += is_deep.sum()
    return bool(too_dear >= max(3, deep / 20) and below_payoff <= too_dear / 20)
