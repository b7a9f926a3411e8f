"""SABR with a Gaussian short rate."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter
from ..._core.types import Correlation, Real, Speed
from ..dynamics import Offers
from ..local.absorption import power_factor
from ..local.sabr import AbstractSABRVolatility
from ..meanings import NORMAL_RATE_VOLATILITY, RATE_CORRELATION, RATE_SPEED
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .gaussian_factor import GaussianFactor


class SABRHullWhite(AbstractSABRVolatility):
    """SABR with a Hull-White rate (Chen, Grzelak and Oosterlee, 2012), with constant parameters:

        dS = (r - q) S dt + a S^beta dW,    da = nu a dZ,    a(0) = alpha,
        dr = rate_kappa (theta(t) - r) dt + rate_sigma dB,

    absorbed at zero, where theta fits the market's curve. W has correlation `rho` with Z and
    `rho_sr` with B, and those two are independent. The power is of the spot, as in `CEV`, and not
    of a forward, as in `SABR`. Vega is the derivative in `alpha`.

    The correlations need rho^2 + rho_sr^2 <= 1.
    """

    rate_kappa: Speed = parameter(at_least=0, doc=RATE_SPEED)
    rate_sigma: Real = parameter(at_least=0, percent_above=0.5, doc=NORMAL_RATE_VOLATILITY)
    rho_sr: Correlation = parameter(at_least=-1, at_most=1, doc=RATE_CORRELATION)

    _correlation_discs = (("rho", "rho_sr"),)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility, 1.0, 0.6, -0.5, 0.1, 0.01, 0.0)

    def constraints(self) -> dict[str, Any]:
        return {"rho^2 + rho_sr^2 <= 1": self.rho**2 + self.rho_sr**2 <= 1 + 1e-12}

    def init(self) -> State:
        return {"alpha": self.alpha, "rate_factor": 0.0, "log_discount": 0.0}

    def _offers(self) -> Offers:
        return Offers.STOCHASTIC_RATES

    def log_discount(self, state: State) -> Array:
        return state["log_discount"]

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        factor, root = GaussianFactor(self.rate_kappa, self.rate_sigma), jnp.sqrt(step.dt)
        rate = factor.step(state["rate_factor"], step)
        excess = rate.integral + factor.convexity(step)
        scale = root * power_factor(step.spot, self.beta)
        alpha, deviation, increment = self._advance(state["alpha"], scale, step, self.rho_sr)
        shared = self.rho_sr * deviation
        mean = increment.mean + excess + shared * rate.brownian / root - shared**2 / 2
        log_discount = state["log_discount"] - excess
        state = {"alpha": alpha, "rate_factor": rate.value, "log_discount": log_discount}
        return state, increment._replace(mean=mean)
