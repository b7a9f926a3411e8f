"""The Meixner process."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import as_float
from ..._core.parameters import parameter
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import expm1_ratio
from ..._numerics.special.tempered_stable import gamma_rule
from ..dynamics import Offers
from ..meanings import ACTIVITY
from ..steps import Increment
from ..vega import speed_up
from .base import AbstractLevyModel
from .gamma_mixture import GammaMixture

_EXACT_TERMS = 2
_TAIL_TERMS = 6


class Meixner(AbstractLevyModel):
    """The Meixner process of Schoutens and Teugels (1998):

        psi(u) = 2 delta log(cos(beta/2)/cosh((alpha u - i beta)/2)).

    It is a series of variance gamma processes. Simulation draws the first two, and replaces the
    rest by six more and a Brownian motion. The forward is exact. Over six parameter sets, the bias
    of a call was at most 0.14 of the at-the-money standard error of a million paths at a maturity
    of one day, 0.10 at a week and 0.07 at a year.

    A finite forward needs alpha + beta < pi. Vega raises the volatility by scaling `delta`.
    """

    alpha: Real = parameter(
        above=0, below=2 * math.pi, doc="The scale of the jumps in the log-price."
    )
    beta: Real = parameter(
        above=-math.pi, below=math.pi, doc="The asymmetry. Below 0, returns are skewed to the left."
    )
    delta: Real = parameter(above=0, doc=ACTIVITY)

    def constraints(self) -> dict[str, Any]:
        return {"alpha + beta < pi for a finite forward": self.alpha + self.beta < math.pi}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        alpha = 1.5 * volatility / (1 + volatility)
        return cls(alpha, -1.0, 1.54 * (volatility / alpha) ** 2)

    def shift_volatility(self, shift: Array) -> Self:
        return speed_up(self, "delta", shift)

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        It is delta exp(beta x/alpha)/(x sinh(pi x/alpha)).

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        decay = math.pi * abs(x) / self.alpha
        tail = jnp.exp(self.beta * x / self.alpha - decay)
        return self.delta * self.alpha * tail / (math.pi * x**2 * expm1_ratio(-2 * decay))

    def exponent(self, u: Array) -> Array:
        # The first form does not cancel in the Gaussian limit, and the second does not overflow.
        # Both take logarithms in the right half-plane only.
        h = self.alpha * u / 2
        small = abs(h.real) < 1
        e = jnp.expm1(jnp.where(small, h, 0.0))
        near = e * (e - 1j * jnp.tan(self.beta / 2) * (2 + e)) / (2 + 2 * e)
        z = jnp.where(small, 1.0, jnp.sign(h.real) * (h - 0.5j * self.beta))
        rest = jnp.where(small, 0.0, z - jnp.log(2 * jnp.cos(self.beta / 2)))
        return -2 * self.delta * (rest + jnp.log1p(jnp.where(small, near, jnp.exp(-2 * z))))

    def _mixture(self) -> GammaMixture:
        # Each zero of cos, at an odd multiple r of pi, is a term with C = 2 delta and
        # G, M = (r +- beta)/alpha. The later zeros are spread evenly and integrated over.
        start = jnp.asarray(2 * math.pi * _EXACT_TERMS)
        weights, shifts, left = gamma_rule(start, jnp.ones(()), _TAIL_TERMS)
        roots = jnp.append(math.pi * np.arange(1, 2 * _EXACT_TERMS, 2), start + shifts)
        shapes = self.delta * jnp.append(np.full(_EXACT_TERMS, 2.0), weights / math.pi)
        variances = 2 * self.alpha**2 / ((roots - self.beta) * (roots + self.beta))
        variance = 2 * self.delta * self.alpha**2 * left / math.pi
        found = GammaMixture(shapes, self.beta / self.alpha * variances, variances, variance)
        # By Euler and Maclaurin the integral's error lies where it starts, so weight is moved
        # between the terms on either side of that point.
        transfer = jnp.zeros_like(shapes).at[-1].set(1.0).at[_EXACT_TERMS - 1].set(-1.0)
        return found.with_volatility(self.volatility(), transfer, 0.0)

    def increment(self, dt: Array, draws: Draws) -> Increment:
        change = self._mixture().draw(dt, draws)
        return change._replace(mean=change.mean + dt * self.growth())
