"""Padding columns and curves to a few sizes, since JAX compiles again for each length."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._core.conversion import as_float, is_traced
from .._core.parameters import replace
from .._market.curve import Curve
from .._market.dividends import NEVER, Dividends
from .._market.market import Market

_SIZES = 40, 80, 160, 320, 512
_KNOTS, _DIVIDENDS = 32, 8


def padded_size(count: int) -> int:
    return next((size for size in _SIZES if size >= count), 1 << (count - 1).bit_length())


def padded_index(count: int) -> np.ndarray:
    """The positions of `count` entries, with the last repeated up to the padded size."""
    return np.minimum(np.arange(padded_size(count)), count - 1)


def take(tree: Any, index: Any) -> Any:
    """Index each leaf, in NumPy where it is concrete: JAX would compile for each length."""
    return jax.tree.map(lambda x: (x if isinstance(x, Tracer) else np.asarray(x))[index], tree)


def _pad_curve(curve: Any) -> Any:
    """More knots at the last zero rate, which is how a curve continues anyway."""
    if not isinstance(curve, Curve):
        return curve
    xp = jnp if is_traced(curve) else np
    times, rates = xp.asarray(curve.times), xp.asarray(curve.zero_rates)
    later = np.arange(1.0, 1 + -times.size % _KNOTS)
    times = xp.concatenate([times, times[-1] + later])
    rates = xp.concatenate([rates, rates[-1] + 0 * later])
    return replace(curve, {"times": times, "zero_rates": rates})


def _pad_dividends(cash: Dividends) -> Dividends:
    xp, zeros = jnp if is_traced(cash) else np, np.zeros(-cash.times.size % _DIVIDENDS)
    times, amounts = xp.append(cash.times, zeros + NEVER), xp.append(cash.amounts, zeros)
    return replace(cash, {"times": times, "amounts": amounts})


def pad_market(market: Market) -> Market:
    def pad(part: Any) -> Any:
        return _pad_dividends(part) if isinstance(part, Dividends) else _pad_curve(part)

    return jax.tree.map(pad, market, is_leaf=lambda x: isinstance(x, Curve | Dividends))


def take_floats(tree: Any, index: Any) -> Any:
    """`take`, with JAX arrays as the result."""
    return jax.tree.map(lambda x: as_float(x, "A column of quotes"), take(tree, index))


def call_padded(function: Callable[..., Any], *columns: Any, market: Market) -> Any:
    """`function(*columns, market)`, for a compiled function that treats each quote separately."""
    if is_traced((columns, market)):
        return function(*columns, market)
    count = len(jax.tree.leaves(columns)[0])
    found = function(*take(columns, padded_index(count)), pad_market(market))
    return take_floats(found, np.s_[:count])
