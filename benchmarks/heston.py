"""Heston's model: a surface of prices, a calibration and a simulation."""

from typing import Any

import jax
import numpy as np
import pyfeng
import QuantLib as ql
from scipy.optimize import least_squares

import jaxquant as jq

from . import quantlib
from .harness import agree, race

FITTED = (0.0654, 0.6067, 0.0707, 0.2928, -0.7571)
# QE needs its costlier branch more often where sigma^2 > 3 kappa theta.
VOLATILE = (0.04, 1.5, 0.04, 0.6, -0.7)
START = (0.04, 1.0, 0.04, 0.5, -0.5)


def surface() -> jq.Quotes:
    """The EURO STOXX quotes, with maturities in the whole days that QuantLib needs."""
    quotes = jq.datasets.eurostoxx50()
    maturity = np.round(np.asarray(quotes.maturity) * 365) / 365
    return jq.Quotes.from_vols(quotes.strike, maturity, quotes.implied_vol, quotes.market)


def _pyfeng_prices(fields: Any, strike: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    v0, kappa, theta, sigma, rho = fields
    model = pyfeng.HestonCos(v0, vov=sigma, rho=rho, mr=kappa, theta=theta, intr=0.03)
    prices = np.empty_like(strike)
    for t in np.unique(maturity):
        prices[maturity == t] = model.price(strike[maturity == t], 2461.44, t)
    return prices


def prices() -> None:
    quotes, model = surface(), jq.Heston(*FITTED)
    strike, maturity = np.asarray(quotes.strike), np.asarray(quotes.maturity)
    peer = ql.HestonModel(quantlib.heston_process(model, quotes.market))
    engine = ql.AnalyticHestonEngine(peer, 32)
    options = [quantlib.call(k, t, engine) for k, t in zip(strike, maturity, strict=True)]
    peers = {
        "QuantLib, 32 nodes": (lambda: [quantlib.fresh_value(option) for option in options], 5),
        "PyFENG COS": (lambda: _pyfeng_prices(FITTED, strike, maturity), 0),
    }
    inputs = model, quotes.options, quotes.market
    compiled = jax.jit(jq.price)
    race("144 Heston prices, called directly", lambda: jq.price(*inputs), peers, 20, 20)
    race("144 Heston prices, under jax.jit", lambda: compiled(*inputs), peers, 20, 20)
    agree("Prices", jq.price(*inputs), peers["QuantLib, 32 nodes"][0](), 1e-8 * 2461.44)


def calibration() -> None:
    quotes, start = surface(), jq.Heston(*START)
    strike, maturity, price = map(np.asarray, (quotes.strike, quotes.maturity, quotes.price))
    fit = quantlib.heston_fitter(quotes)

    def by_quantlib() -> float:
        return fit(START)[1]

    def by_pyfeng() -> Any:
        bounds = [1e-4, 1e-3, 1e-4, 1e-3, -0.999], [1, 20, 1, 5, 0.999]
        return least_squares(
            lambda x: _pyfeng_prices(x, strike, maturity) - price, START, bounds=bounds
        ).x

    def ours() -> Any:
        return jq.calibrate(start, quotes, objective="price").rmse

    peers = {"QuantLib, 64 nodes": (by_quantlib, 20), "PyFENG with SciPy": (by_pyfeng, 0)}
    race("Heston calibration to 144 prices", ours, peers, 5, 3)
    agree("Fits", ours(), by_quantlib(), 1e-4)


def batch() -> None:
    quotes, rng = surface(), np.random.default_rng(0)
    rows = rng.uniform([0.01, 0.5, 0.01, 0.1, -0.9], [0.1, 4.0, 0.1, 1.5, 0.0], (400, 5))
    at_the_money = jq.European(quotes.market.spot, 1.0)
    for name, options in ("one option", at_the_money), ("144 options", quotes.options):

        def value(row: jax.Array, options: jq.European = options) -> jax.Array:
            return jq.price(jq.Heston(*row), options, quotes.market)

        one, many = jax.jit(value), jax.jit(jax.vmap(value))

        def loop(one: Any = one) -> list[jax.Array]:
            return [one(row) for row in rows]

        peers = {"a loop of jitted calls": (loop, 1.0)}
        race(f"vmap over 400 Heston models, {name}", lambda many=many: many(rows), peers)
        agree("Prices", many(rows), np.stack(loop()), 1e-9 * quotes.market.spot)


def simulation() -> None:
    for fields in FITTED, VOLATILE:
        _simulate(fields)


def _simulate(fields: tuple[float, ...]) -> None:
    model, market, option = jq.Heston(*fields), jq.Market(100, 0.03), jq.European(100, 1)
    paths = {"jaxquant": 131_072, "QuantLib": 8_192, "PyFENG": 32_768}
    method = jq.MonteCarlo(jax.random.key(0), paths["jaxquant"], steps_per_year=252)
    engine = ql.MCEuropeanHestonEngine(
        quantlib.heston_process(model, market),
        "pseudorandom",
        timeSteps=252,
        requiredSamples=paths["QuantLib"],
        seed=1,
    )
    peer = quantlib.call(100, 1, engine)
    v0, kappa, theta, sigma, rho = fields
    other = pyfeng.HestonMcAndersen2008(
        v0,
        sigma,
        rho,
        kappa,
        theta,
        n_path=paths["PyFENG"],
        dt=1 / 252,
        antithetic=False,
        intr=0.03,
    )
    race(
        f"Heston{fields} by QE with daily steps, for each path and step",
        lambda: jq.price(model, option, market, method),
        {
            "QuantLib": (lambda: quantlib.fresh_value(peer), 15),
            "PyFENG": (lambda: other.price(100, 100, 1.0), 2.5),
        },
        work={name: 252 * count for name, count in paths.items()},
    )
    value, error = jq.estimate(model, option, market, method)
    agree("Simulations", value, peer.NPV(), 4 * np.hypot(error, peer.errorEstimate()))
