"""Heston's model with a square-root short rate."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.domain import Domain, check_value
from ..._core.parameters import parameter, setting
from ..._core.types import Correlation, Rate, Real, Speed
from ..._market.curve import Curve
from ..._numerics.special.elementary import sqrt_or_zero
from ..meanings import APPROXIMATION, RATE_CORRELATION, RATE_SPEED, ROOT_RATE_VOLATILITY
from ..processes.cir import CIR
from ..processes.schemes import require_scheme
from ..steps import State, Step
from ..stochastic_volatility.heston import heston_guess
from .gaussian_factor import RateStep
from .hybrid import AbstractHybrid, time_rule
from .riccati import solve_loadings
from .root_process import root_moments


class _Drawn(NamedTuple):
    """Draws already made, so that the asset can share the normal that moves the rate."""

    normal: Array
    uniform: Array

    def normal_and_uniform(self) -> tuple[Array, Array]:
        return self.normal, self.uniform


class _Equations(NamedTuple):
    """The Riccati system of `HestonCIR._h2`."""

    variance: CIR
    v0: Array
    rate: CIR
    r0: Array
    rho: Array
    rho_sr: Array

    def factors(self) -> list[tuple[CIR, Array]]:
        return [(self.variance, self.v0), (self.rate, self.r0)]

    def slopes(
        self, y: Sequence[Array], B: Array, tau: Array, mu: Array, psi: Array
    ) -> list[Array]:
        (kappa, theta, sigma), _, (lam, theta_r, eta), _, rho, rho_sr = self
        C0, D0, c, d, E, F, G, _ = y
        (mu_v, mu_r), (psi_v, psi_r) = mu, psi
        C, D = C0 + rho_sr**2 * c, D0 + rho_sr**2 * d
        speed = rho * sigma * B - kappa
        pull_v, pull_r = psi_v * (rho * B + sigma * D), eta * psi_r * C
        squares = psi_v**2 / 2 * E * E + psi_r**2 / 2 * F * F
        return [
            B - 1 + (eta**2 / 2 * C0 - lam) * C0,
            B * (B - 1) * 0.5 + (speed + sigma**2 / 2 * D0) * D0,
            (eta**2 / 2 * (C0 + C) - lam) * c + psi_v**2 / 2 * G * G,
            (speed + sigma**2 / 2 * (D0 + D)) * d + psi_r * (B + psi_r / 2 * G) * G,
            mu_r * G + pull_v * E + rho_sr * psi_r * (B + psi_r * G) * F,
            mu_v * G + pull_r * F + rho_sr * psi_v**2 * E * G,
            eta * B * C + (pull_v + pull_r) * G,
            mu_v * E + mu_r * F + rho_sr * (kappa * theta * d + lam * theta_r * c + squares),
        ]


class HestonCIR(AbstractHybrid):
    """Heston's model with the short rate r + shift(t), where the shift fits the market's curve:

        dS/S = (r + shift - q) dt + sqrt(v) dW,
        dr = rate_kappa (rate_theta - r) dt + rate_sigma sqrt(r) dW_r,

    with correlation `rho_sr` between W and W_r, and none between the rate and the variance.

    Simulation follows these equations. The transform is an approximation of Grzelak and Oosterlee
    (2011) to the sqrt(v) sqrt(r) in the covariance of asset and rate: `"H1"` puts the mean of each
    root there, and `"H2"` a normal process with its mean and variance. Both are exact at
    `rho_sr` = 0. Neither factor needs the Feller condition.

    The variance v is as in `Heston`. The model needs v0 > 0 and rho^2 + rho_sr^2 <= 1.
    """

    r0: Rate = parameter(
        above=0, percent_above=0.5, doc="Today's value of r, before the shift: 0.05 is 5%."
    )
    rate_kappa: Speed = parameter(above=0, doc=RATE_SPEED)
    rate_theta: Rate = parameter(
        at_least=0, percent_above=0.5, doc="The long-run mean of r, before the shift."
    )
    rate_sigma: Real = parameter(at_least=0, doc=ROOT_RATE_VOLATILITY)
    rho_sr: Correlation = parameter(at_least=-1, at_most=1, doc=RATE_CORRELATION)
    approximation: str = setting(default="H2", doc=APPROXIMATION)

    square_root_factors = (("kappa", "theta", "sigma"), ("rate_kappa", "rate_theta", "rate_sigma"))
    # Options see only rate_sigma sqrt(r), so a fit could raise the level of r without end.
    _usual_bounds = ("r0", None, 0.5), ("rate_theta", None, 0.5)
    # A wild start makes the Riccati system stiff, and its search many times as long.
    _starts = 1

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        v0, kappa, theta, sigma, rho = heston_guess(volatility)
        # H2 is least smooth where a factor starts at its mean.
        return cls(v0, kappa, 1.2 * theta, sigma, rho, 0.02, 0.3, 0.03, 0.03, 0.1)

    def curve(self, times: Real) -> Curve:
        """The `Curve` of the zero rates of r alone. In a market with this curve, the shift is zero.

        Args:
            times: The curve's increasing times, in years. Each above 0.
        """
        times = jnp.atleast_1d(as_float(times, "times"))
        check_value("times", times, Domain(0.0))
        return Curve(times, -self._log_bond(times) / times)

    @property
    def _rate(self) -> CIR:
        return CIR(self.rate_kappa, self.rate_theta, self.rate_sigma)

    def _log_bond(self, t: Array) -> Array:
        return self._rate.log_integral_mgf(self.r0, jnp.asarray(-1.0), t)

    def _rate_log_cf(self, u: Array, t: Array) -> Array:
        c = 1j * u - 1
        return self._rate.log_integral_mgf(self.r0, c, t) + c * self._log_bond(t)

    def _h1(self, B: Array, t: Array) -> Array:
        times, weights = time_rule(t)
        for process, x0 in (self._variance, self.v0), (self._rate, self.r0):
            weights = weights * root_moments(process, x0, times).m
        _, C = self._rate.loadings(B[None] - 1, self.rate_kappa, (t - times)[:, None])
        return self.rate_sigma * B * (weights[:, None] * C).sum(0)

    def _h2(self, B: Array, t: Array, weight: Array) -> Array:
        """log phi = A + C r0 + D v0 + E sqrt(v0) + F sqrt(r0) + G sqrt(v0 r0).

        C0 and D0 are C and D at rho_sr = 0. The other unknowns are what the correlation adds: over
        rho_sr^2 for c and d, and over rho_sr for the rest. So they are solved accurately however
        small it is.
        """
        system = _Equations(self._variance, self.v0, self._rate, self.r0, self.rho, self.rho_sr)
        _, _, c, d, E, F, G, A = solve_loadings(system, 8, B, t, weight)
        root_v, root_r = jnp.sqrt(self.v0), jnp.sqrt(self.r0)
        squares = c * self.r0 + d * self.v0
        return A + self.rho_sr * squares + E * root_v + (F + G * root_v) * root_r

    def init(self) -> State:
        return {"variance": self.v0, "rate_factor": self.r0, "log_discount": jnp.zeros(())}

    def steps_per_year(self) -> Array:
        rate = self._rate.steps_per_year(self.r0)
        return jnp.maximum(self._variance.steps_per_year(self.v0), rate)

    def _rate_step(self, factor: Array, step: Step) -> RateStep:
        require_scheme(step, type(self).__name__, "euler", "milstein")
        drawn: Any = _Drawn(*step.draws.normal_and_uniform())
        move = self._rate.step(factor, step._replace(draws=drawn))
        excess = move.integral + self._log_bond(step.time + step.dt) - self._log_bond(step.time)
        return RateStep(move.value, excess, sqrt_or_zero(step.dt) * drawn.normal)
