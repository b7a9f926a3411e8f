"""Models that are given by the exponent and the increments of a Lévy process."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.compiling import standard_promotion
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Offers
from ..steps import Increment, State, Step


class AbstractLevyModel(AbstractFourierModel, AbstractPathModel):
    """An exponential Lévy model: x_t = X_t - t psi(-i), for a Lévy process X of exponent psi.

    Define `exponent` and `increment`. The transforms, the drift and the step follow from them, and
    the model can go in `TimeChanged`.
    """

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.EXPECTED_VARIATION

    @abc.abstractmethod
    def exponent(self, u: Array) -> Array:
        """psi(u) = log E[exp(i u X_1)], without the drift that makes the price a martingale.

        Args:
            u: An array of complex frequencies. The formula must hold for -1 <= Im u <= 0.
        """

    @abc.abstractmethod
    def increment(self, dt: Array, draws: Draws) -> Increment:
        """The change in X over a step, as an `Increment`, without the martingale drift.

        Args:
            dt: The step's length in years. On a random clock it differs from path to path.
            draws: The source of all the step's random numbers.
        """

    def exponent_envelope(self, u: Array) -> Array:
        """A bound on the real part of `exponent` that never rises with Re u.

        Args:
            u: An array of complex frequencies.
        """
        return self.exponent(u).real

    def variation_exponent(self, c: Array) -> Array:
        """log E[exp(c [X]_1)] for Re c <= 0, where [X] is the quadratic variation.

        For a standard normal Z, exp(c x^2) is the mean of cos(Z x sqrt(-2 c)), so this is the mean
        of psi(Z sqrt(-2 c)). That needs psi to be analytic and tame off the imaginary axis.

        Args:
            c: An array of complex numbers.
        """
        # The trapezoid rule in log z, for each half of the normal law.
        z = np.exp(np.arange(-24, 2.3, 0.15))
        weight = 0.15 * z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        u = jnp.sqrt(-2 * c)[..., None] * np.concatenate([z, -z])
        return (self.exponent(u) * np.tile(weight, 2)).sum(-1)

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return t * self.variation_exponent(c)

    def _expected_variation(self, t: Array) -> Array:
        return -t * jax.jacfwd(jax.jacfwd(lambda u: self.exponent(u + 0j).real))(jnp.zeros(()))

    @standard_promotion()
    def volatility(self) -> Array:
        """The Black-Scholes volatility with the same E[sqrt(S)], which exists for any tails."""
        return jnp.sqrt(4 * self.growth() - 8 * self.exponent(jnp.asarray(-0.5j)).real)

    def _brownian_variance(self) -> Array:
        """The variance rate of the Brownian part, with that of any jumps below about 1e-8.

        It is -2 psi(u)/u^2 at u = 1e8, since nothing else keeps psi growing as fast as u^2.
        """
        return jnp.maximum(-2e-16 * self.exponent(jnp.asarray(1e8 + 0j)).real, 0.0)

    @standard_promotion()
    def growth(self) -> Array:
        """psi(-i), the growth rate of E[exp(X)] per year."""
        return self.exponent(jnp.asarray(-1j)).real

    def log_cf(self, u: Array, t: Array) -> Array:
        return t * (self.exponent(u) - 1j * u * self.growth())

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        return self.log_cf(u, t)

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        return t * (self.exponent_envelope(u) + u.imag * self.growth())

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        jump = self.increment(step.dt, step.draws)
        mean = jump.mean - step.dt * self.growth()
        return state, Increment(mean, jump.variance, step.dt * self._brownian_variance())

    def steps_per_year(self) -> Real:
        return 0.0
