"""Two independent factors of stochastic variance."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace
from ..._core.types import Correlation, Real, Speed, Variance
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Offers
from ..processes.cir import CIR
from ..steps import Increment, State, Step, combined


class DoubleHeston(AbstractFourierModel, AbstractPathModel):
    """Heston's model with two variances (Christoffersen, Heston and Jacobs, 2009):

        dS/S = (r - q) dt + sqrt(v_1) dW_1 + sqrt(v_2) dW_2,
        dv_i = kappa_i (theta_i - v_i) dt + sigma_i sqrt(v_i) dZ_i,

    with correlation `rho_i` between W_i and Z_i, and no other. Vega is the derivative in
    sqrt(v0_1 + v0_2), with each factor keeping its share.
    """

    v0_1: Variance = parameter(
        at_least=0, doc="The first variance today. The price's is v0_1 + v0_2."
    )
    kappa_1: Speed = parameter(above=0, doc="Its speed of mean reversion, per year.")
    theta_1: Variance = parameter(at_least=0, doc="Its long-run mean.")
    sigma_1: Real = parameter(at_least=0, doc="Its volatility of variance.")
    rho_1: Correlation = parameter(
        at_least=-1, at_most=1, doc="The correlation between W_1 and Z_1."
    )
    v0_2: Variance = parameter(at_least=0, doc="The second variance today.")
    kappa_2: Speed = parameter(above=0, doc="Its speed of mean reversion, per year.")
    theta_2: Variance = parameter(at_least=0, doc="Its long-run mean.")
    sigma_2: Real = parameter(at_least=0, doc="Its volatility of variance.")
    rho_2: Correlation = parameter(
        at_least=-1, at_most=1, doc="The correlation between W_2 and Z_2."
    )

    square_root_factors = (("kappa_1", "theta_1", "sigma_1"), ("kappa_2", "theta_2", "sigma_2"))

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        # A slow factor and a fast one, since an optimiser could never part two equal ones.
        half = volatility**2 / 2
        return cls(half, 0.5, half, volatility, -0.6, half, 4.0, half, 3 * volatility, -0.6)

    def shift_volatility(self, shift: Array) -> Self:
        total = self.v0_1 + self.v0_2
        share = jnp.where(total > 0, self.v0_1, 0.5) / jnp.where(total > 0, total, 1.0)
        shifted = (jnp.sqrt(total) + shift) ** 2
        return replace(self, {"v0_1": share * shifted, "v0_2": (1 - share) * shifted})

    @property
    def _factors(self) -> tuple[tuple[CIR, Array, Array], ...]:
        return (
            (CIR(self.kappa_1, self.theta_1, self.sigma_1), self.v0_1, self.rho_1),
            (CIR(self.kappa_2, self.theta_2, self.sigma_2), self.v0_2, self.rho_2),
        )

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def log_cf(self, u: Array, t: Array) -> Array:
        first, second = (cir.log_return_cf(v0, rho, u, t) for cir, v0, rho in self._factors)
        return first + second

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        first, second = (
            cir.log_return_cf_after(v0, rho, u, start, t, power) for cir, v0, rho in self._factors
        )
        return first + second

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        first, second = (cir.log_integral_mgf(v0, c, t) for cir, v0, _ in self._factors)
        return first + second

    def spot_response(self, spot: Array) -> dict[str, Array]:
        total = jnp.maximum(self.v0_1 + self.v0_2, 1e-30)
        factors = enumerate(self._factors, 1)
        return {f"v0_{i}": rho * cir.sigma * v0 / total for i, (cir, v0, rho) in factors}

    def init(self) -> State:
        return {"variance_1": self.v0_1, "variance_2": self.v0_2}

    def steps_per_year(self) -> Array:
        first, second = (cir.steps_per_year(v0) for cir, v0, _ in self._factors)
        return jnp.maximum(jnp.maximum(first, second), super().steps_per_year())

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        first, second = (
            cir.step(state[f"variance_{i}"], step, rho)
            for i, (cir, _, rho) in enumerate(self._factors, 1)
        )
        state = {"variance_1": first.value, "variance_2": second.value}
        return state, combined(first.log_return, second.log_return)
