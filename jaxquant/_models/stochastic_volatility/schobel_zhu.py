"""Stochastic volatility that follows an Ornstein-Uhlenbeck process."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace
from ..._core.types import Correlation, Real, Speed, Volatility
from ..._numerics.special.elementary import decay_integral, is_within, polynomial, sqrt_or_zero
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Factor, Offers
from ..processes.cir import CIR
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step


class SchobelZhu(AbstractFourierModel, AbstractPathModel):
    """Schöbel and Zhu (1999), whose volatility is an Ornstein-Uhlenbeck process:

        dS/S = (r - q) dt + sigma dW,    d sigma = kappa (theta - sigma) dt + xi dZ,

    with correlation `rho` between W and Z. The volatility may change sign. At rho = 0 this is the
    model of Stein and Stein (1991). Vega is the derivative in `sigma0`.
    """

    sigma0: Volatility = parameter(
        at_least=0, percent_above=5, doc="Today's volatility, as a decimal: 0.2 is 20% a year."
    )
    kappa: Speed = parameter(
        above=0, doc="The speed at which the volatility reverts to `theta`, per year."
    )
    theta: Volatility = parameter(
        at_least=0,
        percent_above=5,
        doc="The long-run mean of the volatility, and not of the variance.",
    )
    xi: Real = parameter(
        at_least=0, doc="The normal volatility of the volatility: 0.1 is ten points a year."
    )
    rho: Correlation = parameter(
        at_least=-1,
        at_most=1,
        doc="The correlation between the shocks to the price and to its volatility.",
    )

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility, 1.5, 0.8 * volatility, volatility, -0.6)

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigma0": self.sigma0 + shift})

    def _offers(self) -> Offers:
        return Offers.VARIATION_TRANSFORM

    def _dynamics(self) -> Dynamics:
        factor = Factor(
            self.sigma0,
            lambda y, _: self.kappa * (self.theta - y),
            lambda y, _: self.xi * jnp.ones_like(y),
            lambda _: self.rho,
            is_positive=False,
        )
        return Dynamics(diffusion=Diffusion(lambda _, y, *rest: y, factor, is_smooth=True))

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._log_mgf(-0.5 * u * (u + 1j), self.kappa - 1j * self.rho * self.xi * u, t)

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return self._log_mgf(c, self.kappa, t)

    def _log_mgf(self, c: Array, b: Array, t: Array) -> Array:
        """A + B sigma0 + C sigma0^2, where each starts from zero and

            C' = c - 2 b C + 2 xi^2 C^2,    B' = 2 kappa theta C - (b - 2 xi^2 C) B,
            A' = xi^2 C + kappa theta B + xi^2 B^2/2.

        The terms without theta are Heston's, and hold the only logarithm (Lord and Kahl, 2010).
        """
        A, C = CIR(self.xi**2, jnp.ones(()), 2 * self.xi).loadings(c, 2 * b, t)
        # At c = 0 the rest is zero, but with a repelling root its denominator would cancel.
        t = jnp.where((jnp.real(b) > 0) | (c != 0), t, 0.0)
        bt, pull = b * t, self.kappa * self.theta * t
        cosh, sinh, versine, third, fourth = _hyperbolic((b * b - 2 * self.xi**2 * c) * t * t)
        rest = pull * (third + bt * fourth) + 2 * versine * self.sigma0
        return A + C * self.sigma0**2 + c * t * pull * rest / (cosh + bt * sinh)

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"sigma0": self.rho * self.xi / self.sigma0}

    def init(self) -> State:
        return {"volatility": self.sigma0}

    def steps_per_year(self) -> Array:
        level = jnp.maximum((self.sigma0**2 + self.theta**2) / 2, 1e-8)
        return jnp.clip(jnp.maximum(16 * self.kappa, 8 * self.xi**2 / level), 32.0, 2048.0)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """An exact step of the volatility, and a Milstein step that keeps the forward exact.

        `state`, `step` and the result are as for `AbstractPathModel.step`.
        """
        require_scheme(step, type(self).__name__)
        old, dt, z = state["volatility"], step.dt, step.draws.normal()
        mean = self.theta + (old - self.theta) * jnp.exp(-self.kappa * dt)
        new = mean + self.xi * sqrt_or_zero(decay_integral(2 * self.kappa, dt)) * z
        integral = dt * (old * old + old * new + new * new) / 3 + (self.xi * dt) ** 2 / 6
        linear, square = self.rho * (old + mean) / 2 * sqrt_or_zero(dt), self.rho * self.xi * dt / 2
        log_mgf = linear**2 / (2 - 4 * square) - jnp.log1p(-2 * square) / 2
        variance = (1 - self.rho**2) * integral
        drift = (linear + square * z) * z - log_mgf - variance / 2
        return {"volatility": new}, Increment(drift, variance, integral)


def _hyperbolic(x2: Array) -> list[Array]:
    """c = cosh x, s = sinh(x)/x, v = (c - 1)/x^2, (c - s)/x^2 and (s - 2 v)/x^2, from x^2.

    All five share a factor, which is exp(-x) where they might overflow.
    """
    small = is_within(x2, 0.25)
    safe = jnp.where(small, 1.0, x2)
    x = jnp.sqrt(safe)
    e = jnp.exp(-x)
    c, s, v = (1 + e * e) / 2, (1 - e * e) / (2 * x), (1 - e) ** 2 / (2 * safe)
    near = jnp.where(small, x2, 0.0)

    def series(j: int) -> Array:
        terms = [(2 * n + 2 if j > 2 else 1) / math.factorial(2 * n + j) for n in range(8)]
        return polynomial(terms, near)

    closed = c, s, v, (c - s) / safe, (s - 2 * v) / safe
    return [jnp.where(small, series(j), form) for j, form in enumerate(closed)]
