"""The models and contracts of Schoutens, Simons and Tistaert (2004)."""

from typing import Any

import numpy as np

import jaxquant as jq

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


def exotics(spot: float) -> dict[str, Any]:
    """Three-year contracts with daily dates, struck at the spot."""
    daily: dict[str, Any] = {"maturity": MATURITY, "observations": DATES}
    up: dict[str, Any] = {"barrier": spot * UP_BARRIERS, "direction": "up"}
    down: dict[str, Any] = {"barrier": spot * DOWN_BARRIERS, "direction": "down"}
    return {
        "up-and-out": jq.Barrier(strike=spot, knock="out", **up, **daily),
        "down-and-in": jq.Barrier(strike=spot, knock="in", **down, **daily),
        "one-touch": jq.OneTouch(**up, **daily),
        "lookback": jq.Lookback(MATURITY, DATES),
        "cliquet": jq.Cliquet(MATURITY, 6, -0.03, 0.05, global_floor=GLOBAL_FLOORS),
    }
