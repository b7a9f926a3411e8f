"""Work on many quotes: implied volatilities, a whole chain, and a year of surfaces."""

import datetime
import tempfile
from pathlib import Path

import numpy as np
import QuantLib as ql

import jaxquant as jq

from . import quantlib
from .harness import agree, duration, race, timed
from .heston import FITTED, START, surface

CHAIN = Path(__file__).parents[2] / "shared/data/quotes/cboe_new_spx_2022-02-05.csv"


def implied_vols() -> None:
    rng, count = np.random.default_rng(0), {"jaxquant": 1_000_000, "QuantLib": 100_000}
    t, vols, moves = rng.uniform([0.02, 0.1, -2], [3, 0.6, 2], (count["jaxquant"], 3)).T
    strikes = 100 * np.exp(moves * vols * t**0.5)
    quotes = jq.Quotes.from_vols(strikes, t, vols, jq.Market(100), strikes > 100)
    rows = np.c_[strikes, quotes.price, t][: count["QuantLib"]].tolist()

    def ours() -> np.ndarray:
        return jq.implied_vol(quotes.price, quotes.options, quotes.market)

    def theirs() -> list[float]:
        invert, call, put = ql.blackFormulaImpliedStdDev, ql.Option.Call, ql.Option.Put
        return [
            invert(call if k > 100 else put, k, 100.0, p, 1.0, 0.0, 0.3 * t**0.5, 1e-12) / t**0.5
            for k, p, t in rows
        ]

    race("A million implied volatilities, for each", ours, {"QuantLib": (theirs, 0)}, 3, work=count)
    agree("Volatilities", ours()[: len(rows)], theirs(), 1e-9)


def _write_chain(path: Path) -> Path:
    """A chain of the same layout and size as CBOE's, from a Heston model."""
    days, strikes = np.meshgrid(np.arange(7, 841, 21), np.arange(3200, 5800, 10), indexing="ij")
    options = jq.European(strikes[..., None], days[..., None] / 365, [True, False])
    prices = np.asarray(jq.price(jq.Heston(*FITTED), options, jq.Market(4500, 0.01, 0.015)))
    lines = [
        "S&P 500 INDEX,Last: 4500",
        '"Date: February 4, 2022"',
        "Expiration Date,Bid,Ask,Strike,Bid,Ask",
    ]
    for day, strike, pair in zip(days.flat, strikes.flat, prices.reshape(-1, 2), strict=True):
        call, put = (f"{max(p - 0.1, 0):.2f},{p + 0.1:.2f}" for p in pair)
        expiry = datetime.date(2022, 2, 4) + datetime.timedelta(int(day))
        lines.append(f"{expiry:%a %b %d %Y},{call},{strike},{put}")
    path.write_text("\n".join(lines))
    return path


def chain() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = CHAIN if CHAIN.exists() else _write_chain(Path(folder) / "simulated.csv")

        def ours() -> jq.Fit:
            return jq.calibrate(jq.Heston(*START), jq.read_quotes(path), objective="price")

        compiling = timed(ours)
        quotes, reading = jq.read_quotes(path), timed(lambda: jq.read_quotes(path))
        fit, found = quantlib.heston_fitter(quotes), []
        title = f"{path.name} from file to fit: {len(quotes):,} quotes"
        peers = {"QuantLib, the fit alone": (lambda: found.append(fit(START)[1]), 0)}
        race(title, ours, peers, rounds=1, first=compiling)
        print(f"  {'of which reading':24}{duration(reading)}")
        # QuantLib's 64 nodes are not enough for options that expire within days.
        agree("Fits", ours().rmse, found[0], 0.02 * found[0])


def year() -> None:
    """The EURO STOXX surface, with its level, skew and term structure on a random walk."""
    base, days = surface(), {"jaxquant": 252, "QuantLib": 21}
    k, t = np.log(base.strike / base.market.spot), np.asarray(base.maturity)
    walk = np.random.default_rng(0).normal(0, 0.005, (days["jaxquant"], 3)).cumsum(0)
    history = [
        jq.Quotes.from_vols(
            base.strike, t, base.implied_vol * np.exp(a + b * k + c / (1 + t)), base.market
        )
        for a, b, c in walk
    ]
    fitters = [quantlib.heston_fitter(quotes) for quotes in history[: days["QuantLib"]]]

    def ours() -> list[jq.Fit]:
        return jq.calibrate_history(jq.Heston(*START), history, objective="price")

    def theirs() -> list[float]:
        fits = [(START, 0.0)]
        for fit in fitters:
            fits.append(fit(fits[-1][0]))
        return [rmse for _, rmse in fits[1:]]

    title = "A year of daily Heston fits from warm starts, for each day"
    race(title, ours, {"QuantLib": (theirs, 0)}, rounds=2, work=days)
    agree("Fits", [fit.rmse for fit in ours()[: len(fitters)]], theirs(), 1e-3)
