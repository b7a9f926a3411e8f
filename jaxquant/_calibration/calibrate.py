"""`calibrate`."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._market.black import intrinsic
from .._models.base import AbstractModel
from .._numerics.parameters import is_traced
from .._pricing.method import AbstractMethod
from .._pricing.price import price
from .._quotes.quotes import Quotes
from .coordinates import Coordinates
from .fit import Fit, measure
from .least_squares import levenberg_marquardt
from .objectives import Objective, find_objective


def calibrate(
    model: AbstractModel | type[AbstractModel],
    quotes: Quotes,
    *,
    objective: str | Objective = "vol",
    fixed: Iterable[str] = (),
    feller: bool = False,
    method: AbstractMethod | None = None,
    max_steps: int = 300,
) -> Fit:
    """Fit a model to quotes, by Levenberg-Marquardt on exact Jacobians.

    Args:
        model: A starting point, or a class to start from the quotes alone.
        objective: Errors in `"vol"`, in `"price"`, in `"relative"` price or in price over
            `"vega"`. Or a function from the model's prices and the quotes to residuals.
        fixed: Names of parameters to leave as they are, such as `"kappa"` or `"clock.eta"`.
        feller: Keep every square-root process away from zero.
        method: How to price the quotes.
    """
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as from Quotes.from_vols(...), got {quotes!r}")
    concrete = not is_traced(quotes)
    if concrete:
        _check_bounds(quotes)
    if isinstance(model, type) and issubclass(model, AbstractModel):
        model = model.initial_guess(typical_volatility(quotes))
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be a model or its class, such as Heston, got {model!r}")
    coordinates = Coordinates(model, fixed, feller)
    fit = _fit(coordinates, quotes, method, find_objective(objective), max_steps)
    if not is_traced(fit.rmse) and np.isnan(fit.rmse):
        price(model, quotes.options, quotes.market, method)  # Raises, with the reason.
    return fit


@jax.jit
def typical_volatility(quotes: Quotes) -> Array:
    """An average of the quotes' volatilities that favours those near the money."""
    quotes = jax.lax.stop_gradient(quotes)
    distance = jnp.log(quotes.strike / quotes.market.forward(quotes.maturity))
    weight = 1 / (0.01 + distance**2 / quotes.maturity)
    return jnp.average(quotes.implied_vol, weights=weight)


def _check_bounds(quotes: Quotes) -> None:
    bad = np.flatnonzero(np.isnan(np.asarray(quotes.implied_vol)))
    if bad.size:
        i, market = int(bad[0]), quotes.market
        strike, t, sign = quotes.strike[i], quotes.maturity[i], quotes.options.is_call[i]
        lower = market.discount(t) * intrinsic(market.forward(t), strike, sign)
        upper = market.discount(t) * (market.forward(t) if sign > 0 else strike)
        raise ValueError(
            f"Quote {i}, the {'call' if sign > 0 else 'put'} of strike {strike:g} and maturity "
            f"{t:g}, has the price {quotes.price[i]:g}, outside its no-arbitrage bounds "
            f"[{lower:g}, {upper:g}). {bad.size} of {len(quotes)} quotes are. To drop them, use "
            "quotes[~np.isnan(quotes.implied_vol)]."
        )


@functools.partial(jax.jit, static_argnames=("objective", "max_steps"))
def _fit(
    coordinates: Coordinates,
    quotes: Quotes,
    method: AbstractMethod | None,
    objective: Objective,
    max_steps: int,
) -> Fit:
    def residuals(y: Array) -> tuple[Array, Array]:
        prices = price(coordinates.decode(y), quotes.options, quotes.market, method)
        return objective(prices, quotes) / unit, prices

    # The damping starts at 1. With residuals in units of a 1% price error, that is cautious.
    still = jax.lax.stop_gradient(quotes)
    unit = 10 * jnp.linalg.norm(
        objective(still.price * 1.001, still) - objective(still.price, still)
    )
    start = coordinates.encode(coordinates.template)
    y, prices, converged, steps = levenberg_marquardt(residuals, start, max_steps)
    return measure(coordinates.decode(y), prices, quotes, converged, steps)
