"""Heston's generator on a grid: frequencies in the log-price, Chebyshev nodes in the variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._market.market import Market, accrued, carry
from ..._models.dynamics import Jumps, SquareRootVariance
from ..._products.terms import Vanilla
from ..variance_range import VarianceRange


class SpectralGrid(NamedTuple):
    """Values are held as V / S^power, with a row a variance and a column a log-price.

    A power of 1 keeps a call bounded. The columns are periodic, and `taper` joins their ends.

    Attributes:
        frequency: Those of the real FFT along a row, less i `power`.
        generator: For each frequency, a matrix that acts on the variances.
        today: The weight of each row in the value at today's variance.
        typical: The variance below which the nodes are evenly spaced, or None if there is one row.
    """

    log_spot: Array
    variance: Array
    power: Array
    frequency: Array
    generator: Array
    today: Array
    typical: Any
    jumps: Jumps | None = None

    @property
    def taper(self) -> Array:
        """1, falling smoothly to 0 over the outer twentieth of the columns at each end."""
        size = self.log_spot.size
        z = np.minimum((np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) * 20 / size, 1)
        return jnp.asarray(z - np.sin(2 * np.pi * z) / (2 * np.pi), float)

    @property
    def filter(self) -> np.ndarray:
        """A weight for each frequency, which keeps gamma from ringing."""
        k = np.arange(self.frequency.size)
        return np.exp(-36 * (k / k[-1]) ** 12)

    def growth(self, market: Market, start: Array, end: Array) -> Array:
        """What rates and jumps do to each frequency over a period, whatever the variance."""
        u = self.frequency
        exponent = 1j * u * (carry(market, end) - carry(market, start))
        exponent -= accrued(market.rate, end) - accrued(market.rate, start)
        if (jumps := self.jumps) is not None:
            exponent += (end - start) * (jumps.exponent(u) - 1j * u * jumps.growth())
        return jnp.exp(exponent)

    def weights(self, variance: Array) -> Array:
        """The weight of each row, along a new last axis, in the value at `variance`."""
        nodes, constants, _ = _chebyshev(self.variance.size)
        place = jnp.log1p(variance / self.typical) / jnp.log1p(self.variance[-1] / self.typical)
        # Lagrange's product, unlike the barycentric quotient, stays smooth at a node.
        gaps = 4 * (place[..., None, None] - nodes)
        return jnp.prod(jnp.where(np.eye(nodes.size, dtype=bool), 1.0, gaps), axis=-1) * constants

    def read(self, spectrum: Array, spot: Array) -> Array:
        """The value at `spot` of one row's transform, after the filter."""
        k = np.arange(spectrum.size)
        weight = np.where(k == 0, 0.5, 1.0) * self.filter / k[-1]
        phase = jnp.exp(1j * self.frequency.real * (jnp.log(spot) - self.log_spot[0]))
        return jnp.where(self.power > 0, spot, 1.0) * jnp.sum(weight * (spectrum * phase).real)


def lay_out(
    spot: Array, level: Array, power: Array, spacing: Array, terms: int
) -> tuple[Array, Array]:
    """Log-prices around the spot, with `level` midway between two, and their frequencies.

    They follow `level` and nothing else, so no derivative sees a kink or a jump cross a column.
    """
    centre = lax.stop_gradient(jnp.log(spot))
    anchor = jnp.where(level > 0, jnp.log(jnp.where(level > 0, level, 1.0)), centre)
    offset = jnp.round(lax.stop_gradient(centre - anchor) / spacing)
    log_spot = anchor + spacing * (offset + np.arange(-terms, terms) + 0.5)
    return log_spot, jnp.asarray(np.pi * np.arange(terms + 1) / (terms * spacing) - 1j * power)


def make_spectral_grid(
    model: SquareRootVariance,
    market: Market,
    maturity: Array,
    level: Array,
    power: Array,
    states: int,
    terms: int,
    reach: Array | float,
    margin: Array | float = 0.0,
    peak: Array | float = 0.0,
) -> SpectralGrid:
    """A grid of `states` variances and `terms` frequencies, with `reach` times the usual ranges.

    It also serves log-prices within `margin` of today's, and variances up to `peak`.
    """
    width, typical, top = _extent(*lax.stop_gradient((model, market, maturity)))
    log_spot, u = lay_out(market.spot, level, power, reach * (width + margin) / terms, terms)
    top = jnp.maximum(top, 2 * peak)

    nodes, _, derivative = _chebyshev(states)
    grading = jnp.log1p(reach * top / typical)
    v = typical * jnp.expm1(grading * nodes)
    first = derivative / (grading * (v + typical))[:, None]
    # The equation itself holds at v = 0. At the top the variance only drifts back down.
    noise = model.sigma * (np.arange(states) < states - 1)
    own = (noise**2 * v / 2)[:, None] * (first @ first)
    own += (model.kappa * (model.theta - v))[:, None] * first
    mixed = (model.rho * noise * v)[:, None] * first
    w = u[:, None, None]
    generator = own + 1j * w * mixed - (w * w + 1j * w) / 2 * jnp.diag(v)
    grid = SpectralGrid(log_spot, v, power, u, generator, v, typical, model.jumps)
    return grid._replace(today=grid.weights(model.v0))


def _extent(model: SquareRootVariance, market: Market, t: Array) -> tuple[Array, Array, Array]:
    """Half the range of the log-price, a typical variance, and one that is hardly ever reached."""
    total, width, typical, top = VarianceRange.of(model, t)
    if (jumps := model.jumps) is not None:
        total += jumps.lam * t * (jumps.mean**2 + jumps.std**2)
        width = jnp.hypot(width, 2 * jnp.abs(jumps.mean) + 7 * jumps.std)
    width += 7 * jnp.sqrt(jnp.abs(total)) + total / 2 + 1.5 * jnp.abs(carry(market, t)) + 1e-3
    return width, typical, top


def _chebyshev(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], the constants of their Lagrange polynomials, and the derivative matrix."""
    nodes = np.sin(np.linspace(0, np.pi / 2, size)) ** 2
    gaps = nodes[:, None] - nodes + np.eye(size) / 4
    weights = 1 / np.prod(4 * gaps, axis=1)
    derivative = weights / weights[:, None] / gaps
    return nodes, weights, derivative - np.diag(derivative.sum(1))


def transition(grid: SpectralGrid, dt: Array) -> Array:
    """exp(dt generator), by scaling and squaring. Batched linear solves would cost far more."""
    norm = lax.stop_gradient(jnp.abs(dt * grid.generator).sum(-1).max())
    squarings = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(2 * norm))), 0, 60)
    a, one = grid.generator * (dt / 2**squarings), jnp.eye(grid.variance.size)
    a2 = a @ a
    a3 = a2 @ a
    taylor = one + a + a2 / 2 + a3 @ (one / 6 + a / 24 + a2 / 120 + a3 / 720)
    return lax.fori_loop(0, squarings.astype(int), lambda _, p: p @ p, taylor)


def apply(matrices: Array, spectrum: Array) -> Array:
    """Each frequency's matrix times its column."""
    return jnp.einsum("kij,jk->ik", matrices, spectrum)


def positive_part(gain: Array) -> Array:
    """max(gain, 0) along the last axis, sampled so that sums over it are of fourth order.

    The kink is averaged against the kernel of cubic interpolation, whose second moment is zero.
    That also makes the result smooth as the kink moves between columns.
    """
    cell = jnp.abs(jnp.roll(gain, -1, -1) - jnp.roll(gain, 1, -1)) / 2
    near = jnp.abs(gain) < 2 * cell - 1e-14
    z = jnp.where(gain > 0, gain, -gain) / jnp.where(near, cell, 1.0)
    outer, inner = 2 - z, jnp.maximum(1 - z, 0.0)
    excess = outer**5 / 120 - outer**3 / 36 - inner**5 / 30 + inner**3 / 9
    return jnp.where(gain > 0, gain, 0.0) + jnp.where(near, cell * excess, 0.0)


def exercise_value(grid: SpectralGrid, vanilla: Vanilla) -> Array:
    """Negative out of the money, so that comparing with it does not rectify ripples around 0."""
    spot = jnp.exp(grid.log_spot)
    return grid.taper * vanilla.sign * (spot - vanilla.strike) / spot**grid.power
