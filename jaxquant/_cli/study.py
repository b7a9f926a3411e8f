"""The study of Schoutens, Simons and Tistaert (2004)."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np

import jaxquant as jq

from .._core.threads import map_on_cores
from .._models.one_of import OneOf
from .._risk.compare import naming_errors, tracked

MATURITY = 3.0
DATES = 750
UP_BARRIERS = np.linspace(1.05, 1.5, 10)
DOWN_BARRIERS = np.linspace(0.5, 0.95, 10)
GLOBAL_FLOORS = np.linspace(-0.05, 0.1, 7)


def starting_models(volatility: float) -> dict[str, Any]:
    models: dict[str, Any] = {
        model.__name__: model.initial_guess(volatility) for model in (jq.Heston, jq.Bates, jq.BNS)
    }
    clocks = {"CIR": jq.CIRClock(1.2, 0.8, 1.5), "OU": jq.GammaOUClock(1.5, 0.5, 0.8)}
    for levy_name, levy in {"VG": jq.VarianceGamma, "NIG": jq.NIG}.items():
        for clock_name, clock in clocks.items():
            start = levy.initial_guess(volatility)
            models[f"{levy_name}-{clock_name}"] = jq.TimeChanged(start, clock)
    return models


def exotics(spot: float, maturity: float = MATURITY) -> dict[str, Any]:
    """Three-year contracts with daily dates, struck at the spot."""
    daily: dict[str, Any] = {"maturity": maturity, "observations": DATES}
    up: dict[str, Any] = {"barrier": spot * UP_BARRIERS, "direction": "up"}
    down: dict[str, Any] = {"barrier": spot * DOWN_BARRIERS, "direction": "down"}
    return {
        "up-and-out": jq.Barrier(strike=spot, knock="out", **up, **daily),
        "down-and-in": jq.Barrier(strike=spot, knock="in", **down, **daily),
        "one-touch": jq.OneTouch(**up, **daily),
        "lookback": jq.Lookback(maturity, DATES),
        "cliquet": jq.Cliquet(maturity, 6, -0.03, 0.05, global_floor=GLOBAL_FLOORS),
    }


def run(starts: dict[str, Any], quotes: jq.Quotes, method: jq.MonteCarlo) -> jq.Comparison:
    """What `jq.compare` gives for the exotics, from one compiled simulation for all the models."""
    spot = float(quotes.market.spot)

    def compile_simulation() -> None:
        """While the models are fitted. In so short a life all dates are one, so little is run."""
        model, products = OneOf(tuple(starts.values()), np.asarray(0)), exotics(spot, 1e-12)
        jq.price(model, list(products.values()), quotes.market, method)

    def fit(name: str) -> jq.Fit:
        with naming_errors(name):
            return jq.calibrate(starts[name], quotes, objective="price")

    jobs = [compile_simulation, *(functools.partial(fit, name) for name in starts)]
    _, *fits = tracked(map_on_cores(lambda job: job(), jobs), len(jobs))
    models = tuple(each.model for each in fits)
    shared = {
        name: eqx.tree_at(lambda fit: fit.model, fits[i], OneOf(models, np.asarray(i)))
        for i, name in enumerate(starts)
    }
    found = jq.compare(shared, exotics(spot), quotes, method, greeks=(), progress=True)
    return dataclasses.replace(found, fits=dict(zip(starts, fits, strict=True)))
