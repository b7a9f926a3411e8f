"""Exact paths of fractional Brownian motion."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import as_float, is_traced
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.types import Real
from ..special.elementary import dot

_HURST = Domain(0.0, 1.0)
_LONG_GRID = 256


def fractional_brownian_motion(key: Array, hurst: Real, times: Real, paths: int) -> Array:
    """Paths of fractional Brownian motion, the centred Gaussian process with

        E[B_s B_t] = (s^(2 H) + t^(2 H) - |t - s|^(2 H))/2.

    The paths are exact in law and smooth in `hurst`. Concrete times h, 2 h, ..., n h with n >= 256
    use the circulant embedding of Davies and Harte (1987), in n log n operations. Any others, and
    traced times, use a Cholesky factor. The two give different paths from one key.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        hurst: The Hurst exponent H, above 0 and below 1. At 1/2 this is Brownian motion, and below
            that it is rougher.
        times: Increasing times, which may start at 0.
        paths: The number of paths.

    Returns:
        B at each time on each path, with the shape (paths, len(times)).
    """
    hurst, times = as_float(hurst, "hurst"), as_float(times, "times")
    if hurst.ndim:
        raise ValueError(f"hurst must be one number, got shape {hurst.shape}")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"times must be a list of numbers, got shape {times.shape}")
    if not isinstance(paths, int | np.integer) or paths < 1:
        raise ValueError(f"paths must be a positive integer, not {paths!r}")
    check_value("hurst", hurst, _HURST)
    check_value("times", times, Domain(0.0, includes_lower=True))
    if not is_traced(times):
        grid = np.asarray(times)
        if (np.diff(grid) <= 0).any():
            raise ValueError(f"times must increase, got {np.array2string(grid, threshold=8)}")
        later = grid[grid > 0]
        if later.size >= _LONG_GRID:
            even = np.arange(1, later.size + 1) * (later[-1] / later.size)
            if np.abs(later - even).max() <= 64 * np.finfo(grid.dtype).eps * later[-1]:
                motion = _circulant(key, hurst, later[-1] / later.size, later.size, int(paths))
                return jnp.pad(motion, ((0, 0), (grid.size - later.size, 0)))
    return _cholesky(key, hurst, times, int(paths))


def _power(x: Array, exponent: Array) -> Array:
    """|x|^exponent, with every derivative zero at x = 0."""
    return jnp.where(x == 0, 0.0, jnp.abs(jnp.where(x == 0, 1.0, x)) ** exponent)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _circulant(key: Array, hurst: Array, step: Array, n: int, paths: int) -> Array:
    lag, p = jnp.arange(2.0, n + 1), 2 * hurst
    # The second difference of lag^p, without its cancellation at long lags.
    far = lag**p * (jnp.expm1(p * jnp.log1p(1 / lag)) + jnp.expm1(p * jnp.log1p(-1 / lag))) / 2
    covariance = jnp.concatenate([jnp.ones(1), (2 ** (p - 1) - 1)[None], far])
    spectrum = jnp.fft.rfft(jnp.concatenate([covariance, covariance[-2:0:-1]])).real
    white = jnp.fft.rfft(jax.random.normal(key, (paths, 2 * n)))
    noise = jnp.fft.irfft(white * jnp.sqrt(spectrum).astype(white.dtype)[None])[:, :n]
    return nan_unless(_HURST.contains(hurst), step**hurst * jnp.cumsum(noise, 1))


@functools.partial(jax.jit, static_argnums=3)
def _cholesky(key: Array, hurst: Array, times: Array, paths: int) -> Array:
    # The increments' correlations are far better conditioned than the covariance of the levels.
    edges = jnp.concatenate([jnp.zeros(1), times])
    apart = _power(edges[:, None] - edges[None], 2 * hurst)
    covariance = -jnp.diff(jnp.diff(apart, axis=0), axis=1) / 2
    steps = jnp.diff(edges)
    deviation = _power(steps, hurst)
    safe = jnp.where(steps > 0, deviation, 1.0)
    correlation = jnp.where(
        jnp.eye(times.size, dtype=bool), 1.0, covariance / jnp.outer(safe, safe)
    )
    factor = jnp.cumsum(deviation[:, None] * jnp.linalg.cholesky(correlation), 0)
    valid = _HURST.contains(hurst) & (steps[0] >= 0) & (steps[1:] > 0).all()
    return nan_unless(valid, dot(jax.random.normal(key, (paths, times.size)), factor.T))
