"""`jaxquant compare`."""

import os
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

import jaxquant as jq

from .._calibration.calibrate import typical_volatility
from . import study
from .figure import save_figure
from .reading import read, with_reading_options
from .terminal import say, show_table

# Heading, contract, place in its batch, decimals.
_COLUMNS = [
    ("Up-and-out\ncall, 130%", "up-and-out", (5,), 2),
    ("Down-and-in\ncall, 80%", "down-and-in", (6,), 2),
    ("One-touch\n130%", "one-touch", (5,), 4),
    ("Lookback\ncall", "lookback", (), 1),
    ("Cliquet\nfloor -5%", "cliquet", (0,), 4),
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
    quotes = jq.datasets.eurostoxx50() if file is None else read(file, reading)
    say(f"{len(quotes)} quotes, spot {quotes.market.spot:g}, {paths:,} paths for each model")
    results = _run_all(quotes, jq.MonteCarlo(jax.random.key(seed), paths))
    _show_fits(results)
    _show_exotics(results)
    save_figure(figure, quotes, results)
    say(f"Saved {figure}")


def _run_all(quotes: jq.Quotes, method: jq.MonteCarlo) -> dict[str, study.Result]:
    starts = study.starting_models(float(typical_volatility(quotes)))
    columns = SpinnerColumn(), "{task.description}", MofNCompleteColumn(), TimeElapsedColumn()
    results = {}
    with (
        Progress(*columns, console=Console(stderr=True), transient=True) as progress,
        ThreadPoolExecutor(min(os.cpu_count() or 1, len(starts))) as pool,
    ):
        task = progress.add_task("Compiling, fitting and simulating", total=len(starts))
        jobs = {
            pool.submit(study.run, start, quotes, method): name for name, start in starts.items()
        }
        for job in as_completed(jobs):
            results[jobs[job]] = job.result()
            progress.console.print(f"Finished {jobs[job]}")
            progress.advance(task)
    return {name: results[name] for name in starts}


def _show_fits(results: dict[str, study.Result]) -> None:
    header = "Model", "RMSE", "AAE", "APE", "ARPE", "Vol RMSE", "Converged"
    rows = [
        (
            name,
            f"{f.rmse:.4f}",
            f"{f.aae:.4f}",
            f"{f.ape:.2%}",
            f"{f.arpe:.2%}",
            f"{f.vol_rmse:.2%}",
        )
        + ("yes" if f.converged else "NO",)
        for name, (f, _, _) in results.items()
    ]
    show_table("Fits to the quoted prices", header, rows)


def _show_exotics(results: dict[str, study.Result]) -> None:
    rows, values = [], []
    for name, result in results.items():
        cells = [(*(x[at] for x in result.exotics[key]), d) for _, key, at, d in _COLUMNS]
        texts = [f"{value:.{d}f} ± {error:.{d}f}" for value, error, d in cells]
        rows.append([name, *texts, f"{result.lookback_delta:.4f}"])
        values.append([value for value, _, _ in cells] + [result.lookback_delta])
    spread = np.ptp(values, axis=0) / np.maximum(np.abs(np.mean(values, axis=0)), 1e-300)
    rows.append(["Spread", *(f"{each:.0%}" for each in spread)])
    header = ["Model", *(column[0] for column in _COLUMNS), "Lookback\ndelta"]
    show_table("Three-year exotics with daily dates, ± one standard error", header, rows)
    say("Spread is the highest price less the lowest, over their mean.")
