"""Fitting all the slices of an eSSVI surface at once, within the bounds that exclude arbitrage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compiling import entry_point
from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.precision import attainable
from ..._core.warning import warn_caller
from ..._numerics.interior_point import minimise
from ..padding import padded_index, take
from ..quotes import Quotes
from .essvi_slices import slack, total_variance
from .observations import Observations, check_each_expiry, values_behind
from .surface import Surface

# What is left of each bound keeps the density and the forward variance away from zero.
_SHARE = 0.98
# At the money, the forward variance is at least this part of the implied variance.
_LEAST_FORWARD = 0.0025
# A relative error in volatility above this counts in proportion, and not by its square.
_OUTLIER = 0.02
# The weight of a pull towards a flat smile, which decides what the quotes leave open.
_FLATNESS = 1e-5
# A smaller time value has too few digits in the price of an option in the money.
_LEAST_VALUE = 1e-12
# Expiries are padded to a multiple of this, so that few sizes are compiled.
_EXPIRIES = 16


class _Problem(NamedTuple):
    """The unknowns are a row (theta, psi, chi) for each expiry. Padded rows have no effect."""

    times: Array
    is_live: Array
    smoothing: Array
    # For each quote. The weights of an expiry add up to 1.
    row: Array
    log_moneyness: Array
    log_variance: Array
    weight: Array

    def cost(self, slices: Array) -> Array:
        variance = total_variance(self.log_moneyness, *slices[self.row].T)
        error = (jnp.log(variance) - self.log_variance) / 2
        misfit = 2 * error**2 / (1 + jnp.sqrt(1 + (error / _OUTLIER) ** 2))
        # Against k over the deviation, these two alone give the shape of a smile.
        shape = slices[:, 1:] / jnp.sqrt(slices[:, :1])
        change = (jnp.diff(shape, axis=0) ** 2).sum(1) / (jnp.diff(jnp.log(self.times)) + 0.01)
        roughness = jnp.where(self.is_live[1:], change, 0.0).sum()
        curvature = jnp.where(self.is_live, (shape**2).sum(1), 0.0).sum()
        return self.weight @ misfit + self.smoothing * roughness + _FLATNESS * curvature

    def slack(self, slices: Array) -> Array:
        least_growth = _LEAST_FORWARD * jnp.diff(self.times, prepend=0.0) / self.times
        return jnp.where(self.is_live[:, None], slack(slices, _SHARE, least_growth), 1.0)

    def scale(self, slices: Array) -> Array:
        theta = jnp.where(self.is_live, slices[:, 0], 0.0)
        return jnp.stack([theta, jnp.sqrt(theta), jnp.sqrt(theta)], axis=1)

    def start(self) -> Array:
        """Symmetric smiles at the level of the quotes, raised where they would fall in time."""
        level = jnp.zeros_like(self.times).at[self.row].add(self.weight * self.log_variance)
        rise = 0.1 * jnp.log(self.times) + 1e-3 * jnp.arange(level.size, dtype=level.dtype)
        theta = jnp.exp(lax.cummax(level - rise) + rise)
        return jnp.stack([theta, jnp.sqrt(theta / (1 + theta)), 0 * theta], axis=1)


def fit_essvi(
    quotes: Quotes, maturity: np.ndarray, expiries: np.ndarray, seen: Observations, smoothing: Array
) -> Surface:
    if (known := values_behind(seen)) is not None:
        _check(maturity, expiries, known)
    count, padding = maturity.size, np.arange(1, 1 + -expiries.size % _EXPIRIES)
    index = padded_index(count)
    row = np.minimum(np.searchsorted(expiries, maturity[index]), expiries.size - 1)
    is_fitted = (np.arange(index.size) < count) & (expiries[row] == maturity[index])
    times = np.append(expiries, expiries[-1] + padding)
    problem = _problem(take(seen, index), row, is_fitted, times, times <= expiries[-1], smoothing)
    slices = take(minimise(problem), np.s_[: expiries.size])
    if (known := values_behind(slices)) is not None and np.isnan(known).any():
        raise ValueError(
            "The quotes could not be smoothed: the eSSVI fit did not converge. Drop quotes with "
            "wild volatilities, or raise `smoothing`."
        )
    knots, slices = as_float(expiries, "maturity"), as_float(slices, "slices")
    return Surface(quotes.market, None, knots, None, None, None, None, slices)


def _is_usable(seen: Observations) -> Array:
    return (seen.variance > 0) & (seen.value > _LEAST_VALUE * seen.moneyness)


def _check(maturity: np.ndarray, expiries: np.ndarray, seen: Observations) -> None:
    check_each_expiry(maturity, expiries, np.asarray(_is_usable(seen)) & (seen.weight > 0))
    is_outside = (seen.variance == 0) & (
        np.abs(seen.value) > attainable(_LEAST_VALUE) * seen.moneyness
    )
    if count := np.count_nonzero(is_outside & (seen.weight > 0)):
        warn_caller(
            f"The eSSVI fit leaves out {count} of {maturity.size} quotes, whose prices are outside "
            "their no-arbitrage bounds and so have no implied volatility."
        )


@entry_point()
def _problem(
    seen: Observations, row: Array, is_fitted: Array, times: Array, is_live: Array, smoothing: Array
) -> _Problem:
    is_usable = _is_usable(seen) & is_fitted
    k = jnp.log(jnp.where(is_usable, seen.moneyness, 1.0))
    variance = jnp.where(is_usable, seen.variance, 1.0)
    # Three parameters cannot follow a whole smile, so a quote counts in proportion to its vega.
    vega = jnp.exp(-((k - variance / 2) ** 2) / (2 * variance))
    weight = seen.weight * jnp.where(is_usable, vega, 0.0)
    weight = nan_unless(smoothing > 0, weight / jax.ops.segment_sum(weight, row, times.size)[row])
    return _Problem(times, is_live, smoothing, row, k, jnp.log(variance), weight)
