"""Heston's model with jumps in the price."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter
from ..._core.types import Intensity, Real
from ..base import AbstractFourierModel
from ..dynamics import Dynamics, Offers, SquareRootVariance
from ..meanings import JUMP_MEAN, JUMP_RATE, JUMP_STD
from ..processes.jumps import JUMPS_PER_STEP, NormalJumps
from ..steps import Increment, State, Step, combined
from .heston import AbstractHestonVariance, heston_guess


class Bates(AbstractHestonVariance, AbstractFourierModel):
    """Bates (1996): Heston's model, with independent normal jumps J of the log-price at rate `lam`.

        dS/S = (r - q - lam mu) dt + sqrt(v) dW + (exp(J) - 1) dN,
        dv = kappa (theta - v) dt + sigma sqrt(v) dZ.

    The mean percentage jump mu corresponds to jump_mean = log(1 + mu) - jump_std^2/2. Vega is the
    derivative in sqrt(v0).

    Example:
        >>> model = jq.Bates(0.04, 1.5, 0.04, 0.5, -0.7, lam=0.2, jump_mean=-0.1, jump_std=0.15)
        >>> round(float(jq.price(model, jq.European(100, 1.0), jq.Market(100, 0.05))), 4)
        10.6468
    """

    lam: Intensity = parameter(at_least=0, doc=JUMP_RATE)
    jump_mean: Real = parameter(doc=JUMP_MEAN)
    jump_std: Real = parameter(at_least=0, doc=JUMP_STD)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(*heston_guess(0.9 * volatility), 0.2, -volatility / 2, volatility / 2)

    @property
    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.lam, self.jump_mean, self.jump_std)

    def _between_jumps(self, u: Array, t: Array) -> Array:
        diffusion = self._variance.log_return_cf(self.v0, self.rho, u, t)
        return diffusion - 1j * u * t * self._jumps.growth()

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def _dynamics(self) -> Dynamics:
        variance = SquareRootVariance(
            self.v0, self.kappa, self.theta, self.sigma, self.rho, self._jumps
        )
        return Dynamics(square_root=variance)

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._between_jumps(u, t) + t * self._jumps.exponent(u)

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        return jnp.real(self._between_jumps(u, t)) + t * self._jumps.exponent_envelope(u)

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        diffusion = self._variance.log_return_cf_after(self.v0, self.rho, u, start, t, power)
        return diffusion + t * (self._jumps.exponent(u) - 1j * u * self._jumps.growth())

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return self._variance.log_integral_mgf(self.v0, c, t) + t * self._jumps.variation_exponent(
            c
        )

    def steps_per_year(self) -> Array:
        return jnp.maximum(self._variance.steps_per_year(self.v0), self.lam / JUMPS_PER_STEP)

    def _variance_correlation(self) -> Array:
        return self.rho

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        move = self._variance.step(state["variance"], step, self.rho)
        jumps = self._jumps.increment(step.dt, step.draws)
        drift = -step.dt * self._jumps.growth()
        return {"variance": move.value}, combined(move.log_return, jumps, drift=drift)
