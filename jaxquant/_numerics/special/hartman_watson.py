"""The integral of 1/v over a step of a square-root process, given both of its ends."""

import jax.numpy as jnp
from jax import Array

from .elementary import polynomial

# Least-squares fits to the derivative of log I_nu(w) in nu, at nu = 0 and beyond it.
_NUMERATOR = (1.122919, 1.3002, 0.6825, 0.2129)
_DENOMINATOR = (1.0, 0.048, 0.0905)
_DEBYE = (-0.6998, 1.3708, 1.0088, 1.4218, -1.6273, 0.913, 1.1503)


def split_hartman_watson(nu: Array, w: Array) -> tuple[Array, Array]:
    """A level L and a delay T, with -d log I_nu(w)/d nu close to L + T nu, for nu > 0.

    The law of Hartman and Watson (1974) has the Laplace transform I_m(w)/I_nu(w) at (m^2 - nu^2)/2.
    It is close to that of T plus the time at which a Brownian motion with drift nu reaches L.
    L = K_0(w)/I_0(w) carries the heavy tail, and T tends to Debye's expansion for large nu or w.
    """
    g = jnp.exp(-2 * w) * polynomial(_NUMERATOR, w) / polynomial(_DENOMINATOR, w)
    c = _DEBYE
    near = g * (c[0] + c[1] * nu + c[2] * w + c[5] * w * nu)
    far = (c[3] + c[4] * w) * (1 + w * w) / (1 + w * w + c[6] * nu * nu)
    delay = jnp.arcsinh(nu / (w + g)) / nu + 0.5 / (nu * nu + w * w + near + far)
    return jnp.log1p(g / w), delay
