"""How closely surfaces and models follow real quotes, and the hybrids' transforms their dynamics."""

import warnings
from pathlib import Path

import numpy as np

import jaxquant as jq
from tests.helpers import build, read_jsonl

FOLDER = Path(__file__).parents[2] / "shared/data/quotes"
BEFORE_THE_OPEN, BITCOIN = "cboe_2019_spx_2019-05-13.dat", "deribit_btc_2024-03-12.csv"
CHAINS = "cboe_old_spx_2011-01-24.csv", BEFORE_THE_OPEN, "cboe_new_spx_2022-02-05.csv", BITCOIN


def _read(name: str) -> jq.Quotes | None:
    if not (FOLDER / name).exists():
        print(f"\n{name} is not in ../shared/data/quotes, so its figures are left out")
        return None
    with warnings.catch_warnings(action="ignore"):
        return jq.read_quotes(FOLDER / name)


def _show_surfaces(name: str, quotes: jq.Quotes) -> None:
    print(f"\n{name}: {jq.arbitrage(quotes)}")
    for method in "spline", "essvi":
        surface = jq.smooth(quotes, method=method)
        errors = np.abs(surface.implied_vol(quotes.strike, quotes.maturity) - quotes.implied_vol)
        median, high, largest = 100 * np.quantile(errors, [0.5, 0.9, 1])
        line = f"  {method:8}median {median:.2g}, 90th percentile {high:.2g}, largest {largest:.2g}"
        if quotes.bid is not None:
            prices = surface.price(quotes.strike, quotes.maturity, quotes.is_call)
            line += (
                f", {np.mean((quotes.bid <= prices) & (prices <= quotes.ask)):.1%} in the spread"
            )
        print(line, flush=True)


def smoothing() -> None:
    print("\nErrors of the smoothed surfaces, in volatility points")
    _show_surfaces("EURO STOXX 50", jq.datasets.eurostoxx50())
    for name in CHAINS:
        if (quotes := _read(name)) is not None:
            _show_surfaces(name, quotes)


def chains() -> None:
    """Two awkward chains: one with token quotes and far wings, and one with a stale spot."""
    if (quotes := _read(BITCOIN)) is not None:
        bid, ask = (
            jq.implied_vol(x, quotes.options, quotes.market) for x in (quotes.bid, quotes.ask)
        )
        is_tight = np.asarray(ask - bid <= 0.3)
        k = np.log(quotes.strike / quotes.market.forward(quotes.maturity))
        is_near = np.abs(k) <= 2 * np.asarray(quotes.implied_vol) * np.sqrt(quotes.maturity)
        print(f"\n{BITCOIN}: the RMSE of a Heston fit, in volatility points")
        for name, kept in {
            "All": quotes,
            "Spreads up to 30 points": quotes[is_tight],
            "And within two deviations": quotes[is_tight & is_near],
        }.items():
            fit = jq.calibrate(jq.Heston, kept)
            print(f"  {name:28}{len(kept):4} quotes{100 * fit.vol_rmse:6.1f}", flush=True)
    if (quotes := _read(BEFORE_THE_OPEN)) is not None:
        market, t = quotes.market, float(quotes.maturity.min())
        growth = float(market.forward(t) / market.spot)
        dividend = -np.log(growth * market.discount(t)) / t
        print(f"\n{BEFORE_THE_OPEN}: the spot is {market.spot:g}")
        print(f"  The forward {365 * t:.1f} days ahead is {growth - 1:.1%} from it")
        print(f"  The yield until then is {dividend:.0%}")


def hybrids() -> None:
    print("\nThe transform less the simulated model at the worst strike, in volatility points")
    for case in read_jsonl("european_thesis.jsonl"):
        if "rho_sr" in case["model"] and "mc_calls" in case:
            model, market = build(case["model"]), jq.Market(**case["market"])
            # Every case gets seven strikes, so that they share compiled code.
            strikes, true, error = (
                np.resize(case[x], 7) for x in ("strikes", "mc_calls", "mc_stderr")
            )
            options = jq.European(strikes, case["maturity"])
            prices = jq.price(model, options, market), true, true + error
            found, wanted, moved = (100 * jq.implied_vol(x, options, market) for x in prices)
            i = np.abs(found - wanted).argmax()
            name = f"{type(model).__name__}, sigma {model.sigma:g}, {case['maturity']:g} years"
            gap = f"{found[i] - wanted[i]:7.3f} ± {moved[i] - wanted[i]:.3f}"
            print(f"  {name:40}{model.approximation} {gap}", flush=True)

    print("\nFits to the prices of the EURO STOXX 50 surface")
    for cls in jq.Heston, jq.HestonCIR:
        print(jq.calibrate(cls, jq.datasets.eurostoxx50(), objective="price"), flush=True)
