"""The tempered stable process of Carr, Geman, Madan and Yor."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.parameters import parameter, replace
from ..._core.types import Real
from ..._numerics.random.draws import Draws
from ..._numerics.special.tempered_stable import pole, regular_part
from ..dynamics import Offers
from ..meanings import ACTIVITY, DOWN_DECAY, UP_DECAY
from ..onsets import AbstractJumpsWithOnset, Onset
from ..steps import Increment, State, Step
from .base import AbstractLevyModel
from .cgmy_jumps import POWER_ONSET, Side, draw_jumps


class CGMY(AbstractLevyModel, AbstractJumpsWithOnset):
    """Carr, Geman, Madan and Yor (2002), of Lévy density

        C exp(-G |x|)/|x|^(1 + Y) for x < 0,    C exp(-M x)/x^(1 + Y) for x > 0,

    so that psi(u) = C Gamma(-Y) ((M - i u)^Y - M^Y + (G + i u)^Y - G^Y), or its limit at Y = 0
    (variance gamma) and Y = 1. `sigma` adds a Brownian motion. `C_down` and `Y_down` replace C and
    Y for x < 0.

    With unequal sides psi has a pole at Y = 1, in the drift -i u C Gamma(-Y), and likewise at
    Y_down = 1. That drift is left out within 1e-6 of the pole. Prices do not depend on it, except
    in `TimeChanged` with `martingale=False`, which has no limit there.

    Simulation replaces the jumps by seven gamma processes (a side, if they are unequal) and a
    Brownian motion, or for Y < 0 counts them. The forward is exact.

    For Y from 0.05 to 1.99, the measured bias of a simulated call was at most 0.27 of the
    at-the-money standard error of a million paths at a maturity of one day, 0.14 at a week and 0.04
    at a year.

    Vega raises the volatility by scaling `C`, `C_down` and `sigma` squared together.
    """

    C: Real = parameter(above=0, doc=ACTIVITY)
    G: Real = parameter(above=0, doc=DOWN_DECAY)
    M: Real = parameter(above=1, doc=UP_DECAY)
    Y: Real = parameter(
        below=2,
        doc="How fast jumps grow more frequent as they get smaller. They are finitely many below "
        "0, and of infinite variation from 1.",
    )
    sigma: Real = parameter(
        at_least=0,
        default=None,
        percent_above=5,
        doc="The volatility of an added Brownian motion, as a decimal. None for no such part.",
    )
    C_down: Real = parameter(
        above=0, default=None, doc="`C` for downward jumps, or None for the same on both sides."
    )
    Y_down: Real = parameter(
        below=2, default=None, doc="`Y` for downward jumps, or None for the same on both sides."
    )

    _onsets: ClassVar[dict[str, Onset]] = dict.fromkeys(("Y", "Y_down"), POWER_ONSET)

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        G, M = 1.2 / volatility, 1 + 2.8 / volatility
        return cls(volatility**2 / (math.gamma(1.5) * (G**-1.5 + M**-1.5)), G, M, 0.5)

    def shift_volatility(self, shift: Array) -> Self:
        factor = 1 + shift / self.volatility()
        fields = ("C", self.C, 2), ("C_down", self.C_down, 2), ("sigma", self.sigma, 1)
        return replace(self, {name: x * factor**n for name, x, n in fields if x is not None})

    def _offers(self) -> Offers:
        return super()._offers() | Offers.VARIATION | Offers.LEVY_DENSITY | Offers.EXPONENT_ENVELOPE

    def levy_density(self, x: Real) -> Array:
        """The expected number of jumps in a year, per unit of size, at each log-jump size `x`.

        Args:
            x: The size of a jump in the log-price.
        """
        x = as_float(x, "x")
        C, rate, Y, _ = (jnp.where(x > 0, *pair) for pair in zip(*self._sides, strict=True))
        return C * jnp.exp(-rate * abs(x)) * abs(x) ** (-1 - Y)

    @property
    def _sides(self) -> tuple[Side, Side]:
        C = self.C if self.C_down is None else self.C_down
        Y = self.Y if self.Y_down is None else self.Y_down
        return Side(self.C, self.M, self.Y, 1.0), Side(C, self.G, Y, -1.0)

    @property
    def _equal_sides(self) -> bool:
        return self.C_down is None and self.Y_down is None

    @property
    def _variance(self) -> Real:
        return 0.0 if self.sigma is None else self.sigma**2

    @property
    def _drift(self) -> Real:
        """The part of psi(u)/(i u) that has a pole, which prices avoid as far as they can."""
        return 0.0 if self._equal_sides else -sum(s.sign * s.C * pole(s.Y) for s in self._sides)

    def _regular(self, iu: Array) -> Array:
        """psi(u) less i u `_drift`, which leaves it finite for every Y."""
        up, down = self._sides
        return up.cumulant(iu) + down.cumulant(iu) + self._variance * iu**2 / 2

    def _regular_growth(self) -> Array:
        return self._regular(jnp.ones(()))

    def exponent(self, u: Array) -> Array:
        return self._regular(1j * u) + 1j * u * self._drift

    def growth(self) -> Array:
        return self._regular_growth() + self._drift

    def volatility(self) -> Array:
        return jnp.sqrt(4 * self._regular_growth() - 8 * self._regular(jnp.asarray(0.5)))

    def log_cf(self, u: Array, t: Array) -> Array:
        return t * (self._regular(1j * u) - 1j * u * self._regular_growth())

    def exponent_envelope(self, u: Array) -> Array:
        total = -self._variance * (u**2).real / 2 - u.imag * self._drift
        for C, rate, Y, sign in self._sides:
            # Below Y = -1 the jumps bunch around one size, and their transform oscillates.
            w = -1j * sign * u
            total += C * regular_part(jnp.where(Y < -1, abs(rate + w) - rate, w), rate, Y).real
        return total

    def _martingale_increment(self, dt: Array, draws: Draws) -> Increment:
        jumps = draw_jumps(self._sides, self._equal_sides, dt, draws)
        return Increment(jumps.mean - self._variance * dt / 2, jumps.variance + self._variance * dt)

    def increment(self, dt: Array, draws: Draws) -> Increment:
        change = self._martingale_increment(dt, draws)
        return change._replace(mean=change.mean + dt * self.growth())

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        change = self._martingale_increment(step.dt, step.draws)
        # Most of the variance is that of jumps, which do not stray between their ends.
        return state, change._replace(diffusion=step.dt * self._brownian_variance())
