"""Geometric Brownian motion whose volatility depends on time."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._core.conversion import as_float
from ..._core.derivatives import clip_value
from ..._core.parameters import parameter, replace
from ..._core.types import Real, Time, Volatility
from ..._market.curve import (
    accumulate,
    check_one_for_each_time,
    increasing,
    never_falls,
    roll_forward,
)
from ..._numerics.special.elementary import sqrt_or_zero
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Dynamics, LevyProcess, Lognormal, Offers
from ..steps import Increment, State, Step


class TermBlackScholes(AbstractFourierModel, AbstractPathModel):
    """Black-Scholes with a term structure (Merton, 1973): dS/S = (r - q) dt + sigma(t) dW.

    The forward variance sigma(t)^2 is flat between the times, and the implied volatility is flat
    outside them. The total variance, `times * sigmas**2`, must never fall. Calibration leaves
    `times` alone. Vega shifts all of `sigmas` together.
    """

    times: Time = parameter(
        above=0, vector=True, calibrated=False, doc="Increasing maturities, in years."
    )
    sigmas: Volatility = parameter(
        at_least=0,
        vector=True,
        percent_above=5,
        doc="The implied volatility to each of `times`, as a decimal: 0.2 is 20%.",
    )

    _is_gaussian = True

    def __check_init__(self) -> None:
        times = as_float(self.times, "TermBlackScholes.times")
        sigmas = as_float(self.sigmas, "TermBlackScholes.sigmas")
        check_one_for_each_time("TermBlackScholes", "volatility", times, "sigmas", sigmas)

    def constraints(self) -> dict[str, Any]:
        totals = self.times * self.sigmas**2
        return {
            "increasing times": increasing(self.times),
            "a total variance times * sigmas^2 that never falls": never_falls(totals),
        }

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        """A curve that is flat at `volatility`, with six times from a month to five years.

        To fit at other times, give `calibrate` an instance.
        """
        times = [1 / 12, 0.25, 0.5, 1.0, 2.0, 5.0]
        return cls(times, [volatility] * len(times))

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigmas": self.sigmas + shift})

    def aged(self, t: Array) -> Self:
        times, variances = roll_forward(self.times, self.sigmas**2, t)
        totals = lax.cummax(jnp.maximum(times * variances, 0.0))
        return replace(self, {"times": times, "sigmas": sqrt_or_zero(totals / times)})

    def total_variance(self, t: Real) -> Array:
        """The variance of the log-return over `t` years: t times the squared implied volatility.

        Args:
            t: In years from today.
        """
        return accumulate(self.times, self.sigmas**2, as_float(t, "t"))

    def _forward_variance(self, start: Array, t: Array) -> Array:
        return clip_value(self.total_variance(start + t) - self.total_variance(start), 0, jnp.inf)

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def _dynamics(self) -> Dynamics:
        levy = LevyProcess(lambda u: -0.5 * u * (u + 1j), self.total_variance)
        return Dynamics(lognormal=Lognormal(self.total_variance, self.times), levy=levy)

    def log_cf(self, u: Array, t: Array) -> Array:
        return -0.5 * u * (u + 1j) * self.total_variance(t)

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        return -0.5 * u * (u + 1j) * self._forward_variance(start, t)

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return c * self.total_variance(t)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        variance = self._forward_variance(step.time, step.dt)
        return state, Increment(-variance / 2, variance, variance)

    def steps_per_year(self) -> Real:
        return 0.0
