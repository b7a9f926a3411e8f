"""The Fourier-cosine method."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.derivatives import nan_unless
from ..._core.precision import is_float64
from ..._numerics.quadrature.series import series_error, sum_series
from ..sizes import check_size
from .linear import AbstractLinearMethod
from .moments import probe_moments
from .stack import Transform

# The range leaves out a mass of exp(-25), or 1e-11, on each side.
_DECAY = 25.0
# Of the law's derivative in a parameter, it leaves out about that mass divided by this step.
_STEP = 1e-3


class COS(AbstractLinearMethod):
    """Fang and Oosterlee's (2008) cosine series, for models with a characteristic function phi.

        g(x) = 2/(b - a) sum'_j Re[phi(u_j - i/2) exp(-i u_j a)] cos(u_j (x - a)),

    with x = log(S/F), u_j = j pi/(b - a) and the first term halved. The function expanded, g, is
    the density times exp(x/2). Its tails are exponential and its cumulants finite under every
    model, even one of infinite variance. The range [a, b] comes from those cumulants, and is
    widened until Chernoff's bound on the mass outside it is negligible.

    It prices payoffs of the final price, and their forward starts.

    Args:
        terms: The number of terms in the series, at least 16. The default suits hard cases, such
            as pure jumps close to expiry. A diffusion needs far fewer.
    """

    terms: int = eqx.field(static=True, default=16384)

    def __check_init__(self) -> None:
        check_size(self, "terms", 16)

    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        decay = _DECAY + jnp.abs(k).max() / 2
        a, b = _range(transform, decay)
        h = math.pi / (b - a)
        u = h * jnp.arange(self.terms)
        s = 0.5 + 1j * u
        rows, rebound = transform.sample(s)
        weights = (1 / ((b - a) * (0.25 + u * u))).at[0].multiply(0.5)
        slopes = transform.powers(s)

        # A term times its payoff coefficient has four parts: from the strike, from the strike's
        # mirror image in a, and from the two ends of the range.
        def part(c: Array, x: Array) -> tuple[Array, Array]:
            return sum_series(c, -h * x).real, series_error(c, -h * x)

        series = rows * weights * jnp.stack([slopes.conj(), slopes, jnp.ones_like(slopes)])
        places = jnp.stack([jnp.append(x, jnp.stack([a, b])) for x in (k, 2 * a - k, k)])
        sums, errors = jax.vmap(part)(series, places)
        is_order_zero = transform.orders == 0

        def combine(x: Array, sign: float) -> Array:
            ends = (
                is_order_zero * jnp.exp(a / 2) * x[2, :, -2:-1] + jnp.exp(k - b / 2) * x[2, :, -1:]
            )
            return jnp.exp(k / 2) * (x[0, :, :-2] + x[1, :, :-2]) + sign * ends

        # What a transform that comes back after the last term could add.
        unseen = 4 * rebound * self.terms * weights[-1] * jnp.abs(slopes[:, -1:])
        error = combine(errors, 1.0) + jnp.exp(k / 2) * unseen
        inside = (a < k) & (k < b)
        intrinsic = jnp.where(k < b, jnp.exp(k), is_order_zero) * transform.mass
        # Folding the tails into the range errs by at most their mass times the damped payoff.
        folded = 4 * jnp.exp(k / 2 - decay)
        value = jnp.where(inside, combine(sums, -1.0), nan_unless(a < b, intrinsic))
        return value, jnp.where(inside, error, 0.0) + folded


def _range(transform: Transform, decay: Array) -> tuple[Array, Array]:
    """An interval outside which exp(x/2) times the density has a mass below 2 exp(-decay)."""
    # A difference, since a user's transform may have no derivative in its frequency.
    h = 0.01 if is_float64() else 0.25
    below, at, above = transform.log(jnp.asarray(0.5 + h * np.arange(-1, 2) + 0j)).real
    mean, variance = (above - below) / (2 * h), (above - 2 * at + below) / h**2
    # The bounds below hold whatever the cumulants, so these may fail.
    is_usable = jnp.isfinite(mean + variance) & (variance > 0)
    mean, deviation = jnp.where(is_usable, mean, 0.0), jnp.where(is_usable, jnp.sqrt(variance), 0.1)

    def log_mgf(s: Array) -> Array:
        """A derivative may reach further than the law, as that in a rate of jumps does at zero."""
        if not any(each.size for each in transform.rounds):
            return transform.log(s)
        rows = transform.rows(s)[0]
        return transform.log(s) + ((_STEP * rows[1:] / rows[0]) ** 2).sum(0)

    def end(side: Array) -> Array:
        p, log_moment = probe_moments(log_mgf, side * jnp.clip(8 / deviation, 2.0, 128.0))
        bound = ((log_moment + decay) / jnp.abs(p - 0.5)).min()
        return side * jnp.maximum(bound, side * mean + 6 * deviation)

    a, b = jax.vmap(end)(jnp.array([-1.0, 1.0]))
    return a, b
