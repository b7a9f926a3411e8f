"""A rough surface of total variance, which guides the spline where there are no quotes.

This runs in NumPy for the fit, and in JAX for its derivative.
"""

from typing import Any

import jax
import numpy as np
from jax import lax

from ..._core.host import namespace
from .layout import Layout
from .observations import Observations

# With fewer bins than this, a smile is a line.
_FEWEST_FOR_A_CURVE = 5


def totals(values: Any, group: Any, size: int) -> Any:
    if namespace(values) is np:
        return np.bincount(group, values, size)
    return jax.ops.segment_sum(values, group, size)


def rough_variances(layout: Layout, seen: Observations, central: Any, smoothing: Any) -> Any:
    """For each slice and knot. `central` holds each expiry's deviation near the forward."""
    xp, bin_sizes = namespace(central), layout.bin_sizes
    k, variance = (
        totals(y[layout.guiding], layout.bin, bin_sizes.size).reshape(bin_sizes.shape)
        / xp.maximum(bin_sizes, 1)
        for y in (xp.log(seen.moneyness), seen.variance)
    )

    def smile(row: tuple[Any, ...]) -> Any:
        return _smile(*row, grid=xp.log(layout.knots), smoothing=smoothing)

    rows = k, variance, bin_sizes > 0, central
    if xp is np:
        return layout.interpolation @ np.array([smile(row) for row in zip(*rows, strict=True)])
    return layout.interpolation @ lax.map(smile, rows)


def _smile(k: Any, w: Any, is_filled: Any, deviation: Any, *, grid: Any, smoothing: Any) -> Any:
    """One expiry's total variance on a grid of log-moneyness, smoothed and continued."""
    xp, size = namespace(k), is_filled.sum()
    low, high = k[0] / deviation, k[size - 1] / deviation
    z = xp.where(is_filled, k / deviation, high + (xp.arange(k.size) - size + 1))
    is_curved, span = size >= _FEWEST_FOR_A_CURVE, high - low
    stiffness = 5 * smoothing * size / xp.where(is_curved, span, 1.0)
    values, bends = _smoothing_spline(z, w, is_filled & is_curved, stiffness)
    centred = xp.where(is_filled, z - (z * is_filled).sum() / size, 0.0)
    tilt = xp.where(span > 0.1, (centred @ w) / xp.where(span > 0.1, centred @ centred, 1.0), 0.0)
    values = xp.where(is_curved, values, w.sum() / size + tilt * centred)

    inside = xp.clip(grid / deviation, low, high)
    beyond = grid / deviation - inside
    i = xp.clip((z <= inside[:, None]).sum(1) - 1, 0, xp.maximum(size - 2, 0))
    h = z[i + 1] - z[i]
    a, b = (z[i + 1] - inside) / h, (inside - z[i]) / h
    level = a * values[i] + b * values[i + 1]
    level = level - a * b * h * h / 6 * ((1 + a) * bends[i] + (1 + b) * bends[i + 1])
    level = xp.maximum(level, xp.where(is_filled, w, w[0]).min() / 2)
    slope = (values[i + 1] - values[i]) / h
    slope = slope + h / 6 * ((3 * b * b - 1) * bends[i + 1] - (3 * a * a - 1) * bends[i])
    # A rising wing goes on straight, within Lee's bound. A falling one levels off at half its height.
    rise = xp.minimum(slope * beyond, deviation * xp.abs(beyond))
    fall = xp.where(rise > 0, 0.0, rise)
    return level + xp.where(rise > 0, rise, level / 2 * xp.expm1(2 * fall / level))


def _smoothing_spline(z: Any, w: Any, is_used: Any, stiffness: Any) -> tuple[Any, Any]:
    """Reinsch's values and second derivatives, from the leading points that `is_used` marks."""
    xp = namespace(z)
    h, is_free = xp.diff(z), is_used[2:]
    q = xp.diff(xp.diff(xp.eye(z.size), axis=0) / h[:, None], axis=0) * is_free[:, None]
    beside = xp.diag(h[1:-1] / 6 * is_free[1:], 1)
    r = xp.diag((h[:-1] + h[1:]) / 3) + beside + beside.T
    bends = xp.linalg.solve(r + stiffness * q @ q.T, q @ w)
    return w - stiffness * bends @ q, xp.pad(bends, 1)
