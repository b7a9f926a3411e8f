"""Diffusion that is fractional in both space and time."""

from typing import Any, Literal, Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace, setting
from ..._core.types import Real
from ..._numerics.special.mittag_leffler import log_mittag_leffler
from ..base import AbstractFourierModel
from .fmls import stable_growth


class DoubleFractional(AbstractFourierModel):
    """The double-fractional diffusion of Kleinert and Korbel (2016):

        phi(u) = M(g t^gamma (i u)^alpha)/M(g t^gamma)^(i u),    g = -sigma^alpha sec(pi alpha/2),

    where M(z) = Gamma(k) E_(gamma,k)(z) is a Mittag-Leffler function. k is 1 for the "caputo"
    `derivative` in time, and gamma for "riesz-feller". At gamma = 1 both are `FMLS`. `gamma` must
    be below `alpha`.

    The denominator replaces the paper's drift, which misses the forward unless gamma = 1. It does
    so one maturity at a time, so there are no paths. Vega scales `sigma` as it does for `FMLS`.
    """

    sigma: Real = parameter(
        above=0, percent_above=5, doc="The scale of the log-return, as in `FMLS`."
    )
    alpha: Real = parameter(
        above=1,
        at_most=2,
        doc="The order of the derivative in space. Lower is a heavier left tail.",
    )
    gamma: Real = parameter(
        above=0,
        below=2,
        doc="The order of the derivative in time. Returns spread like t^(gamma/alpha).",
    )
    derivative: Literal["caputo", "riesz-feller"] = setting(
        default="caputo", doc='The kind of derivative in time: `"caputo"` or `"riesz-feller"`.'
    )

    def _has_variance(self) -> bool:
        return False

    def __check_init__(self) -> None:
        if self.derivative not in ("caputo", "riesz-feller"):
            raise ValueError(
                'DoubleFractional.derivative must be "caputo" or "riesz-feller", '
                f"not {self.derivative!r}"
            )

    def constraints(self) -> dict[str, Any]:
        return {"gamma < alpha": self.gamma < self.alpha}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(0.6 * volatility, 1.7, 0.95)

    @property
    def _growth(self) -> Array:
        return stable_growth(self.sigma, self.alpha)

    def shift_volatility(self, shift: Array) -> Self:
        volatility = jnp.sqrt(self._growth * (4 - 8 * 0.5**self.alpha))
        return replace(self, {"sigma": self.sigma * (1 + shift / volatility) ** (2 / self.alpha)})

    def log_cf(self, u: Array, t: Array) -> Array:
        # The last entry gives the drift, without a second copy of the function to compile.
        s = jnp.concatenate([1j * u.ravel(), jnp.ones(1, complex)])
        zero = (s.real == 0) & (s.imag == 0)
        power = jnp.exp(self.alpha * jnp.log(jnp.where(zero, 1.0, s)))
        power = jnp.where(zero, jnp.where(self.alpha == 2, s * s, 0.0), power)
        k = jnp.ones(()) if self.derivative == "caputo" else self.gamma
        log = log_mittag_leffler(self._growth * t**self.gamma * power, self.gamma, k)
        return log[:-1].reshape(u.shape) - 1j * u * log[-1].real
