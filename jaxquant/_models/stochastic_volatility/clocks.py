"""Stochastic clocks: business time Y is the integral of a positive rate y."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._core.parameters import AbstractChecked, AbstractVar, parameter
from ..._core.types import Real, Speed
from ..._numerics.special.elementary import decay_integral
from ..base import Step
from ..processes.cir import CIR
from ..processes.ou import GammaOU
from ..processes.schemes import require_scheme


class AbstractClock(AbstractChecked):
    """A clock for `TimeChanged`. Its rate today, `y0`, only rescales the Lévy process."""

    y0: AbstractVar[Real]

    square_root_factors: ClassVar[tuple[tuple[str, str, str], ...]] = ()

    @abc.abstractmethod
    def log_mgf(self, c: Array, t: Array) -> Array:
        """log E[exp(c Y_t)] for complex c."""

    @abc.abstractmethod
    def _log_mgf_after(self, c_before: Array, c: Array, start: Array, t: Array) -> Array:
        """log E[exp(c_before Y_start + c (Y_(start + t) - Y_start))], for real `c_before`."""

    @abc.abstractmethod
    def _has_moment(self, c: Array, t: Array) -> Array:
        """Whether E[exp(c Y_t)] is finite, for real c."""

    @abc.abstractmethod
    def step(self, y: Array, step: Step) -> tuple[Array, Array]:
        """The new rate, and the business time that passed."""

    @abc.abstractmethod
    def steps_per_year(self) -> Array:
        """As for `AbstractPathModel`."""


class CIRClock(AbstractClock):
    """dy = kappa (eta - y) dt + lam sqrt(y) dW."""

    kappa: Speed = parameter(above=0)
    eta: Real = parameter(at_least=0)
    lam: Speed = parameter(at_least=0)
    y0: Real = parameter(above=0, default=1.0, calibrated=False)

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
    """dy = -lam y dt + dz(lam t), where z has exponential jumps of mean 1/b at rate a."""

    lam: Speed = parameter(above=0)
    a: Real = parameter(at_least=0)
    b: Real = parameter(above=0)
    y0: Real = parameter(above=0, default=1.0, calibrated=False)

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
