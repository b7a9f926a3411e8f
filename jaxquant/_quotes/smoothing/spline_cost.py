"""What the spline minimises, after Fengler (2009) as Detlefsen's section 2.2 gives it.

For each expiry, the cubic spline g of calls in forward moneyness minimises

    sum_i w_i (y_i - g(x_i))^2 + lambda * integral (g'' - p'')^2

subject to convexity, the bounds on prices and slopes, and lying above the expiry before. Fengler has
p = 0 and stops at the last quotes. Here g covers the wings too, where p = 0 would flatten the density,
so p is a rough fit to the implied volatilities.

This runs in NumPy for the fit, and in JAX for its derivative.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._core.host import namespace
from ..._numerics.special.elementary import normal_cdf
from . import spline
from .guide import rough_variances, totals
from .layout import Layout
from .observations import Observations
from .spline_slices import LOGNORMAL_SHARE

# The weights of the guide and of a slice with no quotes, where an expiry's quotes weigh 1 in all.
_GUIDE, _UNQUOTED = 1e-4, 0.1
# A price error counts as one in volatility only out to about 2.5 deviations.
_LEAST_VEGA = 0.02


class Cost(NamedTuple):
    """A quadratic in the slices y, which have a row each in the form that `spline.py` describes."""

    # The guide, and the weights of the distance from it in value and in the second derivative.
    guide: Any
    pull: Any
    stiffness: Any
    # R of `spline.continuity`, with which gamma' R gamma is the integral of gamma squared.
    overlap: Any
    # The cost of each unit of y.
    linear_cost: Any
    # Each quote's value and weight. The spline's value there is `entries` times y at `places`.
    target: Any
    weight: Any
    entries: Any
    places: Any
    # The rough size of each unknown.
    scale: Any

    def __call__(self, y: Array) -> Array:
        value, gamma = namespace(y).split(y - self.guide, 2, axis=1)
        roughness = self.stiffness @ ((gamma @ self.overlap) * gamma).sum(1)
        error = (self.entries * y.ravel()[self.places]).sum(1) - self.target
        squares = self.weight @ error**2 + roughness + (self.pull * value**2).sum()
        return squares / 2 + (self.linear_cost * y).sum()

    def matrices(self) -> tuple[Any, np.ndarray]:
        """P and c, with which it is y' P y/2 - c' y and a constant."""
        from scipy import sparse

        overlap = sparse.csr_array(self.overlap)
        pairs = zip(self.pull, self.stiffness, strict=True)
        blocks = [part for p, s in pairs for part in (sparse.diags_array(p), s * overlap)]
        prior = sparse.block_diag(blocks, format="csr")
        quotes = np.arange(self.target.size)
        places = np.repeat(quotes, 4), self.places.ravel()
        at = sparse.csr_array((self.entries.ravel(), places), shape=(quotes.size, self.guide.size))
        linear = prior @ self.guide.ravel() + at.T @ (self.weight * self.target)
        linear = linear - self.linear_cost.ravel()
        return prior + at.T @ sparse.diags_array(self.weight) @ at, linear


def outer_vols(layout: Layout, seen: Observations) -> tuple[Any, Any]:
    """The volatilities of the surface's lognormal share, and of its factor after the last slice."""
    vols = (seen.variance[layout.central].mean(1) / layout.expiries) ** 0.5
    return vols.min(), vols[-1]


def cost_of(layout: Layout, seen: Observations, smoothing: Any) -> Cost:
    xp, knots, row, cell = namespace(seen.variance), layout.knots, layout.row, layout.cell
    central = xp.sqrt(seen.variance[layout.central].mean(1))
    deviations = xp.sqrt(rough_variances(layout, seen, central, smoothing))
    s = deviations[:, knots.size // 2, None]
    base = outer_vols(layout, seen)[0] * xp.sqrt(layout.times)

    x, weight = seen.moneyness[layout.fitted], seen.weight[layout.fitted]
    total = totals(weight, row, layout.times.size)
    share = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
    vega = _lognormal(x, (1 - share) * deviations[row, cell] + share * deviations[row, cell + 1])[1]
    weight = weight / total[row] / (s[row, 0] * xp.maximum(vega, _LEAST_VEGA)) ** 2
    target = _without_base(x, seen.value[layout.fitted], base[row])
    entries, columns = spline.evaluation(knots, x, cell)

    q, r, kink = spline.continuity(knots)
    inner, width, overlap = knots[1:-1], (knots[2:] - knots[:-2]) / 2, r[1:-1, 1:-1]
    value, vega = _lognormal(knots, deviations)
    value = _without_base(knots, value, base[:, None])
    gamma = xp.maximum(xp.linalg.solve(overlap, (value @ q + kink)[:, 1:-1].T).T, 0)
    value, ceiling = value[:, 1:-1], xp.minimum(inner, 1)
    pull = (
        _GUIDE * width / (inner * s) / (s * xp.maximum(vega[:, 1:-1], _LEAST_VEGA * ceiling)) ** 2
    )
    trust = xp.where(total > 0, 1.0, _UNQUOTED)
    least = 1e-3 * s * ceiling
    # An interior-point solver leaves slack in prices that should vanish, unless they cost a little.
    linear_cost = xp.where(value < 1e-7 * least, 1e-8 / least, 0.0)
    sizes = xp.maximum(value, least), gamma + least / xp.maximum(width, s * inner) ** 2
    return Cost(
        guide=xp.hstack([value, gamma]),
        pull=trust[:, None] * pull,
        stiffness=trust * smoothing * s[:, 0],
        overlap=overlap,
        linear_cost=xp.hstack([linear_cost, xp.zeros_like(linear_cost)]),
        target=target,
        weight=weight,
        entries=entries,
        places=2 * inner.size * row[:, None] + columns,
        scale=xp.hstack(sizes),
    )


def _lognormal(x: Any, deviation: Any) -> tuple[Any, Any]:
    """Black's out-of-the-money value on a forward of 1, and its slope in the deviation."""
    from scipy.special import ndtr

    xp = namespace(deviation)
    cdf = ndtr if xp is np else normal_cdf
    side, d = xp.where(x < 1, -1.0, 1.0), deviation / 2 - xp.log(x) / deviation
    value = side * (cdf(side * d) - x * cdf(side * (d - deviation)))
    return value, xp.exp(-d * d / 2) / (2 * np.pi) ** 0.5


def _without_base(x: Any, value: Any, deviation: Any) -> Any:
    return (value - LOGNORMAL_SHARE * _lognormal(x, deviation)[0]) / (1 - LOGNORMAL_SHARE)
