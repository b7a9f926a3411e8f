"""The stable process that only jumps down."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter, replace
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import expm1_ratio, fast_log
from ..meanings import STABLE_INDEX, STABLE_SCALE
from ..onsets import AbstractJumpsWithOnset, Onset
from ..steps import Increment, State, Step
from .base import AbstractLevyModel


def stable_growth(sigma: Array, alpha: Array) -> Array:
    """-sigma^alpha sec(pi alpha/2), in a form that keeps its digits as alpha nears 1."""
    return sigma**alpha / jnp.sin(math.pi / 2 * (alpha - 1))


class FMLS(AbstractLevyModel, AbstractJumpsWithOnset):
    """The finite moment log-stable model of Carr and Wu (2003):

        psi(u) = -(i u sigma)^alpha sec(pi alpha/2).

    Every positive moment of the price is finite, but below alpha = 2 the log-return has infinite
    variance. At alpha = 2 it is Black-Scholes with volatility sigma sqrt(2). Vega raises the
    volatility by scaling `sigma`.
    """

    sigma: Real = parameter(above=0, percent_above=5, doc=STABLE_SCALE)
    alpha: Real = parameter(above=1, at_most=2, doc=STABLE_INDEX)

    # Jumps set in at a rate proportional to 2 - alpha.
    _onsets: ClassVar[dict[str, Onset]] = {"alpha": Onset(2.0, 0.01, side=-1)}

    def _has_variance(self) -> bool:
        return False

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(0.6 * volatility, 1.7)

    def shift_volatility(self, shift: Array) -> Self:
        factor = (1 + shift / self.volatility()) ** (2 / self.alpha)
        return replace(self, {"sigma": self.sigma * factor})

    def growth(self) -> Array:
        return stable_growth(self.sigma, self.alpha)

    def exponent(self, u: Array) -> Array:
        return self._compensated_exponent(u) + 1j * u * self.growth()

    def _compensated_exponent(self, u: Array) -> Array:
        """psi(u) - i u psi(-i), whose two terms grow without bound as alpha nears 1."""
        iu = 1j * u
        at_branch_point = (iu.real == 0) & (iu.imag == 0)
        log = jnp.log(jnp.where(at_branch_point, 1.0, iu))
        # With e divided out of (iu)^e - 1 and of sin(pi e/2), the slope in alpha keeps its digits.
        e = self.alpha - 1
        scale = self.sigma**self.alpha / (math.pi / 2 * expm1_ratio(0.5j * math.pi * e).real)
        limit = self.growth() * (jnp.where(self.alpha == 2, iu, 0.0) - 1)
        return iu * jnp.where(at_branch_point, limit, scale * log * expm1_ratio(e * log))

    def log_cf(self, u: Array, t: Array) -> Array:
        return t * self._compensated_exponent(u)

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        return self.log_cf(u, t).real

    def increment(self, dt: Array, draws: Draws) -> Increment:
        return Increment(self._compensated_jump(dt, draws) + dt * self.growth(), jnp.zeros(()))

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        diffusion = jnp.where(self.alpha == 2, 2 * self.sigma**2 * step.dt, 0.0)
        return state, Increment(
            self._compensated_jump(step.dt, step.draws), jnp.zeros(()), diffusion
        )

    def _compensated_jump(self, dt: Array, draws: Draws) -> Array:
        """X - g over `dt`, where g = dt psi(-i), by Chambers, Mallows and Stuck (1976).

        With e = alpha - 1, an angle a uniform on (0, pi) and a unit exponential W,

            X/g = sin(alpha a)/sin(a) (W sin(a)/(g sin(e a)))^(e/alpha).

        Both factors tend to 1 as e falls, so each is computed as its difference from 1.
        """
        alpha = self._onsets["alpha"].flagged(self.alpha, draws)
        e = alpha - 1
        angle, w = math.pi * draws.uniform(), draws.exponential()
        moves = dt > 0
        g = jnp.where(moves, dt, 1.0) * self.growth()
        sin, sin_e = jnp.sin(angle), jnp.sin(e * angle)
        ratio = sin_e * jnp.cos(angle) / sin - 2 * jnp.sin(e * angle / 2) ** 2
        power = jnp.expm1(e / alpha * (fast_log(w * sin / sin_e) - jnp.log(g)))
        return jnp.where(moves, g * (ratio * (1 + power) + power), 0.0)
