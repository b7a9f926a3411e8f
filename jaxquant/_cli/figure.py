"""The figure of `jaxquant compare`."""

from pathlib import Path

import jaxquant as jq

_PANELS = [
    ("up-and-out", "barrier", "Up-and-out call"),
    ("down-and-in", "barrier", "Down-and-in call"),
    ("cliquet", "global_floor", "Cliquet, half-yearly returns in [-3%, 5%]"),
]


def save_figure(path: Path, quotes: jq.Quotes, comparison: jq.Comparison) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    smile, *others = figure.subplots(2, 2).flat
    jq.plot.smile(quotes, comparison.fits, maturity=3.0, ax=smile)
    smile.set_title(f"Vanillas at {smile.get_title()}")
    for axes, (product, field, title) in zip(others, _PANELS, strict=True):
        jq.plot.price_by(comparison, product, field, ax=axes).legend().remove()
        axes.set(title=title, ylabel="Price, ± 2 standard errors")
    figure.suptitle("Seven models fitted to the same vanillas, and their three-year exotics")
    figure.savefig(path, dpi=130)
