"""Stochastic clocks: business time Y is the integral of a positive rate y."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import AbstractChecked, AbstractVar, parameter
from ..._core.types import Real, Speed
from ..._numerics.special.elementary import decay_integral
from ..meanings import CLOCK_RATE
from ..processes.cir import CIR
from ..processes.ou import GammaOU
from ..processes.schemes import require_scheme
from ..steps import Step


class AbstractClock(AbstractChecked):
    """A clock for `TimeChanged`. Its rate today, `y0`, only rescales the Lévy process."""

    y0: AbstractVar[Real]

    square_root_factors: ClassVar[tuple[tuple[str, str, str], ...]] = ()

    @abc.abstractmethod
    def log_mgf(self, c: Array, t: Array) -> Array:
        """log E[exp(c Y_t)], where Y_t is the business time that passes in `t` years.

        Args:
            c: An array of complex numbers.
            t: One time, in years.
        """

    @abc.abstractmethod
    def _log_mgf_after(self, c_before: Array, c: Array, start: Array, t: Array) -> Array:
        """log E[exp(c_before Y_start + c (Y_(start + t) - Y_start))], for real `c_before`."""

    @abc.abstractmethod
    def _has_moment(self, c: Array, t: Array) -> Array:
        """Whether E[exp(c Y_t)] is finite, for real c."""

    @abc.abstractmethod
    def step(self, y: Array, step: Step) -> tuple[Array, Array]:
        """Advance the clock on a block of paths by one time step.

        Args:
            y: Each path's rate at the start of the step.
            step: The step's length and its random numbers.

        Returns:
            Each path's new rate, and the business time that passed on it, in years.
        """

    @abc.abstractmethod
    def steps_per_year(self) -> Array:
        """How many steps a simulation of the clock takes in a year by default."""


class CIRClock(AbstractClock):
    """A clock for `TimeChanged`, whose rate y is a square-root process:

        dy = kappa (eta - y) dt + lam sqrt(y) dW.

    Business time is the integral of y (Carr, Geman, Madan and Yor, 2003).
    """

    kappa: Speed = parameter(above=0, doc="The speed at which the rate reverts to `eta`, per year.")
    eta: Real = parameter(
        at_least=0, doc="The long-run rate. At 1 the clock keeps pace with the calendar."
    )
    lam: Real = parameter(
        at_least=0, doc="The volatility of the rate: the coefficient of sqrt(y) dW."
    )
    y0: Real = parameter(above=0, default=1.0, calibrated=False, doc=CLOCK_RATE)

    square_root_factors = (("kappa", "eta", "lam"),)

    @property
    def _rate(self) -> CIR:
        return CIR(self.kappa, self.eta, self.lam)

    def log_mgf(self, c: Array, t: Array) -> Array:
        return self._rate.log_integral_mgf(self.y0, c, t)

    def _log_mgf_after(self, c_before: Array, c: Array, start: Array, t: Array) -> Array:
        A, D = self._rate.loadings(c, self.kappa, t)
        return A + self._rate.log_joint_mgf(self.y0, c_before, D, start)

    def _has_moment(self, c: Array, t: Array) -> Array:
        return t < self._rate.explosion_time(c)

    def step(self, y: Array, step: Step) -> tuple[Array, Array]:
        move = self._rate.step(y, step)
        return move.value, move.integral

    def steps_per_year(self) -> Array:
        return self._rate.steps_per_year(self.y0)


class GammaOUClock(AbstractClock):
    """A clock for `TimeChanged`, whose rate y jumps up and then decays:

        dy = -lam y dt + dz(lam t),

    where z has exponential jumps of mean 1/b at rate a. Business time is the integral of y. The
    process is that of Barndorff-Nielsen and Shephard (2001).
    """

    lam: Speed = parameter(
        above=0, doc="The speed at which the rate decays, per year. It also paces the jumps."
    )
    a: Real = parameter(
        at_least=0, doc="The activity of jumps: a year has `a * lam` of them on average."
    )
    b: Real = parameter(above=0, doc="One over the mean jump. The long-run rate is a/b.")
    y0: Real = parameter(above=0, default=1.0, calibrated=False, doc=CLOCK_RATE)

    @property
    def _rate(self) -> GammaOU:
        return GammaOU(self.lam, self.a, self.b)

    def log_mgf(self, c: Array, t: Array) -> Array:
        return self._rate.log_mgf(self.y0, c, 0.0, t)

    def _log_mgf_after(self, c_before: Array, c: Array, start: Array, t: Array) -> Array:
        A, D = self._rate.log_mgf(jnp.zeros(()), c, 0.0, t), c * decay_integral(self.lam, t)
        return A + self._rate.log_joint_mgf(self.y0, c_before + 0j, D, start)

    def _has_moment(self, c: Array, t: Array) -> Array:
        return jnp.logical_or(c * decay_integral(self.lam, t) < self.b, self.a == 0)

    def step(self, y: Array, step: Step) -> tuple[Array, Array]:
        require_scheme(step, type(self).__name__)
        move = self._rate.step(y, step)
        return move.value, move.integral

    def steps_per_year(self) -> Array:
        return self._rate.steps_per_year()
