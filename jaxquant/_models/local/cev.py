"""Constant elasticity of variance."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace
from ..._core.types import Real
from ..base import AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Elasticity
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .absorption import lognormal_step, power_factor


class CEV(AbstractPathModel):
    """The constant elasticity of variance model of Cox (1975):

        dS = (r - q) S dt + sigma S^beta dW,

    absorbed at zero. `beta` = 1 is Black-Scholes. Above 1 the price would not be a martingale.
    Today's volatility is sigma S^(beta - 1). Vega is the derivative in `sigma`.
    """

    sigma: Real = parameter(
        at_least=0, doc="The scale of the volatility. For 20% at a spot S, it is 0.2 S^(1 - beta)."
    )
    beta: Real = parameter(
        at_most=1, doc="The power of the price. Below 1, volatility rises as the price falls."
    )

    depends_on_spot = True

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility, 0.95)

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"sigma": self.sigma + shift})

    def _dynamics(self) -> Dynamics:
        diffusion = Diffusion(
            lambda spot, *_: self.sigma * power_factor(spot, self.beta), is_smooth=True
        )
        return Dynamics(elasticity=Elasticity(self.sigma, self.beta), diffusion=diffusion)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__, "euler")
        variance = (self.sigma * power_factor(step.spot, self.beta)) ** 2 * step.dt
        return state, lognormal_step(variance, self.beta < 0.5, step.draws)

    def _steepness(self) -> Array:
        return 1 - self.beta

    def steps_per_year(self) -> Array:
        return 500 * jnp.clip(1 - self.beta, 1.0, 4.0)
