"""Carr and Madan's method."""

import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from ..._core.derivatives import nan_unless
from ..._numerics.quadrature.series import series_error, sum_series
from ..sizes import check_size
from .linear import AbstractLinearMethod
from .moments import probe_moments
from .stack import Transform

# The step in frequency keeps each of the two aliases below exp(-25), or 1e-11.
_DECAY = 25.0


def _as_float(x: Any) -> Any:
    is_number = isinstance(x, numbers.Real) and not isinstance(x, bool)
    return float(x) if is_number else x


class CarrMadan(AbstractLinearMethod):
    """Carr and Madan's (1999) transform of the damped call, inverted by an FFT.

        call = F/pi int_0^inf Re[exp((1 - s) k) phi(-i s)/(s (s - 1))] du,

    before discounting, with s = 1 + damping + i u, k = log(K/F), and phi the characteristic
    function of log(S/F). It prices payoffs of the final price, and their forward starts.

    Args:
        damping: The power of the strike that damps the call: above -1, and not 0. The price's
            moment of order 1 + `damping` must be finite, or `price` refuses. A damping between -1
            and 0 always works, and inverts the call less the forward (Lee, 2004). By default each
            expiry gets one from 0.75 to 3 that is well inside the finite moments, or else -1/2.
        control: Invert only the difference from a Black-Scholes price, as Premia does, which
            allows a longer step in u.
        points: The number of frequencies in the FFT, at least 16.
    """

    damping: float | None = eqx.field(static=True, default=None, converter=_as_float)
    control: bool = eqx.field(static=True, default=True)
    points: int = eqx.field(static=True, default=16384)

    _failure_hint: ClassVar[str] = (
        "CarrMadan needs a finite moment of order 1 + damping. Lower `damping` or leave it unset, "
        "raise `points`, or use Lewis()."
    )

    def __check_init__(self) -> None:
        check_size(self, "points", 16)
        alpha = self.damping
        if alpha is not None and not (isinstance(alpha, float) and -1 < alpha < math.inf and alpha):
            raise ValueError(
                f"CarrMadan: damping must be None or a number above -1 other than 0, not {alpha!r}."
            )
        if self.control not in (True, False):
            raise ValueError(f"CarrMadan: control must be True or False, not {self.control!r}.")

    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        # The control has the model's E[sqrt(S)], which exists for any tails.
        variance = jnp.maximum(-8 * transform.log(jnp.full(1, 0.5 + 0j))[0].real, 1e-12)
        alpha, period, aliasing = self._grid(transform, k, variance)
        h = 2 * math.pi / period
        s = 1 + alpha + 1j * h * jnp.arange(self.points)
        rows, rebound = transform.sample(s)
        kernel = transform.powers(1 - s) * (h / math.pi / (s * (1 - s))).at[0].multiply(0.5)
        error = series_error(rows * kernel, -h * k)
        error = error + 2 * rebound * self.points * jnp.abs(kernel[:, -1:])
        # `rest` is the part of M that the sum leaves out: the control, or what the poles add.
        if self.control:
            normal = transform.mass * jnp.exp(variance * s * (s - 1) / 2)
            rows, error = rows - normal, error + series_error(jnp.asarray(normal) * kernel, -h * k)
            rest = _lognormal_capped(k, variance, int(transform.orders.max()))[
                transform.orders[:, 0]
            ]
        else:
            rest = (transform.orders == 0) * jnp.where(alpha > 0, 1.0, 0.0)
        undamp = jnp.exp(-alpha * k)
        value = transform.mass * rest + undamp * sum_series(rows * kernel, -h * k).real
        error = undamp * error + aliasing * (4 + 4 * alpha) ** transform.orders
        return nan_unless(jnp.isfinite(period), jnp.asarray(value)), error

    def _grid(self, transform: Transform, k: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The damping, the FFT's period in k, and a bound on its aliasing.

        The period is infinite if no moment above 1 + damping is finite.
        """
        reach = 4 * (1 + max(self.damping or 3.0, 0.0))
        p, log_moment = probe_moments(transform.log, jnp.asarray(reach))
        if self.control:
            log_moment = jnp.maximum(log_moment, variance * p * (p - 1) / 2)
        # A call is below E[exp(p x)] exp((1 - p) k) for any p >= 1.
        log_call = jnp.where(p >= 1, log_moment + (1 - p) * k.min(), jnp.inf)
        if self.damping is None:
            highest = jnp.where(jnp.isfinite(log_call), p - 1, 0.0).max()
            # A large damped call would lose digits to rounding.
            modest = jnp.where(log_call < 4, p - 1, 0.0).max()
            alpha = jnp.minimum(jnp.minimum(highest / 2, modest), 3.0)
            alpha = jnp.where(alpha >= 0.75, alpha, -0.5)
        else:
            alpha = jnp.asarray(self.damping)
        decay = _DECAY + jnp.abs(k).max()
        from_above = jnp.where(p > 1 + alpha, (log_call + decay) / (p - 1 - alpha), jnp.inf).min()
        if not self.control:
            # Under a negative damping the inverted function tends to the forward, not to zero.
            from_above = jnp.where(alpha < 0, decay / -alpha, from_above)
        # At low strikes a call tends to the forward, which the control cancels.
        from_below = decay / jnp.where((alpha > 0) & (not self.control), alpha, 1 + alpha)
        aliasing = 2 * jnp.exp(-decay) * (1 + jnp.exp(k))
        return alpha, jnp.maximum(from_above, from_below), aliasing


def _lognormal_capped(k: Array, variance: Array, order: int) -> Array:
    """E[min(exp x, exp k)] for a normal x, and its first `order` derivatives in k."""
    deviation = jnp.sqrt(variance)

    def slope(k: Array, n: int) -> Array:
        if n == 1:
            return jnp.exp(k) * ndtr(-k / deviation - deviation / 2)
        return jax.jvp(lambda k: slope(k, n - 1), (k,), (jnp.ones_like(k),))[1]

    value = ndtr(k / deviation - deviation / 2) + slope(k, 1)
    return jnp.stack([value, *(slope(k, n + 1) for n in range(order))])
