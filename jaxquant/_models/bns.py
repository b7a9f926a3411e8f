"""Variance that jumps up and decays."""

from typing import Any, Self

from jax import Array

from .._numerics.parameters import Real, parameter
from .base import AbstractFourierModel, AbstractPathModel, Increment, State, Step, shift_variance
from .ou import GammaOU


class BNS(AbstractFourierModel, AbstractPathModel):
    """Barndorff-Nielsen and Shephard (2001):

        dx = drift dt + sqrt(v) dW + rho dz(lam t),    dv = -lam v dt + dz(lam t).

    z has exponential jumps of mean 1/b at rate a, so v has a gamma law of mean a/b. `rho` is the
    size of the price's jump per unit of variance, not a correlation. Vega is the derivative in
    sqrt(v0).
    """

    v0: Real = parameter(at_least=0)
    lam: Real = parameter(above=0)
    a: Real = parameter(at_least=0)
    b: Real = parameter(above=0)
    rho: Real = parameter()

    def constraints(self) -> dict[str, Any]:
        return {"rho < b for a finite forward": self.rho < self.b}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        variance = volatility**2
        return cls(0.8 * variance, 1.0, 0.5, 0.8 / variance, -0.6 / volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    @property
    def _variance(self) -> GammaOU:
        return GammaOU(self.lam, self.a, self.b)

    def log_cf(self, u: Array, t: Array) -> Array:
        driftless = self._variance.log_mgf(self.v0, -0.5 * u * (u + 1j), 1j * u * self.rho, t)
        return driftless - 1j * u * t * self._variance.jump_exponent(self.rho)

    def init(self) -> State:
        return {"variance": self.v0}

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        move = self._variance.step(state["variance"], step)
        drift = -step.dt * self._variance.jump_exponent(self.rho) - move.integral / 2
        return {"variance": move.value}, Increment(drift + self.rho * move.jump, move.integral)

    def steps_per_year(self) -> Array:
        return self._variance.steps_per_year()
