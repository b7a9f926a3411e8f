"""Wiener-Hopf factors on a line, Fourier integrals along it, and inversion of Laplace transforms.

Nodes are u = sinh(t)/2 for evenly spaced t, so they resolve every scale from 1/2 upwards alike.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf


class Line(NamedTuple):
    """The trapezoidal rule in t, with spacing `step`."""

    nodes: Array
    weights: Array
    step: Array

    @classmethod
    def of(cls, size: int, step: Array) -> "Line":
        """The nodes for `size + 1` lie halfway between those for `size`."""
        t = step * (jnp.arange(float(size)) - (size - 1) / 2)
        return cls(jnp.sinh(t) / 2, step * jnp.cosh(t) / 2, step)

    def fourier_weights(self, x: Array) -> Array:
        """Weights for the integral of exp(i u x) f(u)/(2 pi), along a new last axis.

        The waves are faded out before they outrun the nodes. That averages the result over a small
        fraction of |x| with a kernel of very high order, which is harmless if it is singular only
        at x = 0.
        """
        reach = jnp.maximum(jnp.abs(lax.stop_gradient(x)), 200 / self.nodes[-1])
        phase = reach[..., None] * self.nodes * self.step / 0.46
        window = (erf(phase + 5.5) - erf(phase - 5.5)) / 2
        return window * self.weights / (2 * math.pi) * jnp.exp(1j * x[..., None] * self.nodes)


def cauchy_integral(values: Array, line: Line, points: Array) -> Array:
    """The integral of f(u)/(u - w)/(2 pi i) at each point w, less a constant that may be infinite.

    If f = f+ + f-, analytic above and below the line, this is f+ above and -f- below. At a real
    point halfway between nodes it is the principal value, (f+ - f-)/2.
    """
    u = line.nodes[:, None]
    kernel = (u * points + 0.25) / (u - points) * (line.weights[:, None] / (u * u + 0.25))
    # Two real products are half the work of a complex one.
    return (values.imag @ kernel - 1j * (values.real @ kernel)) / (2 * math.pi)


def euler_weights(plain: int, averaged: int, size: int) -> np.ndarray:
    """The weights w of Abate and Whitt (1995), padded with zeros to `size`:

        f(t) = exp(A/2)/t sum_k w_k Re F((A/2 + i pi k)/t),

    with an error of about exp(-A) f(3 t). It is the binomial mean of `averaged + 1` partial sums.
    """
    binomial = np.array([math.comb(averaged, j) for j in range(averaged + 1)]) / 2.0**averaged
    weights = np.concatenate([[0.5], np.ones(plain - 1), np.cumsum(binomial[::-1])[::-1]])
    return np.pad(weights, (0, size - weights.size)) * (-1.0) ** np.arange(size)
