"""Heston's stochastic volatility."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter
from ..._core.types import Correlation, Real, Speed, Variance
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Factor, Offers, SquareRootVariance
from ..meanings import KAPPA, RHO, SIGMA, THETA, V0
from ..processes.cir import CIR
from ..steps import Increment, State, Step
from ..vega import shift_variance


class AbstractHestonVariance(AbstractPathModel):
    """The five fields of Heston's variance, which come first in every model that extends it."""

    v0: Variance = parameter(at_least=0, doc=V0)
    kappa: Speed = parameter(above=0, doc=KAPPA)
    theta: Variance = parameter(at_least=0, doc=THETA)
    sigma: Real = parameter(at_least=0, doc=SIGMA)
    rho: Correlation = parameter(at_least=-1, at_most=1, doc=RHO)

    square_root_factors = (("kappa", "theta", "sigma"),)

    @property
    def _variance(self) -> CIR:
        return CIR(self.kappa, self.theta, self.sigma)

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"v0": self.rho * self.sigma}

    def init(self) -> State:
        return {"variance": self.v0}

    def steps_per_year(self) -> Array:
        return self._variance.steps_per_year(self.v0)

    def _scaled_step(self, v: Array, scale: Array, step: Step) -> tuple[Array, Increment]:
        """A step of v, and of a log-price with the volatility `scale` sqrt(v), for a fixed `scale`."""
        move = self._variance.step(v, step, self.rho * scale)
        # The part that the variance's shock drives, whose exponential has a mean of 1.
        driven = move.log_return.mean + move.log_return.variance / 2
        whole = scale**2 * move.integral
        variance = (1 - self.rho**2) * whole
        return move.value, Increment(driven - variance / 2, variance, whole)


def heston_guess(volatility: float) -> tuple[float, float, float, float, float]:
    return volatility**2, 1.5, volatility**2, 2 * volatility, -0.6


class Heston(AbstractHestonVariance, AbstractFourierModel):
    """The stochastic volatility model of Heston (1993):

        dS/S = (r - q) dt + sqrt(v) dW,    dv = kappa (theta - v) dt + sigma sqrt(v) dZ,

    with correlation `rho` between W and Z. The Feller condition, 2 kappa theta >= sigma^2, is not
    needed. Vega is the derivative in sqrt(v0).

    Example:
        >>> model = jq.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> round(float(jq.price(model, jq.European(100, 1.0), jq.Market(100, 0.05))), 4)
        10.0555
    """

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(*heston_guess(volatility))

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def _dynamics(self) -> Dynamics:
        variance = SquareRootVariance(self.v0, self.kappa, self.theta, self.sigma, self.rho)
        factor = Factor.square_root(variance)
        diffusion = Diffusion(lambda _, v, *rest: jnp.sqrt(v), factor, is_smooth=True)
        return Dynamics(square_root=variance, diffusion=diffusion)

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._variance.log_return_cf(self.v0, self.rho, u, t)

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        return self._variance.log_return_cf_after(self.v0, self.rho, u, start, t, power)

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return self._variance.log_integral_mgf(self.v0, c, t)

    def _variance_correlation(self) -> Array:
        return self.rho

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        move = self._variance.step(state["variance"], step, self.rho)
        return {"variance": move.value}, move.log_return
