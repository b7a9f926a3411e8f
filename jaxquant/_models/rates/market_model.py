"""A five-factor model to stand in for the market, when comparing simpler ones."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.parameters import is_valid, parameter, replace
from ..._core.types import Correlation, Rate, Real, Speed, Variance
from ..._market.curve import Curve
from ..._numerics.special.elementary import decay_integral, fast_log, sqrt_or_zero
from ..base import AbstractPathModel
from ..dynamics import Offers
from ..processes.cir import CIR
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .gaussian_factor import GaussianFactor


class MarketModel(AbstractPathModel):
    """A five-factor model to stand in for the market, when comparing simpler ones:

        dS/S = (r - q) dt + (a v_1^(3/2) + b/sqrt(v_1)) dW_1 + c v_2^(3/4) dW_2,
        dv_i = kappa_i (theta_i - v_i) dt + sigma_i sqrt(v_i) dZ_i,

    with correlation `rho_i` between W_i and Z_i. It is from Scheltema (2017), section 4.1.1, and
    the defaults are its Table 4.1. For the price to be a martingale neither correlation may be
    positive, and unless b = 0 it needs 2 kappa_1 theta_1 + 2 rho_1 sigma_1 b >= sigma_1^2.

    The rate is (r_1 + r_2)/2, shifted to fit the market's curve, where r_1 is a CIR rate and r_2 a
    Vasicek rate, each independent of all else. Vega scales `a`, `b` and `c` together.
    """

    v0_1: Variance = parameter(above=0, default=0.1, doc="The factor v_1 today.")
    kappa_1: Speed = parameter(above=0, default=0.5, doc="Its speed of reversion, per year.")
    theta_1: Variance = parameter(above=0, default=3.0, doc="Its long-run mean.")
    sigma_1: Real = parameter(at_least=0, default=0.1, doc="The coefficient of sqrt(v_1) dZ_1.")
    rho_1: Correlation = parameter(
        at_least=-1, at_most=0, default=-0.7, doc="The correlation between W_1 and Z_1."
    )
    v0_2: Variance = parameter(above=0, default=0.1, doc="The factor v_2 today.")
    kappa_2: Speed = parameter(above=0, default=4.0, doc="Its speed of reversion, per year.")
    theta_2: Variance = parameter(above=0, default=0.25, doc="Its long-run mean.")
    sigma_2: Real = parameter(at_least=0, default=0.15, doc="The coefficient of sqrt(v_2) dZ_2.")
    rho_2: Correlation = parameter(
        at_least=-1, at_most=0, default=-0.9, doc="The correlation between W_2 and Z_2."
    )
    a: Real = parameter(at_least=0, default=0.1, doc="The volatility's loading on v_1^(3/2).")
    b: Real = parameter(at_least=0, default=0.01, doc="Its loading on 1/sqrt(v_1).")
    c: Real = parameter(at_least=0, default=0.2, doc="Its loading on v_2^(3/4).")
    r0_1: Rate = parameter(
        at_least=0, default=0.05, percent_above=0.5, doc="The CIR rate r_1 today: 0.05 is 5%."
    )
    rate_kappa_1: Speed = parameter(above=0, default=0.4, doc="Its speed of reversion, per year.")
    rate_theta_1: Rate = parameter(
        at_least=0, default=0.03, percent_above=0.5, doc="Its long-run mean."
    )
    rate_sigma_1: Real = parameter(
        at_least=0, default=0.1, doc="The coefficient of sqrt(r_1) in its shock."
    )
    # The shift cancels the level of a Gaussian rate, so `r0_2` and `rate_theta_2` set only `curve`.
    r0_2: Rate = parameter(
        default=0.02,
        calibrated=False,
        percent_above=0.5,
        doc="The Vasicek rate r_2 today. It sets only `curve`.",
    )
    rate_kappa_2: Speed = parameter(
        at_least=0, default=0.2, doc="Its speed of reversion, per year."
    )
    rate_theta_2: Rate = parameter(
        default=0.04,
        calibrated=False,
        percent_above=0.5,
        doc="Its long-run mean. It sets only `curve`.",
    )
    rate_sigma_2: Real = parameter(
        at_least=0,
        default=0.05,
        percent_above=0.5,
        doc="Its normal volatility: 0.01 is 100 basis points a year.",
    )

    square_root_factors = (
        ("kappa_1", "theta_1", "sigma_1"),
        ("kappa_2", "theta_2", "sigma_2"),
        ("rate_kappa_1", "rate_theta_1", "rate_sigma_1"),
    )

    def constraints(self) -> dict[str, Any]:
        pull = 2 * (self.kappa_1 * self.theta_1 + self.rho_1 * self.sigma_1 * self.b)
        statement = "2 kappa_1 theta_1 + 2 rho_1 sigma_1 b >= sigma_1^2, to be a martingale"
        return {statement: (pull >= self.sigma_1**2) | (self.b == 0)}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        # The defaults give about 13% over a year.
        return cls(a=0.1 * volatility / 0.13, b=0.01 * volatility / 0.13, c=0.2 * volatility / 0.13)

    def shift_volatility(self, shift: Array) -> Self:
        factor = 1 + shift / jnp.hypot(*self._volatilities(self.v0_1, self.v0_2))
        return replace(self, {"a": self.a * factor, "b": self.b * factor, "c": self.c * factor})

    def curve(self, times: Real) -> Curve:
        """The `Curve` at which the shift is zero, so that the rate is (r_1 + r_2)/2.

        Args:
            times: The curve's increasing times, in years. Each above 0.
        """
        times = jnp.atleast_1d(as_float(times, "times"))
        check_value("times", times, Domain(0.0))
        gap = (self.r0_2 - self.rate_theta_2) * decay_integral(self.rate_kappa_2, times)
        convexity = self._gaussian.integral_variance(times) / 2
        accrued = (self.rate_theta_2 * times + gap) / 2 - convexity - self._log_cir_bond(times)
        return Curve(times, nan_unless(is_valid(self), accrued / times))

    @property
    def _variances(self) -> tuple[CIR, CIR]:
        return (
            CIR(self.kappa_1, self.theta_1, self.sigma_1),
            CIR(self.kappa_2, self.theta_2, self.sigma_2),
        )

    @property
    def _gaussian(self) -> GaussianFactor:
        """The random part of r_2/2."""
        return GaussianFactor(self.rate_kappa_2, self.rate_sigma_2 / 2)

    @property
    def _cir(self) -> CIR:
        return CIR(self.rate_kappa_1, self.rate_theta_1, self.rate_sigma_1)

    def _log_cir_bond(self, t: Array) -> Array:
        return self._cir.log_integral_mgf(self.r0_1, jnp.asarray(-0.5), t)

    def _volatilities(self, v_1: Array, v_2: Array) -> tuple[Array, Array]:
        first = (self.a * v_1 + self.b / v_1) * jnp.sqrt(v_1)
        return first, self.c * jnp.sqrt(v_2 * jnp.sqrt(v_2))

    def init(self) -> State:
        rates = {"r_1": self.r0_1, "rate_factor": 0.0, "log_discount": 0.0}
        return {"v_1": self.v0_1, "v_2": self.v0_2, **rates}

    def _offers(self) -> Offers:
        return Offers.STOCHASTIC_RATES

    def log_discount(self, state: State) -> Array:
        return state["log_discount"]

    def steps_per_year(self) -> Array:
        one, two = self._variances
        rate = jnp.maximum(one.steps_per_year(self.v0_1), two.steps_per_year(self.v0_2))
        return jnp.minimum(7.5 * rate, 4000.0)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        dt, z_1, z_2 = step.dt, step.draws.normal(), step.draws.normal()
        one, two = self._variances
        v_1, mid_1 = _lognormal(one, state["v_1"], dt, z_1)
        v_2, mid_2 = _lognormal(two, state["v_2"], dt, z_2)
        first, second = (jnp.sqrt(dt) * x for x in self._volatilities(mid_1, mid_2))
        cir = self._cir.step(state["r_1"], step)
        gaussian = self._gaussian.step(state["rate_factor"], step)
        shift = self._log_cir_bond(step.time + dt) - self._log_cir_bond(step.time)
        excess = cir.integral / 2 + shift + gaussian.integral + self._gaussian.convexity(step)
        total = first**2 + second**2
        mean = excess + self.rho_1 * first * z_1 + self.rho_2 * second * z_2 - total / 2
        variance = (1 - self.rho_1**2) * first**2 + (1 - self.rho_2**2) * second**2
        rates = {"r_1": cir.value, "rate_factor": gaussian.value}
        state = {"v_1": v_1, "v_2": v_2, **rates, "log_discount": state["log_discount"] - excess}
        return state, Increment(mean, variance, total)


def _lognormal(process: CIR, v: Array, dt: Array, z: Array) -> tuple[Array, Array]:
    """A step with the exact mean and variance that stays above zero, and the expected midpoint."""
    kappa, theta, sigma = process
    E = decay_integral(kappa, dt)
    m = v + kappa * E * (theta - v)
    spread = fast_log(1 + sigma**2 * E * (m - theta * kappa * E / 2) / (m * m))
    return m * jnp.exp(sqrt_or_zero(spread) * z - spread / 2), (v + m) / 2
