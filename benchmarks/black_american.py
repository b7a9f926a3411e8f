"""Americans under Black-Scholes, against QuantLib's fixed-point engine."""

from typing import Any

import numpy as np
import QuantLib as ql

import jaxquant as jq

from .harness import agree, race, timed
from .quantlib import TODAY, black_process, fresh_value

COUNT, SPOT = 200, 100.0
# The volatility, the rate and the yield. A yield a little above the rate is the hardest for a put.
MARKETS = (0.25, 0.05, 0.02), (0.3, 0.04, 0.05)


def _theirs(book: jq.American, process: Any, scheme: Any) -> list[Any]:
    options, engine = [], ql.QdFpAmericanEngine(process, scheme)
    for strike, maturity, sign in np.transpose([book.strike, book.maturity, book.is_call]):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, strike)
        options.append(
            ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(365 * maturity)))
        )
        options[-1].setPricingEngine(engine)
    return options


def _race(book: jq.American, sigma: float, rate: float, dividend: float) -> None:
    model, market = jq.BlackScholes(sigma), jq.Market(SPOT, rate, dividend)
    process, engine = black_process(SPOT, sigma, rate, dividend), ql.QdFpAmericanEngine
    first, found = timed(lambda: jq.price(model, book, market)), jq.price(model, book, market)
    truth = [x.NPV() for x in _theirs(book, process, engine.highPrecisionScheme())]
    agree("The prices", found, truth, 1e-6 * SPOT)
    options, work = _theirs(book, process, engine.accurateScheme()), {"jaxquant": COUNT}
    race(
        f"{COUNT} Americans at r = {rate:g} and q = {dividend:g}, for each",
        lambda: jq.price(model, book, market),
        {"QdFp, accurate scheme": (lambda: [fresh_value(x) for x in options], 2)},
        work=work | {"QdFp, accurate scheme": COUNT},
        first=first,
    )
    print(f"  largest error {np.abs(found - np.array(truth)).max() / SPOT:.0e} of the spot")
    race(
        "Their implied volatilities, for each",
        lambda: jq.implied_vol(found, book, market),
        {},
        work=work,
    )


def prices() -> None:
    random = np.random.default_rng(0)
    days = random.integers(7, 1100, COUNT)
    book = jq.American(random.uniform(70, 130, COUNT), days / 365, random.random(COUNT) < 0.3)
    for market in MARKETS:
        _race(book, *market)
