"""Plots over the strikes and maturities of a set of quotes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analytics.implied_vol import quiet_implied_vol
from .._calibration.fit import Fit
from .._core.types import Real
from .._market.curve import thinned
from .._pricing.price import price
from .._quotes.quotes import Quotes
from .._risk.names import by_name, model_name, model_of
from ._axes import labelled_axes, plain_text, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SMILES = 6
# From this many quotes on, each is a small square and there are no contours.
_DENSE = 400


def smile(
    quotes: Quotes, models: Any = None, *, maturity: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Quoted volatilities by strike, from bid to ask where known, against those of models.

    Args:
        quotes: The market's quotes, which are drawn as dots.
        models: A model or a fit, or a list or dict of them, drawn as lines. A dict's keys are the
            labels.
        maturity: Show only the expiry nearest to this, in years. By default up to six are shown,
            spread from the first to the last.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    ax = labelled_axes(ax, "Strike", "Implied volatility (%)")
    strikes, times = np.asarray(quotes.strike), np.asarray(quotes.maturity)
    expiries = np.unique(times)
    if maturity is not None:
        expiries = expiries[[np.abs(expiries - maturity).argmin()]]
        ax.set_title(_years(expiries[0]))
    elif expiries.size > _MOST_SMILES:
        ax.set_title(f"{_MOST_SMILES} of {expiries.size} expiries")
        expiries = thinned(expiries, _MOST_SMILES)
    named = {} if models is None else by_name("models", models, model_name)
    fitted = {name: 100 * _vols(model, quotes) for name, model in named.items()}
    sides = [x for x in (quotes.bid, quotes.ask) if x is not None]
    sides = [100 * np.asarray(quiet_implied_vol(x, quotes.options, quotes.market)) for x in sides]
    alone = expiries.size == 1
    for i, (t, shade) in enumerate(zip(expiries, _shades(expiries.size), strict=True)):
        at = np.flatnonzero(times == t)
        at, colour = at[np.argsort(strikes[at])], "black" if alone else shade
        dots: Any = {
            "c": colour,
            "ms": 6 if at.size < 50 else 3,
            "label": "Market" if alone else _years(t),
        }
        ax.plot(strikes[at], 100 * np.asarray(quotes.implied_vol)[at], ".", **dots)
        if sides:
            ax.vlines(strikes[at], *(x[at] for x in sides), colors=[colour], alpha=0.5, lw=1)
        for j, (name, vols) in enumerate(fitted.items()):
            style: Any = (
                {"c": f"C{j}"} if alone else {"c": colour, "ls": ["-", "--", ":", "-."][j % 4]}
            )
            ax.plot(
                strikes[at],
                vols[at],
                lw=1.2,
                label=plain_text(name) if i == expiries.size - 1 else None,
                **style,
            )
    return with_legend(ax)


def surface(quotes: Quotes, model: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Implied volatilities in percent, as colours over strike and maturity.

    Args:
        quotes: The quotes, whose strikes and maturities are the points drawn.
        model: A model or a fit, to show its volatilities at those points in place of the market's.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    vols = 100 * np.asarray(quotes.implied_vol if model is None else _vols(model, quotes))
    return _over_quotes(quotes, vols, "Implied volatility (%)", ax, signed=False)


def residuals(quotes: Quotes, model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A model's errors in volatility points, model less market, over strike and maturity.

    Args:
        quotes: The quotes to compare with.
        model: A model or a fit.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    errors = 100 * (_vols(model, quotes) - np.asarray(quotes.implied_vol))
    return _over_quotes(quotes, errors, "Model less market (volatility points)", ax, signed=True)


def vega_by_quote(quotes: Quotes, vega: Real, *, ax: "Axes | None" = None) -> "Axes":
    """A price's change for a rise of one point in each quoted volatility, by strike and maturity.

    Args:
        quotes: The quotes, whose strikes and maturities are the points drawn.
        vega: The price's derivative in each quote's volatility, per unit of volatility, as from
            `jax.grad` through `calibrate` or `smooth`.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    if np.shape(vega) != (len(quotes),):
        raise ValueError(f"vega has shape {np.shape(vega)}, but there are {len(quotes)} quotes")
    per_point = np.asarray(vega) / 100
    return _over_quotes(quotes, per_point, "Per volatility point", ax, signed=True, show_peaks=True)


def _years(t: float) -> str:
    return f"{t:.3g} year" + "s" * (f"{t:.3g}" != "1")


def _shades(count: int) -> list[Any]:
    from matplotlib import colormaps

    return [colormaps["viridis"](x) for x in np.linspace(0, 0.9, count)]


def _vols(model: Any, quotes: Quotes) -> np.ndarray:
    """The model's implied volatilities. A fit to these very quotes has them without compiling."""
    errors = model.price_errors if isinstance(model, Fit) else None
    if errors is not None and errors.shape == quotes.price.shape and model.vol_rmse > 1e-5:
        vols = np.asarray(quotes.implied_vol) + np.asarray(model.vol_errors)
        prices = np.asarray(quotes.price) + np.asarray(errors)
        if np.allclose(quiet_implied_vol(prices, quotes.options, quotes.market), vols, 0, 1e-9):
            return vols
    prices = price(model_of(model), quotes.options, quotes.market)
    return np.asarray(quiet_implied_vol(prices, quotes.options, quotes.market))


def _over_quotes(
    quotes: Quotes,
    values: np.ndarray,
    label: str,
    ax: "Axes | None",
    *,
    signed: bool,
    show_peaks: bool = False,
) -> "Axes":
    """A value for each quote, as a colour over strike and maturity.

    Among thousands of quotes, a few far in the wings would take all the range of colour, so the
    scale leaves out the top 2%. With `show_peaks` it covers those too, and they are drawn on top.
    """
    ax = labelled_axes(ax, "Strike", "Maturity (years)")
    x, y, is_dense = np.asarray(quotes.strike), np.asarray(quotes.maturity), len(quotes) >= _DENSE
    if is_dense and show_peaks:
        order = np.argsort(np.abs(values))
        x, y, values = x[order], y[order], values[order]
    known, is_clipped = np.isfinite(values), is_dense and not show_peaks
    sizes = np.abs(values[known]) if signed else values[known]
    low, high = np.quantile(sizes, [0, 0.98 if is_clipped else 1])
    style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
    if signed:
        style = {"cmap": "RdBu_r", "vmin": -high, "vmax": high}
        ax.set_facecolor("0.85")
    elif not is_dense and _spans_an_area(x[known], y[known]):
        ax.tricontourf(x[known], y[known], values[known], 40, **style)
    if is_dense:
        dots = ax.scatter(x, y, 14, values, marker="s", lw=0, **style)
    else:
        dots = ax.scatter(
            x, y, 36 if signed else 12, values, edgecolors="0.3", lw=0 if signed else 0.3, **style
        )
    if np.unique(y).size > 12 and y.max() > 20 * y.min():
        # A chain's expiries crowd at the short end.
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_axisbelow(True)
    extend = ("both" if signed else "max") if is_clipped else "neither"
    ax.figure.colorbar(dots, ax=ax, label=label, extend=extend)
    return ax


def _spans_an_area(strikes: np.ndarray, maturities: np.ndarray) -> bool:
    """Whether the points are not all on one line, as contours need."""
    return np.linalg.matrix_rank(np.cov(strikes / strikes.max(), maturities, ddof=0), 1e-12) == 2
