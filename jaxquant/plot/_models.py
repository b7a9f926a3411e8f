"""Plots of a model's law, its paths and its fitted parameters."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analytics.distribution import TerminalDistribution
from .._analytics.implied_vol import quiet_implied_vol
from .._calibration.fit import Fit
from .._core.parameters import values_of
from .._core.types import Real
from .._market.market import Market
from .._pricing.price import price
from .._pricing.simulate import Paths
from .._products.european import European
from .._risk.names import by_name, model_name, model_of
from ._axes import labelled_axes, plain_text, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def densities(
    models: Any,
    maturity: float,
    market: Market,
    *,
    levels: Real = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The risk-neutral density of the asset's price at one maturity, under each model.

    Args:
        models: A model or a fit, or a list or dict of them. Each must price digitals without
            simulation. A dict's keys are the labels.
        maturity: The time, in years from today. Above 0.
        market: The rates and dividends, and one spot.
        levels: The prices at which to draw the density. By default they run from five standard
            deviations of the log-price below the forward to three above, under the first model.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    named = {name: model_of(x) for name, x in by_name("models", models, model_name).items()}
    if levels is None:
        forward = market.forward(maturity)
        call = European(forward, maturity)
        vol = quiet_implied_vol(price(next(iter(named.values())), call, market), call, market)
        levels = float(forward) * np.exp(float(vol) * maturity**0.5 * np.linspace(-5, 3, 241))
    ax = labelled_axes(ax, f"Price at T = {maturity:g}", "Density")
    for name, model in named.items():
        ax.plot(
            levels,
            TerminalDistribution(model, maturity, market).pdf(levels),
            label=plain_text(name),
        )
    return with_legend(ax)


def paths(
    paths: Paths,
    variable: str = "spot",
    *,
    count: int = 30,
    asset: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Some simulated paths of a variable, over the band that holds 90% of all paths at each time.

    Args:
        paths: The result of `simulate`.
        variable: `"spot"`, `"discount"`, or one of the model's variables, such as `"variance"`.
        count: How many paths to draw, from the first.
        asset: Which entry to draw, counted from 0, where the variable has several, as the spot of a
            `MultiAsset` has.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    values = np.asarray(getattr(paths, variable))
    if values.ndim > 2:
        values = values.reshape(*values.shape[:2], -1)[:, :, asset]
    ax = labelled_axes(ax, "Years", plain_text(variable))
    band = np.quantile(values, [0.05, 0.95], 0)
    ax.fill_between(paths.times, band[0], band[1], alpha=0.15, lw=0, label="5% to 95%")
    ax.plot(paths.times, values[:count].T, c="C0", alpha=0.5, lw=0.7)
    return with_legend(ax)


def parameter_history(
    fits: Sequence[Fit] | Mapping[str, Sequence[Fit]],
    parameter: str,
    *,
    dates: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One fitted parameter from day to day. A cross marks a fit that did not converge.

    Args:
        fits: The list from `calibrate_history`, or a dict of such lists, whose keys are the labels.
        parameter: The parameter's name, such as `"kappa"` or `"clock.eta"`.
        dates: A date for each fit, such as the keys from `read_history`. By default the days are
            numbered from 0.
        ax: The Matplotlib axes to draw on. By default there is a new figure.

    Returns:
        The axes that were drawn on.
    """
    named = fits if isinstance(fits, Mapping) else {model_name(fits[0]): fits}
    ax = labelled_axes(ax, "Day" if dates is None else "", plain_text(parameter))
    labels = None if dates is None else _date_axis(ax, list(dates))
    for name, history in named.items():
        days = [values_of(fit.model) for fit in history]
        if parameter not in days[0]:
            raise ValueError(f"{name} has {', '.join(days[0])}, but no {parameter!r}")
        x = np.arange(len(days)) if labels is None else labels
        if len(x) != len(days):
            raise ValueError(f"There are {len(x)} dates, but {name} has {len(days)} fits")
        y = np.array([day[parameter] for day in days])
        failed = np.array([not fit.converged for fit in history])
        line = ax.plot(x, y, ".-" if len(x) < 50 else "-", lw=0.9, ms=4, label=plain_text(name))[0]
        ax.plot(x[failed], y[failed], "x", c=line.get_color(), ms=7 if len(x) < 50 else 4)
    return with_legend(ax)


def _date_axis(ax: "Axes", labels: list[Any]) -> np.ndarray:
    """The labels as coordinates. If they are dates, `ax` gets ticks short enough not to collide."""
    import pandas as pd
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if np.asarray(labels).dtype.kind in "iuf":
        return np.asarray(labels)
    try:
        dates = pd.to_datetime(labels, format="ISO8601")
    except (TypeError, ValueError):
        return np.asarray(labels)
    ticks = AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    return dates.tz_localize(None).to_numpy()
