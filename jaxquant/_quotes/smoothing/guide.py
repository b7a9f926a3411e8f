"""A rough surface of total variance, which guides the spline where there are no quotes."""

import numpy as np

_BINS_PER_DEVIATION = 8


def lognormal(x: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Black's out-of-the-money value on a forward of 1, and its slope in the deviation."""
    from scipy.special import ndtr

    side, d = np.where(x < 1, -1.0, 1.0), deviation / 2 - np.log(x) / deviation
    value = side * (ndtr(side * d) - x * ndtr(side * (d - deviation)))
    return value, np.exp(-d * d / 2) / np.sqrt(2 * np.pi)


def central_variance(k: np.ndarray, variance: np.ndarray) -> float:
    """The total variance near the forward, unmoved by one bad quote."""
    return float(np.median(variance[np.argsort(np.abs(k))[:3]]))


def smile(k: np.ndarray, variance: np.ndarray, grid: np.ndarray, smoothing: float) -> np.ndarray:
    """One expiry's total variance on a grid of log-moneyness, smoothed and continued."""
    from scipy.interpolate import make_smoothing_spline

    deviation = np.sqrt(central_variance(k, variance))
    _, group = np.unique(np.round(_BINS_PER_DEVIATION * k / deviation), return_inverse=True)
    z, w = (np.bincount(group, y) / np.bincount(group) for y in (k / deviation, variance))
    if z.size >= 5:
        curve = make_smoothing_spline(z, w, lam=5 * smoothing * z.size / np.ptp(z))
    else:
        curve = np.polynomial.Polynomial(np.polyfit(z, w, int(np.ptp(z) > 0.1))[::-1])
    inside = np.clip(grid / deviation, z[0], z[-1])
    beyond = grid / deviation - inside
    level = np.maximum(curve(inside), w.min() / 2)
    slope = (curve(inside + 1e-4) - curve(inside - 1e-4)) / 2e-4
    # A rising wing goes on straight, within Lee's bound. A falling one levels off at half its height.
    rise = np.minimum(slope * beyond, deviation * np.abs(beyond))
    return level + np.where(rise > 0, rise, level / 2 * np.expm1(2 * np.minimum(rise, 0) / level))


def between(expiries: np.ndarray, smiles: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Total variance that is linear in time between the expiries, and grows in proportion after."""
    columns = [np.interp(times, expiries, column) for column in smiles.T]
    return np.transpose(columns) * np.maximum(times / expiries[-1], 1.0)[:, None]
