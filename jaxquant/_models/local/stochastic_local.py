"""Heston's variance, times a leverage that depends on the spot and the time."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._core.parameters import replace
from ..dynamics import Diffusion, Dynamics, Factor, SquareRootVariance
from ..steps import Increment, State, Step
from ..stochastic_volatility.heston import AbstractHestonVariance
from .absorption import LARGEST_VARIANCE, off_zero
from .table import VarianceTable


class StochasticLocalVolatility(AbstractHestonVariance):
    """Lipton (2002), and Ren, Madan and Qian (2007):

        dS/S = (r - q) dt + leverage(S, t) sqrt(v) dW,    dv = kappa (theta - v) dt + sigma sqrt(v) dZ,

    with correlation `rho` between W and Z. `stochastic_local_volatility` makes one that reprices a
    surface. Vega is the derivative in sqrt(v0), with the leverage held as it is.
    """

    leverage: VarianceTable = eqx.field(
        kw_only=True,
        metadata={
            "doc": "The multiplier of sqrt(v) by spot and time, from `stochastic_local_volatility`."
        },
    )

    depends_on_spot = True
    _failure_hint: ClassVar[str] = "The leverage ends at its `horizon`"

    def __check_init__(self) -> None:
        if not isinstance(self.leverage, VarianceTable):
            raise TypeError(
                f"StochasticLocalVolatility.leverage cannot be {self.leverage!r}. Make the model "
                "with stochastic_local_volatility(heston, source, market)."
            )

    def aged(self, t: Array) -> Self:
        return replace(self, {"leverage": self.leverage._aged(t)})

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"v0": self.rho * self.sigma / self.leverage(spot, 0.0)}

    def _dynamics(self) -> Dynamics:
        def volatility(spot: Array, v: Array, time: Array, _: object) -> Array:
            return self.leverage(spot, time) * jnp.sqrt(v)

        variance = SquareRootVariance(self.v0, self.kappa, self.theta, self.sigma, self.rho)
        factor = Factor.square_root(variance)
        return Dynamics(diffusion=Diffusion(volatility, factor, self.leverage._knots()))

    def _variance_correlation(self) -> Array:
        return self.rho

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        v = state["variance"]
        square = self.leverage._mean(off_zero(step.spot), step.time, step.dt)
        square = jnp.minimum(
            square, LARGEST_VARIANCE / (step.dt * (jnp.abs(v) + self.theta) + 1e-12)
        )
        value, increment = self._scaled_step(v, jnp.sqrt(square), step)
        return {"variance": value}, increment

    def steps_per_year(self) -> Array:
        return jnp.maximum(self._variance.steps_per_year(self.v0), 1000.0)
