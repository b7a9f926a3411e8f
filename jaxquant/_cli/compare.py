"""`jaxquant compare`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxquant as jq

from .._calibration.effort import fitting_once
from .._calibration.inputs import typical_volatility
from . import study
from .figure import save_figure
from .reading import read, with_reading_options
from .runtime import compile_quickly
from .terminal import say, show_table

# Up to this many, compiling a fit takes far longer than running it.
_FEW_QUOTES = 320
# Heading, contract, place in its batch, decimals.
_COLUMNS = [
    ("Up-and-out\ncall, 130%", "up-and-out", 5, 2),
    ("Down-and-in\ncall, 80%", "down-and-in", 6, 2),
    ("One-touch\n130%", "one-touch", 5, 4),
    ("Lookback\ncall", "lookback", 0, 1),
    ("Cliquet\nfloor -5%", "cliquet", 0, 4),
]


@with_reading_options
def compare(
    file: Annotated[
        Path | None,
        typer.Argument(help="A chain, matrix or table of quotes.", dir_okay=False),
    ] = None,
    paths: Annotated[int, typer.Option(help="Paths for each model.", min=2)] = 20_000,
    seed: Annotated[int, typer.Option(help="The seed of the paths.")] = 0,
    figure: Annotated[Path, typer.Option(help="Where to save the figure.")] = Path("compare.png"),
    *,
    reading: dict[str, Any],
) -> None:
    """Fit seven models to the same quotes, then price exotics under each.

    With no file, the quotes are the EURO STOXX 50 surface of 7 October 2003.
    """
    if file is None and reading:
        option = next(iter(reading)).replace("_", "-")
        raise ValueError(f"--{option} describes a file of quotes. Name the file.")
    if not figure.parent.is_dir() or figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--figure must be a .png, .pdf or .svg in an existing folder: {figure}")
    compile_quickly()
    quotes = jq.datasets.eurostoxx50() if file is None else read(file, reading)
    say(f"{len(quotes)} quotes, spot {quotes.market.spot:g}, {paths:,} paths for each model")
    models = study.starting_models(float(typical_volatility(quotes)))
    with fitting_once() if len(quotes) <= _FEW_QUOTES else contextlib.nullcontext():
        prices = study.run(models, quotes, jq.MonteCarlo(jax.random.key(seed), paths))
    _show_fits(prices)
    _show_exotics(prices, quotes.market)
    save_figure(figure, quotes, prices)
    say(f"Saved {figure}")


def _show_fits(comparison: jq.Comparison) -> None:
    header = "Model", "RMSE", "AAE", "APE", "ARPE", "Vol RMSE", "Converged"
    rows = [
        (name, f"{f.rmse:.4f}", f"{f.aae:.4f}", *(f"{x:.2%}" for x in (f.ape, f.arpe, f.vol_rmse)))
        + ("yes" if f.converged else "NO",)
        for name, f in comparison.fits.items()
    ]
    show_table("Fits to the quoted prices", header, rows)


def _show_exotics(prices: jq.Comparison, market: jq.Market) -> None:
    cells, rows = prices.table.to_dict("index"), []
    # Under these models, with no cash dividends, a new lookback's price is in proportion to the spot.
    deltas = np.array([cells["lookback", 0, name]["price"] for name in prices.fits]) / float(
        market.spot
    )
    for name, delta in zip(prices.fits, deltas, strict=True):
        shown = [(cells[key, at, name], digits) for _, key, at, digits in _COLUMNS]
        texts = [f"{x['price']:.{d}f} ± {x['price_error']:.{d}f}" for x, d in shown]
        rows.append([name, *texts, f"{delta:.4f}"])
    spreads = [prices.spread["relative"][key, at] for _, key, at, _ in _COLUMNS]
    spreads.append((deltas.max() - deltas.min()) / abs(deltas.mean()))
    rows.append(["Spread", *(f"{each:.0%}" for each in spreads)])
    header = ["Model", *(column[0] for column in _COLUMNS), "Lookback\ndelta"]
    if market.cash_dividends is not None:
        header, rows = header[:-1], [row[:-1] for row in rows]
    show_table("Three-year exotics with daily dates, ± one standard error", header, rows)
    say("Spread is the highest price less the lowest, over their mean.")
