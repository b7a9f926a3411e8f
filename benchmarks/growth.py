"""What ten times the work costs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxquant as jq

from .harness import duration, timed
from .heston import FITTED, START

MODEL, MARKET = jq.Heston(*FITTED), jq.Market(100, 0.03)


def _fit(factor: int) -> Callable[[], Any]:
    t, moves = (
        x.ravel() for x in np.meshgrid(np.linspace(0.2, 3, 8), np.linspace(-1, 1, 50 * factor))
    )
    options = jq.European(100 * np.exp(0.3 * moves * t**0.5), t)
    quotes = jq.Quotes.from_prices(
        options.strike, t, jq.price(MODEL, options, MARKET) + 0.01, MARKET
    )
    return lambda: jq.calibrate(jq.Heston(*START), quotes, objective="price")


def _simulation(paths: int, dates: int) -> Callable[[], Any]:
    option, method = (
        jq.Barrier(100, 1, 130, "up", "out", dates),
        jq.MonteCarlo(jax.random.key(0), paths),
    )
    return lambda: jq.price(MODEL, option, MARKET, method)


def tenfold() -> None:
    base = _simulation(32_768, 100)
    pairs = {
        "quotes in a fit": (_fit(1), _fit(10)),
        "paths": (base, _simulation(327_680, 100)),
        "steps": (base, _simulation(32_768, 1000)),
    }
    print("\nTen times the work, against the work itself")
    for name, runs in pairs.items():
        # The small job runs ten times over, so that both are exposed to the same noise.
        rounds = [(sum(timed(runs[0]) for _ in range(10)) / 10, timed(runs[1])) for _ in range(5)]
        small, large = map(min, zip(*rounds, strict=True))
        verdict = "ok" if large <= 11 * small else "SHORT"
        print(f"  {name:24}{duration(large)}{large / small:9.1f} x   10, within a tenth: {verdict}")
