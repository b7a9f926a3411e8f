"""Fitting the spline, and its derivative through the optimality conditions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import eval_context

from ..._core.compiling import RUN_ONCE, entry_point
from ..._core.conversion import is_traced
from ..._core.host import on_device
from ..._core.precision import is_float64
from ..._market.market import has_drops
from ..quotes import Quotes
from . import spline
from .layout import Layout, lay_out
from .observations import Observations, check_each_expiry, values_behind
from .program import Response, Solution, solve
from .spline_cost import cost_of, outer_vols
from .surface import Surface

_REMEDY = 'Use smooth(quotes, method="essvi") for that.'
_Data = tuple[Observations, Any]


def fit_spline(
    quotes: Quotes, maturity: np.ndarray, expiries: np.ndarray, seen: Observations, smoothing: Array
) -> Surface:
    if (found := values_behind((quotes, seen, smoothing))) is None:
        raise ValueError(f"The spline needs concrete quotes, outside jit and vmap. {_REMEDY}")
    known = found[0]
    if not has_drops(quotes.market) and not np.isnan(known.implied_vol).any():
        # A quoted volatility has digits that the price of an option deep in the money has lost.
        vol = quotes.implied_vol if is_traced(quotes.implied_vol) else known.implied_vol
        seen = seen._replace(variance=vol**2 * maturity)
    still = _in_float64(values_behind(seen))
    check_each_expiry(maturity, expiries, (still.variance > 0) & (still.weight > 0))
    layout = lay_out(np.asarray(known.strike, float), maturity, expiries, still)

    def fit(data: _Data) -> tuple[Solution, tuple[Array, ...]]:
        seen, smoothing = _in_float64(data)
        solution = solve(layout.knots, cost_of(layout, seen, smoothing))
        return solution, on_device(jax.tree.map(np.asarray, _fields(layout, solution.slices, seen)))

    def rule(primals: tuple[_Data], tangents: tuple[_Data]) -> tuple[Any, Any]:
        if is_traced(primals):
            raise ValueError(f"The spline has no second derivative in the quotes. {_REMEDY}")
        if not is_float64():
            raise ValueError(f"The spline has no derivative in the quotes in 32 bits. {_REMEDY}")
        solution, fields = fit(*primals)
        # Only outside every transformation does JAX take the options that compile this quickly.
        with eval_context():
            maps = _linearise(layout, solution.slices, *primals)
        return fields, _change(maps, Response.of(solution), *tangents)

    fitted = jax.custom_jvp(lambda data: fit(data)[1])
    fitted.defjvp(rule)
    return Surface(
        quotes.market, *on_device((layout.knots, layout.times)), *fitted((seen, smoothing))
    )


def _in_float64(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


def _fields(layout: Layout, slices: Any, seen: Observations) -> tuple[Any, ...]:
    return *spline.integrate(layout.knots, slices), *outer_vols(layout, seen)


@entry_point(options=RUN_ONCE)
def _linearise(layout: Layout, slices: Array, data: _Data) -> tuple[Callable[..., Any], ...]:
    """Linear maps: from the data to the gradient of the cost, and from the slices to the fields."""
    push = jax.linearize(lambda *x: jax.grad(cost_of(layout, *x))(slices), *data)[1]
    return push, jax.linearize(lambda *x: _fields(layout, *x), slices, data[0])[1]


@entry_point()
def _change(maps: tuple[Callable[..., Any], ...], response: Response, tangent: _Data) -> Any:
    push, fields = maps
    return fields(response(push(*tangent)), tangent[0])
