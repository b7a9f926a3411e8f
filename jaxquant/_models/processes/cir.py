"""The square-root process dv = kappa (theta - v) dt + sigma sqrt(v) dW, which many models share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.special.elementary import decay_integral, log1p_ratio
from ..steps import Increment, Step
from .quadratic_exponential import choose_form, quadratic_exponential
from .schemes import SCHEMES


class CIRStep(NamedTuple):
    """One step of the process: its new value, its integral, and how it drives a log-price."""

    value: Array
    integral: Array
    log_return: Increment


class CIR(NamedTuple):
    """The process of Cox, Ingersoll and Ross (1985). Every formula is stable as sigma goes to 0."""

    kappa: Array
    theta: Array
    sigma: Array

    def loadings(self, c: Array, b: Any, t: Array) -> tuple[Array, Array]:
        """A(t) and D(t), where D' = c - b D + sigma^2 D^2/2 and A' = kappa theta D from zero.

        With b = kappa, A + D v0 is log E[exp(c int v)]. This form crosses no branch cut and cannot
        overflow.
        """
        w, E, z, t = self.riccati(c, b, t)
        return self.kappa * self.theta * w * (t - E * log1p_ratio(z)), c * E / (1 + z)

    def riccati(self, c: Array, b: Any, t: Array) -> tuple[Array, Array, Array, Array]:
        """(w, E, z, t), where D = c E/(1 + z) tends to w. The time is zero where D stays at zero."""
        d = jnp.sqrt(b * b - 2 * self.sigma**2 * c)
        # The two forms of the root w are equal. Each cancels where the other does not.
        reverting = jnp.real(b) > 0
        w = jnp.where(reverting, 2 * c, b - d) / jnp.where(reverting, b + d, self.sigma**2)
        # At c = 0 the loadings stay at zero, but if that root repels, rounding would leave it.
        t = jnp.where(reverting | (c != 0), t, 0.0)
        E = decay_integral(d, t)
        return w, E, self.sigma**2 / 2 * w * E, t

    def log_integral_mgf(self, v0: Array, c: Array, t: Array) -> Array:
        """log E[exp(c int v)]."""
        A, D = self.loadings(c, self.kappa, t)
        return A + D * v0

    def log_joint_mgf(self, v0: Array, c: Array, c_end: Array, t: Array) -> Array:
        """log E[exp(c int v + c_end v_t)], for real c."""
        kappa, theta, sigma = self
        square = kappa**2 - 2 * sigma**2 * c
        # Measured from its fixed point w, the loading solves the equation for c = 0 and speed d.
        d = jnp.sqrt(jnp.abs(square))
        w = 2 * c / (kappa + d)
        settled = w * (v0 + kappa * theta * t) + self.log_terminal_mgf(v0, c_end - w, d, t)
        # With no fixed point, the solution is a tangent.
        s2 = jnp.where(square < 0, sigma**2, 1.0)
        cos, sin = jnp.cos(d * t / 2), jnp.sin(d * t / 2) / d
        turn = cos + (kappa - s2 * c_end) * sin
        D = (c_end * cos + (2 * c - kappa * c_end) * sin) / turn
        turning = kappa * theta / s2 * (kappa * t - 2 * jnp.log(turn)) + D * v0
        return jnp.where(square < 0, turning, settled)

    def log_return_cf(self, v0: Array, rho: Array, u: Array, t: Array) -> Array:
        """The log characteristic function of a log-price that has this process as its variance."""
        A, D = self.loadings(-0.5 * u * (u + 1j), self.kappa - 1j * rho * self.sigma * u, t)
        return A + D * v0

    def log_return_cf_after(
        self, v0: Array, rho: Array, u: Array, start: Array, t: Array, power: float
    ) -> Array:
        """As `AbstractFourierModel.log_cf_after`, for that log-price."""
        A, D = self.loadings(-0.5 * u * (u + 1j), self.kappa - 1j * rho * self.sigma * u, t)
        # Weighting by the price at the start only changes the speed of reversion until then.
        return A + self.log_terminal_mgf(v0, D, self.kappa - power * rho * self.sigma, start)

    def log_terminal_mgf(self, v0: Array, c: Array, b: Any, t: Array) -> Array:
        """log E[exp(c v_t)], if the drift were kappa theta - b v."""
        E = decay_integral(b, t)
        z = -(self.sigma**2) / 2 * E * c
        return self.kappa * self.theta * E * c * log1p_ratio(z) + v0 * (1 - b * E) * c / (1 + z)

    def explosion_time(self, c: Array) -> Array:
        """The time at which E[exp(c int v)] becomes infinite, for real c."""
        excess = 2 * self.sigma**2 * c - self.kappa**2
        gamma = jnp.sqrt(jnp.where(excess > 0, excess, 1.0))
        return jnp.where(excess > 0, 2 * jnp.arctan2(gamma, -self.kappa) / gamma, jnp.inf)

    def steps_per_year(self, v0: Array) -> Array:
        """Steps short beside the time to revert, and beside the time to diffuse down to zero."""
        level = jnp.maximum((v0 + self.theta) / 2, 1e-8)
        return jnp.clip(jnp.maximum(8 * self.kappa, 2 * self.sigma**2 / level), 32.0, 2048.0)

    def step(self, v: Array, step: Step, rho: Any = 0.0) -> CIRStep:
        """Andersen's (2008) quadratic-exponential step, with his martingale correction.

        `log_return` is the change in a log-price with variance v and correlation `rho`. Any other
        `step.scheme` is looked up in `SCHEMES`.
        """
        if step.scheme != "qe":
            return CIRStep(*SCHEMES[step.scheme](self, v, step, rho))
        kappa, theta, sigma = self
        E = decay_integral(kappa, step.dt)
        decay = 1 - kappa * E
        m = jnp.maximum(theta * kappa * E + decay * v, jnp.finfo(E.dtype).tiny ** 0.25)
        spread = E * (m - theta * kappa * E / 2)  # The variance of the new value, over sigma^2.
        # These weights give the integral its exact mean, however long the step.
        weight = E / (1 + decay)
        c = rho * (1 + kappa * weight) - rho**2 * sigma * weight / 2
        form = choose_form(kappa, theta, sigma, c, E)
        value, driven = quadratic_exponential(
            form, m, spread, sigma, c, *step.draws.normal_and_uniform()
        )
        integral = theta * (step.dt - 2 * weight) + weight * (v + value)
        variance = (1 - rho**2) * integral
        return CIRStep(value, integral, Increment(driven - variance / 2, variance, integral))
