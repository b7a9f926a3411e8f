"""The rough Bergomi model."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._core.parameters import AbstractChecked, parameter, replace
from ..._core.types import Correlation, Real, Variance
from ..._market.curve import Curve, accumulate, never_falls, roll_forward
from ..._numerics.special.elementary import dot, sqrt_or_zero
from ..base import AbstractPathModel
from ..dynamics import Dynamics
from ..meanings import HURST, RHO
from ..memory import Memory
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from ..vega import shift_variance
from .kernel import FACTORS, Kernel


class _Variances(NamedTuple):
    """What all paths share. Y is split into its mean given the steps' increments of Z, and the rest."""

    of_factors: Array
    of_mean: Array
    of_rest: Array


class RoughBergomi(AbstractPathModel):
    """The rough Bergomi model of Bayer, Friz and Gatheral (2016):

        dS/S = (r - q) dt + sqrt(v) dW,    v_t = xi(t) exp(eta Y_t - eta^2 t^(2H)/2),
        Y_t = sqrt(2H) int_0^t (t - s)^(H - 1/2) dZ_s,

    with correlation `rho` between W and Z, and `hurst` for H. With `rho` above 0 the price would
    not be a martingale (Gassiat, 2019). Options are priced by simulation.

    If `xi` is a `Curve`, xi(t) is flat between its times, and its total variance must never fall.
    Vega raises the square root of `xi`, or of every rate of its curve.
    """

    xi: Variance | Curve = parameter(
        at_least=0,
        doc="The forward variance: 0.04 is a volatility of 20%. Or a `Curve` of the variance swap "
        "rates to its times, such as `Surface.forward_variance()`.",
    )
    eta: Real = parameter(
        at_least=0,
        doc="The volatility of variance: the standard deviation of log v a year from today.",
    )
    rho: Correlation = parameter(at_least=-1, at_most=0, doc=RHO)
    hurst: Real = parameter(above=0, at_most=0.5, doc=HURST)

    _starts = 1
    _least_steps = 128
    _prices_conditionally = True

    def __check_init__(self) -> None:
        if isinstance(self.xi, AbstractChecked) and not isinstance(self.xi, Curve):
            raise TypeError(f"RoughBergomi.xi must be a number or a Curve, got {self.xi!r}")

    def constraints(self) -> dict[str, Any]:
        if not isinstance(self.xi, Curve):
            return {}
        totals = self.xi.times * self.xi.zero_rates
        rises = never_falls(totals) & (totals[..., 0] >= 0)
        return {"a curve xi whose total variance, times * zero_rates, never falls": rises}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(1.2 * volatility**2, 1.5, -0.7, 0.15)

    def shift_volatility(self, shift: Array) -> Self:
        if isinstance(self.xi, Curve):
            return replace(self, {"xi": shift_variance(self.xi, "zero_rates", shift)})
        return shift_variance(self, "xi", shift)

    def aged(self, t: Array) -> Self:
        if not isinstance(self.xi, Curve):
            return self
        times, rates = roll_forward(self.xi.times, self.xi.zero_rates, t)
        return replace(self, {"xi.times": times, "xi.zero_rates": rates})

    def _expected_variation(self, t: Array) -> Array:
        if isinstance(self.xi, Curve):
            return accumulate(self.xi.times, self.xi.zero_rates, t)
        return self.xi * t

    def _dynamics(self) -> Dynamics:
        return Dynamics(expected_variation=self._expected_variation)

    def init(self) -> State:
        today = self.xi.zero_rates[0] if isinstance(self.xi, Curve) else self.xi
        zero = jnp.zeros(())
        variances = _Variances(jnp.zeros((FACTORS, FACTORS)), zero, zero)
        return {"variance": today, "memory": Memory(jnp.zeros(FACTORS), zero, variances)}

    def steps_per_year(self) -> Real:
        return 250.0

    def _extra_loading(self, dt: Array) -> Array:
        """What Y must gain of the last shock, for the price to have the right third moment.

        That moment integrates the kernel times exp(-G lag^(2H)). Steps read the second factor at whole
        lags only, and alone would flatten the skew by the order of dt^(3H + 1/2).
        """
        H, lags = self.hurst, np.arange(1.0, 9.0)
        alpha = H + 0.5
        roughness = jnp.exp(2 * gammaln(alpha) - gammaln(2 * H)) / jnp.sin(math.pi * H)
        G = self.eta**2 * roughness * dt ** (2 * H) / 4
        # Over each step of lag, the integrals of the kernel and of the kernel times lag^(2H).
        masses, moments = (jnp.diff(lags**p, prepend=0.0) / p for p in (alpha, alpha + 2 * H))
        within, whole = (jnp.exp(G * (1 - x)) for x in (moments / masses, lags ** (2 * H)))
        return jnp.sqrt(2 * H) * dt**H * dot(masses, within - whole)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """The variance is held over a step, at its mean given the steps' increments of Z so far.

        The rest of Y changes too fast to outlast a step. It averages out of the integrated variance,
        and only weakens the price's correlation with Z. The memory's `level` is that mean of Y.

        `state`, `step` and the result are as for `AbstractPathModel.step`.
        """
        require_scheme(step, type(self).__name__)
        memory, eta, shock = state["memory"], self.eta, step.draws.normal()
        end = step.time + step.dt
        expected = self._expected_variation(end) - self._expected_variation(step.time)
        expected = clip_value(expected, 0.0, jnp.inf)
        log_level = eta * (memory.level - eta * memory.shared.of_mean / 2)
        deviation = sqrt_or_zero(expected) * jnp.exp(log_level / 2)
        rho, integral = self.rho * jnp.exp(-(eta**2) * memory.shared.of_rest / 8), deviation**2
        move = Increment(rho * deviation * shock - integral / 2, (1 - rho**2) * integral, integral)

        memory = self._remember(memory, shock, step)
        # Only `simulate` shows the variance at an instant, for which the rest of Y is drawn.
        _, of_mean, of_rest = memory.shared
        Y = known(memory.level) + sqrt_or_zero(of_rest) * step.draws.normal()
        variance = expected / step.dt * jnp.exp(eta * (Y - eta * (of_mean + of_rest) / 2))
        return {"variance": variance, "memory": memory}, move

    def _remember(self, memory: Memory, shock: Array, step: Step) -> Memory:
        """The memory after a step in which Z moves by `shock` standard deviations."""
        H, dt = self.hurst, step.dt
        kernel, extra = Kernel.of(H), self._extra_loading(dt)
        weights = jnp.sqrt(2 * H) * jnp.exp(gammaln(H + 0.5)) * kernel.weights
        decay, loadings = kernel.decay(dt), kernel.lifetimes(dt) / jnp.sqrt(dt)
        factors = memory.factors * decay[None] + shock[:, None] * loadings[None]
        mean = dot(factors, weights) + extra * shock

        decayed = memory.shared.of_factors * jnp.outer(decay, decay)
        covariance = decayed + jnp.outer(loadings, loadings)
        from_extra = extra * (extra + 2 * dot(weights, loadings))
        of_mean = dot(weights, dot(covariance, weights)) + from_extra
        of_rest = ((step.time + dt) ** (2 * H) - of_mean).clip(0.0)
        return Memory(factors, mean, _Variances(covariance, of_mean, of_rest))
