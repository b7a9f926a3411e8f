"""The local volatility that reprices the vanillas of a model or a surface (Dupire, 1994).

With c(k, t) the undiscounted call of strike F(t) exp(k), over the forward F(t),

    sigma^2 = 2 c_t/(c_kk - c_k).
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import standard_promotion
from .._core.derivatives import nan_unless
from .._core.parameters import (
    AbstractChecked,
    Domain,
    as_float,
    check,
    check_value,
    is_traced,
    parameter,
)
from .._core.precision import attainable
from .._core.types import Real, Time, Variance
from .._market.black import black
from .._market.market import Market, check_curves, escrow, has_drops, risky
from .._models.base import AbstractModel
from .._models.local.local_volatility import LocalVolatility
from .._numerics.special.elementary import fast_log
from .._pricing.checks import check_market
from .._pricing.price import smooth_estimate
from .._products.european import European

# Rows are even in sqrt(t). Columns are even in arcsinh of the score: k over its typical size.
# A saved table relies on these three.
_ROWS, _WING, _SPACING = 48, 40, 0.08
_COLUMNS = 2 * _WING + 1
# Arbitrage within this score is an error. Further out, it only ends the table.
_CORE = 2.5


class DupireTable(AbstractChecked):
    """Local variances, with each row's log forward and the volatility that scales its columns."""

    horizon: Time = parameter(above=0, calibrated=False)
    log_forwards: Real = parameter(vector=True, calibrated=False)
    scales: Real = parameter(above=0, vector=True, calibrated=False)
    variances: Variance = parameter(above=0, vector=True, calibrated=False)

    def __call__(self, spot: Real, time: Real) -> Array:
        spot, time = as_float(spot, "spot"), as_float(time, "time")
        t = jnp.maximum(time, self.horizon / _ROWS**2)
        n = jnp.clip(jnp.floor(_ROWS * jnp.sqrt(t / self.horizon)), 1, _ROWS - 1)
        late, row = (t / self.horizon * _ROWS**2 - n * n) / (2 * n + 1), n.astype(int) - 1

        def now(values: Array) -> Array:
            return values[row] + late * (values[row + 1] - values[row])

        rows = self.variances.reshape(_ROWS, _COLUMNS)
        score = (fast_log(spot) - now(self.log_forwards)) / (now(self.scales) * jnp.sqrt(t))
        # This is arcsinh, in a form that a CPU vectorises.
        place = fast_log(score + jnp.sqrt(1 + score * score)) / _SPACING + _WING
        place = jnp.where(score < -math.sinh(_WING * _SPACING), 0.0, place)
        place = jnp.minimum(place, _COLUMNS - 1)
        column = jnp.clip(jnp.floor(place), 0, _COLUMNS - 2).astype(int)
        left, right = (
            (1 - late) * rows[row, j] + late * rows[row + 1, j] for j in (column, column + 1)
        )
        volatility = jnp.sqrt(left + (place - column) * (right - left))
        return nan_unless(time <= self.horizon, volatility)


@standard_promotion()
def dupire(
    source: AbstractModel | Callable[[Array, Array], Array], market: Market, *, horizon: Real = 5.0
) -> LocalVolatility:
    """The local volatility model with the same European prices as `source` in `market`.

    The volatility is found by automatic differentiation and kept in a table. It is held flat in
    the wings, from where the density is too small to divide by.

    Args:
        source: A model that prices Europeans without simulation, or a smooth function from one
            strike and one maturity to the implied volatility, written with `jax.numpy`.
        horizon: The longest maturity that the result can price.
    """
    check_market(market)
    if isinstance(source, type) or not (isinstance(source, AbstractModel) or callable(source)):
        raise TypeError(
            "dupire needs a model with parameters, or a function (strike, maturity) -> implied "
            f"volatility, got {source!r}"
        )
    horizon = as_float(horizon, "horizon")
    check_value("horizon", horizon, Domain(0))
    check_curves(market)
    if horizon.ndim or jnp.ndim(market.spot):
        raise ValueError("dupire needs one horizon and one spot. Use jax.vmap.")
    check(market)
    if has_drops(market):
        raise ValueError('dupire takes cash dividends only under the convention "escrowed"')
    if isinstance(source, AbstractModel):
        check(source)
    columns, faults, strikes, times = _tabulate(source, market, horizon)
    if not is_traced(faults) and faults.any():
        row, column = np.argwhere(faults)[0]
        strikes, times = lax.stop_gradient((strikes, times))
        raise ValueError(
            f"There is no local volatility at strike {strikes[row, column]:g} and maturity "
            f"{times[row, 0]:g}: the prices there are not finite, or have a butterfly or calendar "
            "arbitrage. A shorter `horizon` may leave that maturity out."
        )
    return LocalVolatility(DupireTable(horizon, *columns))


def _call(source: Any, market: Market, k: Array, t: Array) -> Array:
    k, t = jnp.broadcast_arrays(k, t)
    forward = risky(market).forward(t)
    strike = forward * jnp.exp(k)
    if isinstance(source, AbstractModel):
        value = smooth_estimate(source, European(strike, t), risky(market)).value
        return value / (forward * market.discount(t))
    volatility = jax.vmap(jax.vmap(source))(strike + escrow(market, t), t)
    value = black(jnp.ones_like(k), jnp.exp(k), volatility * jnp.sqrt(t), jnp.ones_like(k))
    return nan_unless(volatility > 0, value)


@eqx.filter_jit
def _tabulate(source: Any, market: Market, horizon: Array) -> tuple[tuple, Array, Array, Array]:
    t = horizon * (np.arange(1.0, _ROWS + 1)[:, None] / _ROWS) ** 2
    scores = np.sinh(_SPACING * np.arange(-_WING, _WING + 1.0))[None]
    width = lax.stop_gradient(math.sqrt(2 * math.pi) * _call(source, market, jnp.zeros(()), t))
    k = width * scores

    def slope(f: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))

    c_t = slope(lambda t: _call(source, market, k, t), t)[1]
    c_k, c_kk = slope(lambda k: slope(lambda k: _call(source, market, k, t), k)[1], k)
    density, noise = c_kk - c_k, attainable(1e-8)
    clear = (density > 100 * noise) & (c_t > noise)
    faults = ~((density > -100 * noise) & (c_t > -100 * noise)) & (np.abs(scores) < _CORE)
    faults |= ~clear & (scores == 0)

    variances = 2 * jnp.where(clear, c_t, 1.0) / jnp.where(clear, density, 1.0)
    left, right = (
        jnp.cumprod(wing.astype(int), 1).sum(1, keepdims=True)
        for wing in (clear[:, _WING - 1 :: -1], clear[:, _WING + 1 :])
    )
    nearest = jnp.clip(np.arange(_COLUMNS)[None], _WING - left, _WING + right)
    variances = nan_unless(~faults.any(), jnp.take_along_axis(variances, nearest, 1))
    forward = risky(market).forward(t)
    columns = jnp.log(forward), width / jnp.sqrt(t), variances
    return tuple(x.ravel() for x in columns), faults, forward * jnp.exp(k) + escrow(market, t), t
