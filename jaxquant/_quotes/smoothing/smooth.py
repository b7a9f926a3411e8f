"""Arbitrage-free smoothing splines, after Fengler (2004) as Detlefsen's section 2.2 gives them.

For each expiry, the cubic spline g of calls in forward moneyness minimises

    sum_i w_i (y_i - g(x_i))^2 + lambda * integral (g'' - p'')^2

subject to convexity, the bounds on prices and slopes, and lying above the expiry before. Fengler has
p = 0 and stops at the last quotes. Here g covers the wings too, where p = 0 would flatten the density,
so p is a rough fit to the implied volatilities. All expiries are solved in one quadratic program.
"""

from typing import Any

import jax
import numpy as np

from ..._analytics.implied_vol import quiet_implied_vol
from ..._core.parameters import Domain, as_float, check_value
from ..._core.types import Real
from ..._market.market import Market
from ..._products.european import European
from ..arbitrage import normalise
from ..padding import call_padded
from ..quotes import Quotes
from .guide import between, central_variance, lognormal, smile
from .surface import LOGNORMAL_SHARE, Surface

# Knots are this far apart in arcsinh of the log-moneyness over the shortest expiry's deviation.
_SPACING = 0.1
# Slices are added until neighbours are within this ratio of maturities.
_RATIO = 1.25
# The weights of the guide and of a slice with no quotes, where an expiry's quotes weigh 1 in all.
_GUIDE, _UNQUOTED = 1e-4, 0.1
# A price error counts as one in volatility only out to about 2.5 deviations.
_LEAST_VEGA = 0.02
_MAX_EXPIRIES = 200


def smooth(quotes: Quotes, *, smoothing: float = 1e-3, weights: Real = None) -> Surface:
    """The surface without static arbitrage that is nearest to the quotes.

    Args:
        smoothing: The weight of roughness against the mean squared relative error in volatility.
            It has no units. Raise it for noisy quotes.
        weights: A factor for each quote's squared error, where 0 leaves the quote out.
    """
    table = normalise(quotes)
    check_value("smoothing", smoothing, Domain(0))
    weights = np.asarray(as_float(1.0 if weights is None else weights, "weights"), float)
    check_value("weights", weights, Domain(0, includes_lower=True))
    if weights.shape not in ((), (len(quotes),)):
        raise ValueError(f"weights has shape {weights.shape}, but there are {len(quotes)} quotes")
    weights = np.broadcast_to(weights, len(quotes))
    t, x = table.maturity, table.moneyness
    value = table.call(quotes.price) - np.maximum(1 - x, 0)
    variance = np.asarray(quotes.implied_vol, float) ** 2 * t
    if quotes.market.cash_dividends is not None:  # The guide needs those of the whole forward.
        options = European(x, np.ones_like(x), x >= 1)
        variance = (
            np.asarray(call_padded(quiet_implied_vol, value, options, market=Market(1.0))) ** 2
        )
    expiries = np.unique(t[weights > 0])
    if not 0 < expiries.size <= _MAX_EXPIRIES:
        raise ValueError(f"smooth takes 1 to {_MAX_EXPIRIES} expiries, got {expiries.size}")
    # A price outside its bounds has no volatility to guide with, but is still fitted.
    usable = [(t == each) & (variance > 0) & (weights > 0) for each in expiries]
    for each, rows in zip(expiries, usable, strict=True):
        if not rows.any():
            raise ValueError(f"No quote of maturity {each:g} has a positive implied volatility")
    smiles = [(np.log(x[rows]), variance[rows]) for rows in usable]
    central = np.array([central_variance(*each) for each in smiles])
    knots, times = _knots(np.sqrt(central), np.log(x)), _times(expiries)
    rough = np.array([smile(*each, np.log(knots), smoothing) for each in smiles])
    guide = between(expiries, rough, times)
    base_vol = np.sqrt(np.min(central / expiries))
    slices = [(x[at], value[at], weights[at]) for at in ((t == s) & (weights > 0) for s in times)]
    values, densities = _fit(knots, np.sqrt(guide), base_vol * np.sqrt(times), slices, smoothing)
    late_vol = np.sqrt(central[-1] / expiries[-1])
    arrays = knots, times, values, densities, base_vol, late_vol
    return Surface(quotes.market, *jax.device_put(tuple(map(np.asarray, arrays))))


def _knots(deviations: np.ndarray, k: np.ndarray) -> np.ndarray:
    reach = max(min(10 * deviations.max(), 10.0), 1.2 * np.abs(k).max(), 4 * deviations.max())
    unit = max(deviations.min(), reach * 1e-4)
    count = np.ceil(np.arcsinh(reach / unit) / _SPACING)
    return np.exp(unit * np.sinh(_SPACING * np.arange(-count, count + 1)))


def _times(expiries: np.ndarray) -> np.ndarray:
    """A mixture of two distant slices has the wrong shape, so more go between them."""
    ends = np.append(expiries, _RATIO * expiries[-1])
    counts = np.maximum(np.ceil(np.diff(np.log(ends)) / np.log(_RATIO) - 1e-9), 1).astype(int)
    spans = zip(ends, ends[1:], counts, strict=False)
    return np.concatenate([*(a * (b / a) ** (np.arange(n) / n) for a, b, n in spans), ends[-1:]])


def _fit(
    knots: np.ndarray, guide: np.ndarray, base: np.ndarray, slices: list[Any], smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """`guide` and `base` are deviations: of the rough fit, and of the surface's lognormal share."""
    from scipy import sparse

    from . import spline

    def without_base(x: np.ndarray, value: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        return (value - LOGNORMAL_SHARE * lognormal(x, deviation)[0]) / (1 - LOGNORMAL_SHARE)

    q, r, kink = spline.continuity(knots)
    inner, width = knots[1:-1], (knots[2:] - knots[:-2]) / 2
    overlap = r[1:-1, 1:-1].toarray()
    costs, linears, scales = [], [], []
    for deviations, base_deviation, (x, y, weights) in zip(guide, base, slices, strict=True):
        s = deviations[knots == 1].item()
        value, vega = lognormal(knots, deviations)
        value = without_base(knots, value, base_deviation)
        gamma = np.maximum(np.linalg.solve(overlap, (q @ value + kink)[1:-1]), 0)
        value, ceiling = value[1:-1], np.minimum(inner, 1)
        pull = (
            _GUIDE * width / (inner * s) / (s * np.maximum(vega[1:-1], _LEAST_VEGA * ceiling)) ** 2
        )
        cost = sparse.block_diag([sparse.diags_array(pull), smoothing * s * r[1:-1, 1:-1]])
        cost = cost * (1.0 if x.size else _UNQUOTED)
        linear = cost @ np.concatenate([value, gamma])
        if x.size:
            vega = lognormal(x, np.interp(x, knots, deviations))[1]
            w = weights / weights.sum() / (s * np.maximum(vega, _LEAST_VEGA)) ** 2
            at = spline.evaluation(knots, x)
            cost = cost + at.T @ sparse.diags_array(w) @ at
            linear = linear + at.T @ (w * without_base(x, y, base_deviation))
        least = 1e-3 * s * ceiling
        # An interior-point solver leaves slack in prices that should vanish, unless they cost a little.
        linear[: inner.size] -= np.where(value < 1e-7 * least, 1e-8 / least, 0.0)
        costs.append(cost)
        linears.append(linear)
        scales += [np.maximum(value, least), gamma + least / np.maximum(width, s * inner) ** 2]

    m, n = len(slices), inner.size
    each = sparse.eye_array(m)
    later = sparse.eye_array(m - 1, m, k=1) - sparse.eye_array(m - 1, m)
    convex = sparse.kron(each, sparse.eye_array(n, 2 * n, k=n), format="csr")
    calendar = sparse.kron(later, spline.coefficients(knots), format="csr")
    solution = spline.solve(
        sparse.block_diag(costs),
        np.concatenate(linears),
        sparse.kron(each, sparse.hstack([-q[:, 1:-1], r[:, 1:-1]]), format="csr"),
        np.tile(kink, m),
        sparse.vstack([convex, calendar]),
        np.concatenate(scales),
    )
    found = np.array([spline.integrate(knots, row[n:]) for row in solution.reshape(m, 2 * n)])
    return found[:, 0], found[:, 1]
