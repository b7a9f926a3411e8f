"""The figure of `jaxquant compare`."""

from pathlib import Path

import numpy as np

import jaxquant as jq

from .study import DOWN_BARRIERS, GLOBAL_FLOORS, UP_BARRIERS, Result


def save_figure(path: Path, quotes: jq.Quotes, results: dict[str, Result]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    smile, *others = figure.subplots(2, 2).flat
    maturities = np.asarray(quotes.maturity)
    nearest = maturities[np.abs(maturities - 3).argmin()]
    shown = np.flatnonzero(maturities == nearest)
    shown = shown[np.argsort(np.asarray(quotes.strike)[shown])]
    moneyness = np.asarray(quotes.strike)[shown] / float(quotes.market.spot)
    panels = [
        ("up-and-out", UP_BARRIERS, "Up-and-out call", "Barrier / spot"),
        ("down-and-in", DOWN_BARRIERS, "Down-and-in call", "Barrier / spot"),
        ("cliquet", GLOBAL_FLOORS, "Cliquet, half-yearly returns in [-3%, 5%]", "Global floor"),
    ]
    for i, (name, result) in enumerate(results.items()):
        style = {"color": f"C{i}", "linestyle": "--" if "-" in name else "-"}
        vols = np.asarray(quotes.implied_vol + result.fit.vol_errors)
        smile.plot(moneyness, 100 * vols[shown], label=name, **style)
        for axes, (key, x, _, _) in zip(others, panels, strict=True):
            value, error = map(np.asarray, result.exotics[key])
            axes.plot(x, value, **style)
            axes.fill_between(
                x, value - 2 * error, value + 2 * error, color=f"C{i}", alpha=0.2, lw=0
            )
    smile.plot(moneyness, 100 * np.asarray(quotes.implied_vol)[shown], "k.", label="Market")
    smile.set(title=f"Vanillas at {nearest:.2f} years", xlabel="Strike / spot")
    smile.set_ylabel("Implied volatility (%)")
    for axes, (_, _, title, label) in zip(others, panels, strict=True):
        axes.set(title=title, xlabel=label, ylabel="Price, ± 2 standard errors")
    for axes in (smile, *others):
        axes.grid(alpha=0.3)
    figure.suptitle("Seven models fitted to the same vanillas, and their three-year exotics")
    figure.legend(loc="outside lower center", ncols=8, frameon=False)
    figure.savefig(path, dpi=130)
