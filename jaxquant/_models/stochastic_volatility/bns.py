"""Variance that jumps up and decays."""

from typing import Any, Literal, Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, setting
from ..._core.types import Real, Speed, Variance
from ..._numerics.special.elementary import decay_integral
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Offers
from ..meanings import V0
from ..processes.ou import GammaOU, InverseGaussianOU, log_squared_jump_mgf
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from ..vega import shift_variance

_PROCESSES = {"gamma": GammaOU, "inverse_gaussian": InverseGaussianOU}


class BNS(AbstractFourierModel, AbstractPathModel):
    """Barndorff-Nielsen and Shephard (2001), whose variance jumps up and then decays:

        dx = drift dt + sqrt(v) dW + rho dz(lam t),    dv = -lam v dt + dz(lam t).

    The stationary law of v has the mean a/b. With the "gamma" `process`, z has exponential jumps of
    mean 1/b at rate a, the law has variance a/b^2, and a finite forward needs rho < b. With
    "inverse_gaussian", z has infinitely many small jumps, the law has variance a/b^3, and the model
    needs a > 0 and rho < b^2/2. Vega is the derivative in sqrt(v0).
    """

    v0: Variance = parameter(at_least=0, doc=V0)
    lam: Speed = parameter(
        above=0, doc="The speed at which the variance decays, per year. It also paces the jumps."
    )
    a: Real = parameter(
        at_least=0,
        doc="The activity of the variance's jumps. The gamma process has a lam of them a year.",
    )
    b: Real = parameter(
        above=0, doc="The higher, the smaller the variance's jumps. The long-run variance is a/b."
    )
    rho: Real = parameter(
        doc="The jump of the log-price per unit jump of the variance. It is not a correlation."
    )
    process: Literal["gamma", "inverse_gaussian"] = setting(
        default="gamma",
        kw_only=True,
        doc='The stationary law of the variance: `"gamma"` or `"inverse_gaussian"`.',
    )

    def __check_init__(self) -> None:
        if self.process not in _PROCESSES:
            raise ValueError(f"BNS.process must be one of {list(_PROCESSES)}, got {self.process!r}")

    def constraints(self) -> dict[str, Any]:
        if self.process == "inverse_gaussian":
            return {
                "rho < b^2/2 for a finite forward": self.rho < self.b**2 / 2,
                # At a = 0 no path has a small jump, so simulation would miss the derivative in a.
                "a > 0 for an inverse Gaussian law": self.a > 0,
            }
        return {"rho < b for a finite forward": self.rho < self.b}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        variance = volatility**2
        return cls(0.8 * variance, 1.0, 0.5, 0.8 / variance, -0.6 / volatility)

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    @property
    def _variance(self) -> GammaOU | InverseGaussianOU:
        return _PROCESSES[self.process](self.lam, self.a, self.b)

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.VARIATION_TRANSFORM

    def log_cf(self, u: Array, t: Array) -> Array:
        driftless = self._variance.log_mgf(self.v0, -0.5 * u * (u + 1j), 1j * u * self.rho, t)
        return driftless - 1j * u * t * self._variance.jump_exponent(self.rho)

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        variance = self._variance
        c, c_jump = -0.5 * u * (u + 1j), 1j * u * self.rho
        # The later return loads on v_start = v0 - lam int v + z(lam start).
        loading = c * decay_integral(self.lam, t)
        before = variance.log_mgf(self.v0, -self.lam * loading, loading + power * self.rho, start)
        after = variance.log_mgf(jnp.zeros(()), c, c_jump, t)
        drift = (power * start + 1j * u * t) * variance.jump_exponent(self.rho)
        return loading * self.v0 + before + after - drift

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return log_squared_jump_mgf(self._variance, self.v0, c, self.rho**2, t)

    def init(self) -> State:
        return {"variance": self.v0}

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        move = self._variance.step(state["variance"], step)
        drift = -step.dt * self._variance.jump_exponent(self.rho) - move.integral / 2
        mean = drift + self.rho * move.jump
        return {"variance": move.value}, Increment(mean, move.integral, move.integral)

    def steps_per_year(self) -> Array:
        return self._variance.steps_per_year()
