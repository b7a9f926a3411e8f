"""Heston's model with a Hull-White short rate."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, setting
from ..._core.types import Correlation, Real, Speed
from ..._numerics.special.elementary import decay_integral
from ..meanings import APPROXIMATION, NORMAL_RATE_VOLATILITY, RATE_CORRELATION, RATE_SPEED
from ..processes.cir import CIR
from ..steps import State, Step
from ..stochastic_volatility.heston import heston_guess
from .gaussian_factor import GaussianFactor, RateStep
from .hybrid import AbstractHybrid, time_rule
from .riccati import solve_loadings
from .root_process import root_moments


class _Equations(NamedTuple):
    """The Riccati system of H2. `covariance` is rho_sr rate_sigma."""

    variance: CIR
    v0: Array
    rho: Array
    rate_kappa: Array
    covariance: Array

    def factors(self) -> list[tuple[CIR, Array]]:
        return [(self.variance, self.v0)]

    def slopes(
        self, y: Sequence[Array], B: Array, tau: Array, mu: Array, psi: Array
    ) -> list[Array]:
        kappa, _, sigma = self.variance
        # D is Heston's loading on v. E and A are over rho_sr rate_sigma.
        D, E, _ = y
        c, pull = B * (B - 1), self.rho * B + sigma * D
        return [
            c / 2 + (sigma * (pull - sigma / 2 * D) - kappa) * D,
            c * decay_integral(self.rate_kappa, tau) + psi[0] * pull * E,
            (mu[0] + self.covariance * psi[0] ** 2 / 2 * E) * E,
        ]


class HestonHullWhite(AbstractHybrid):
    """Heston's model with a Gaussian short rate, fitted to the market's curve:

        dS/S = (r - q) dt + sqrt(v) dW,    dr = rate_kappa (level(t) - r) dt + rate_sigma dW_r,

    with correlation `rho_sr` between W and W_r, and none between the rate and the variance.

    Simulation follows these equations. The transform is an approximation of Grzelak and Oosterlee
    (2011) to the sqrt(v) in the covariance of asset and rate: `"H1"` puts its mean there, and
    `"H2"` a normal process with its mean and variance. Both are exact at `rho_sr` = 0.

    The variance v is as in `Heston`. The model needs v0 > 0 and rho^2 + rho_sr^2 <= 1.
    """

    rate_kappa: Speed = parameter(at_least=0, doc=RATE_SPEED)
    rate_sigma: Real = parameter(at_least=0, percent_above=0.5, doc=NORMAL_RATE_VOLATILITY)
    rho_sr: Correlation = parameter(at_least=-1, at_most=1, doc=RATE_CORRELATION)
    approximation: str = setting(default="H2", doc=APPROXIMATION)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        v0, kappa, theta, sigma, rho = heston_guess(volatility)
        # H2 is least smooth at v0 = theta.
        return cls(v0, kappa, 1.2 * theta, sigma, rho, 0.1, 0.01, 0.1)

    @property
    def _rate(self) -> GaussianFactor:
        return GaussianFactor(self.rate_kappa, self.rate_sigma)

    def _rate_log_cf(self, u: Array, t: Array) -> Array:
        return -0.5 * u * (u + 1j) * self._rate.integral_variance(t)

    def _h1(self, B: Array, t: Array) -> Array:
        times, weights = time_rule(t)
        m = root_moments(self._variance, self.v0, times).m
        b = decay_integral(self.rate_kappa, t - times)
        return self.rate_sigma * (weights * m * b).sum() * B * (B - 1)

    def _h2(self, B: Array, t: Array, weight: Array) -> Array:
        covariance = self.rho_sr * self.rate_sigma
        system = _Equations(self._variance, self.v0, self.rho, self.rate_kappa, covariance)
        _, E, A = solve_loadings(system, 3, B, t, weight)
        return self.rate_sigma * (A + E * jnp.sqrt(self.v0))

    def init(self) -> State:
        return {"variance": self.v0, "rate_factor": jnp.zeros(()), "log_discount": jnp.zeros(())}

    def _rate_step(self, factor: Array, step: Step) -> RateStep:
        move = self._rate.step(factor, step)
        return move._replace(integral=move.integral + self._rate.convexity(step))
