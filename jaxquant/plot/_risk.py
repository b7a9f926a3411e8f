"""Plots of model risk and of hedging errors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.parameters import parameters
from .._risk.compare import Comparison
from ._axes import labelled_axes, plain_text, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def price_by(
    comparison: Comparison,
    product: str,
    field: str = "barrier",
    *,
    column: str = "price",
    ax: "Axes | None" = None,
) -> "Axes":
    """Each model's price for a batch of contracts, against the field in which they differ.

    Under Monte Carlo the bands are two standard errors each way.

    Args:
        comparison: The result of `compare`.
        product: The name of one of its products.
        field: The product's field for the horizontal axis, such as `"strike"`. It must have a value
            for each contract.
        column: The column of `comparison.table` to draw, such as `"price"` or `"delta"`.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    if product not in comparison.products:
        raise ValueError(f"The products are {list(comparison.products)}. There is no {product!r}.")
    table: Any = comparison.table.xs(product, level="product")
    if column not in table:
        raise ValueError(f"The columns are {list(table)}. There is no {column!r}.")
    fields = {name.rpartition(".")[2]: x for name, x, _ in parameters(comparison.products[product])}
    x = np.ravel(fields.get(field, ()))
    if x.size * len(comparison.fits) != len(table):
        raise ValueError(f"{product!r} needs its own {field!r} for each contract")
    ax, order = (
        labelled_axes(ax, field.replace("_", " ").capitalize(), column.capitalize()),
        x.argsort(),
    )
    for name, rows in table.groupby(level="model", sort=False):
        rows = rows.iloc[order]
        (line,) = ax.plot(x[order], rows[column], label=plain_text(name))
        if (error := rows.get(f"{column}_error")) is not None:
            band = rows[column] - 2 * error, rows[column] + 2 * error
            ax.fill_between(x[order], *band, color=line.get_color(), alpha=0.2, lw=0)
    ax.set_title(plain_text(product))
    return with_legend(ax)


def hedging_errors(hedges: Any, *, bins: int = 60, ax: "Axes | None" = None) -> "Axes":
    """Histograms of profit and loss, with each one's mean and standard deviation in the legend.

    Args:
        hedges: A `Hedge`, an array of profits, or a dict of either, whose keys are the labels.
            Profits that are not finite are left out, and counted in the legend.
        bins: The number of bins, which all the histograms share.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    named = hedges if isinstance(hedges, Mapping) else {"Hedge": hedges}
    pnls = {name: np.ravel(getattr(each, "pnl", each)) for name, each in named.items()}
    finite = {name: pnl[np.isfinite(pnl)] for name, pnl in pnls.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(finite.values())), bins).tolist()
    ax = labelled_axes(ax, "Profit and loss", "Density")
    for name, pnl in finite.items():
        label = f"{plain_text(name)}: mean {_rounded(pnl.mean())}, deviation {_rounded(pnl.std())}"
        if missing := pnls[name].size - pnl.size:
            label += f", {missing} missing"
        ax.hist(pnl, edges, density=True, histtype="step", lw=1.3, label=label)
    ax.set_ymargin(0.12 * len(pnls))  # Room for the legend.
    return with_legend(ax)


def _rounded(x: float) -> str:
    """To two significant digits, as 1,300 and not 1.3e+03."""
    return f"{float(f'{x:.2g}'):,g}"
